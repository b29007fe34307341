"""Warnings reach every caller, once, and a file's words cannot command the terminal."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import run_cli, run_python

import distnull
from distnull.api.keywords import in_keywords
from distnull.io.formats.plain import read as plain

GUESS = "a guess at '\x1b[2J'; --header settles it"
GUESSING = f"""
import sys
from distnull.cli.main import main
from distnull.io.formats.plain import read as plain
read = plain.read
plain.read = lambda *given: (entries := read(*given), entries.warnings.append({GUESS!r}))[0]
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "a.csv").write_text("1.5,3\n2.5,5\n")
    return tmp_path / "a.csv"


@pytest.mark.parametrize("words", [["solve"], ["rank", "--quiet", "--json"], ["plan", "--quiet", "--json"]])
def test_a_readers_warning_shows_once_and_as_text(table, words):
    done = run_python("-c", GUESSING, *words, table)
    assert done.returncode == 0 and done.stderr.count("a guess at '\\x1b[2J'") == 1
    assert "\x1b" not in done.stdout + done.stderr
    assert (
        json.loads(done.stdout)["notes"].count(GUESS) == 1 if "--json" in words else "a guess" in done.stdout
    )


def test_a_readers_warning_is_in_the_notes_of_every_result(table, monkeypatch):
    read = plain.read
    monkeypatch.setattr(plain, "read", lambda *given: replace(read(*given), warnings=[GUESS]))
    with pytest.warns(distnull.ReadingWarning, match=r"\\x1b") as seen:
        matrix = distnull.read_matrix(table)
        results = distnull.null_space(matrix), distnull.verify(matrix, [[2], [-1]]), distnull.plan(matrix)
    assert len(seen) == 1 and all(result.notes.count(in_keywords(GUESS)) == 1 for result in results)


@pytest.mark.parametrize(
    "keywords", [{"header": "no"}, {"row_names": 0}, {"columns": "1,2"}, {"thousands": ","}, {"decimal": "."}]
)
def test_the_flags_of_tables_are_refused_for_other_input(tmp_path, keywords):
    np.save(tmp_path / "a.npy", np.eye(2))
    (tmp_path / "a.sms").write_text("1 1 M\n1 1 1\n0 0 0\n")
    for path in (tmp_path / "a.npy", tmp_path / "a.sms", "gallery:torus-3-3"):
        with pytest.raises(distnull.InputError, match=f"{min(keywords)}=? applies to tables and edge lists"):
            distnull.read_matrix(path, **keywords)


def test_the_warning_of_units_survives_quiet_and_normalize_settles_it(tmp_path):
    path, terms = tmp_path / "a.csv", tmp_path / "terms.csv"
    path.write_text(
        "ns,cm,inch,kg\n" + "".join(f"{k}e19,{k * k},{k * k / 2.54:.7f},{k % 3}\n" for k in range(9))
    )
    done = run_cli("rank", path, "--quiet")
    assert done.stdout == "1\n" and done.stderr.count("--normalize") == 1 and "'cm'" in done.stderr
    done = run_cli("solve", path, "--quiet", "--normalize", "--rcond", "1e-7", "--dependencies", terms)
    (line,) = terms.read_text().splitlines()[1:]
    assert (done.returncode, done.stderr, sorted(line.split(",")[:2])) == (0, "", ["cm", "inch"])
