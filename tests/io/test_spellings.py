"""Random tables and graphs, with awkward names and in many spellings, are never misread in silence."""

import csv
import io
import random
from collections import Counter

import pytest
from filesupport import edges_of, read, saved

from distnull.errors import InputError

CASES = 400
WORDS = ["ant", "bee", "cod", "doe", "eel", "fox", "gnu", "hen"]
AWKWARD = [
    "#bolt", "#2", "%fat", "% lost", "# of cars", "**Jan**", "//x", "a b", "Doe, J.", "a;b", "x|y",
    "two\nlines", "Zoë", "東京", "Total", "sum", "NA", "7", "2020", "1e3", "1/2", "5 kg", "True", "x #1", "-",
    "source", "to", "row", "name", "weight", "node1", "2024-01-02", 'say "hi"',
]  # fmt: skip
QUOTINGS = [csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL]


class Spelling:
    def __init__(self, rng):
        self.rng, self.separator = rng, rng.choice(",,;\t ")
        self.written = set()
        self.decimal = rng.choice("..,")
        self.thousands = rng.choice([None, None, None, "'", " ", "," if self.decimal == "." else "."])
        if self.separator == " " and self.thousands == " ":
            self.thousands = None

    @property
    def flags(self):
        """Nobody calls the separator a mark unless a number has it: 246,524 would then be one number."""
        marks = {"thousands": self.thousands, "decimal": self.decimal}
        return {flag: mark for flag, mark in marks.items() if mark != self.separator or mark in self.written}

    def number(self, value):
        if isinstance(value, bool):
            return str(value)
        cell = f"{value:,}".translate({ord(","): self.thousands, ord("."): self.decimal})
        self.written.update(cell)
        return cell

    def file(self, rows, folder):
        rng, text = self.rng, io.StringIO()
        ending = rng.choice(["\n", "\r\n"])
        text.write(rng.choice(["", "", "# saved by hand" + ending, ending]))
        csv.writer(
            text, delimiter=self.separator, quoting=rng.choice(QUOTINGS), lineterminator=ending
        ).writerows(rows)
        return saved(folder, text.getvalue().encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"])))

    def names(self, count):
        """At least one is a plain word, or nothing would tell names from data."""
        rng = self.rng
        # Between blanks, a line break in a name becomes a blank.
        pool = [name for name in AWKWARD if self.separator != " " or "\n" not in name]
        awkward = rng.sample(pool, rng.randint(0, (count - 1) // 2 + (count == 2)))
        return rng.sample(awkward + rng.sample(WORDS, count - len(awkward)), count)


def numbers(rng, count):
    """Large numbers come with one of three digits: 1.200 beside nothing but 5 is beyond any reader."""
    kind = rng.choice(["small", "large", "real", "real", "truth"])
    draw = {
        "small": lambda: rng.randint(0, 4),
        "large": lambda: rng.choice([rng.randint(100, 3000), rng.randint(-(10**7), 10**7)]),
        "real": lambda: round(rng.uniform(-2000, 2000), rng.randint(1, 2)),
        "truth": lambda: rng.random() < 0.5,
    }[kind]
    return [rng.randint(100, 999) if kind == "large" and at == 0 else draw() for at in range(count)]


def table_case(rng, folder):
    spelling, height, width = Spelling(rng), rng.randint(2, 6), rng.randint(2, 5)
    matrix = [[*row] for row in zip(*(numbers(rng, height) for _ in range(width)), strict=True)]
    rows = [[*map(spelling.number, row)] for row in matrix]
    has_header, place = rng.random() < 0.7, rng.choice([None, 0, 0, width])
    if place is not None:
        rows = [
            [*row[:place], name, *row[place:]] for row, name in zip(rows, spelling.names(height), strict=True)
        ]
    rows = [spelling.names(len(rows[0]))] * has_header + rows
    flags = {"format": "dense", "header": has_header, "row_names": "none" if place is None else place}
    return spelling.file(rows, folder), {}, flags | spelling.flags, matrix


def graph_case(rng, folder):
    spelling, count = Spelling(rng), rng.randint(3, 8)
    names = spelling.names(count) if rng.random() < 0.7 else [*map(str, rng.sample(range(12), count))]
    pairs = list(dict.fromkeys(tuple(rng.sample(names, 2)) for _ in range(rng.randint(3, 8))))
    weights = [abs(value) + 1 for value in numbers(rng, len(pairs))] if rng.random() < 0.5 else []
    rows = [[*pair, *map(spelling.number, weights[at : at + 1])] for at, pair in enumerate(pairs)]
    header = rng.choice([[], [], ["source", "target", "weight"], ["boss", "clerk", "pay"], ["u", "v", "w"]])
    header = [rng.choice(["#", "%", *[""] * 6]) + name for name in header[:1]] + header[1:]
    rows = [header[: len(rows[0])]] * bool(header) + rows
    flags = {"format": "edges", "header": bool(header), "columns": range(len(rows[0]))}
    expected = dict(zip(pairs, weights or [1] * len(pairs), strict=True))
    return spelling.file(rows, folder), {"laplacian": True}, flags | spelling.flags, expected


def outcome(path, keywords, expected):
    try:
        loaded = read(path, **keywords)
    except InputError:
        return "refused"
    if loaded.warnings:
        return "warned" if all("--" in warning for warning in loaded.warnings) else "warned of no flag"
    if any("which --" in note for note in loaded.notes):
        return "told to quote a name"
    found = edges_of(loaded) if "laplacian" in keywords else loaded.matrix.local.toarray().tolist()
    return "same" if found == expected else "misread"


@pytest.mark.parametrize("case", [table_case, graph_case])
def test_a_file_reads_back_or_warns_or_is_refused(tmp_path, case):
    guessed, stated = Counter(), Counter()
    for seed in range(CASES):
        path, keywords, flags, expected = case(random.Random(seed), tmp_path)
        guessed[outcome(path, keywords, expected)] += 1
        stated[outcome(path, keywords | flags, expected)] += 1
        assert {*guessed} <= {"same", "warned", "refused"}, (seed, path.read_bytes())
        assert {*stated} <= {"same", "refused", "told to quote a name"}, (seed, flags, path.read_bytes())
    # To refuse everything would be safe too.
    assert guessed["same"] > CASES / 3 and stated["same"] > 0.95 * CASES
