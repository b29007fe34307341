"""Numbers and names as text: numbers read back to the same bits, and names stay text in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from distnull.io.tiles import spans

# Up to here, float64 holds every whole number.
LARGEST_WHOLE = 2**53
# What a spreadsheet would run as a formula, behind any apostrophes that the name has of its own.
_FORMULA = re.compile(r"'*(?:\s*[=+@]|\s*-(?!\d+\Z)|[\t\r])")
# A terminal would obey these. Tabs and line breaks can stand in quotes.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_NEEDS_QUOTES = re.compile(r"""[",;|\s#%]|^(?://|\*\*|```)""")


def is_whole(numbers: np.ndarray) -> np.ndarray:
    return (numbers == np.floor(numbers)) & (np.abs(numbers) < LARGEST_WHOLE)


def name_cell(name: str) -> str:
    """A CSV cell, with controls spelled out. An apostrophe goes before a name that would start a formula."""
    name = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], name)
    name = "'" + name if _FORMULA.match(name) else name
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def name_in(cell: str) -> str:
    """The name in a cell whose quotes are gone already. This removes the apostrophe of ``name_cell``."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def number_cells(values: np.ndarray) -> list[str]:
    """Whole numbers have no point. Complex ones have brackets, or a spreadsheet would run -1+2j."""
    if np.iscomplexobj(values):
        parts = zip(number_cells(values.real), number_cells(values.imag), strict=True)
        return [f"({real}{'' if imaginary[0] == '-' else '+'}{imaginary}j)" for real, imaginary in parts]
    return [repr(value).removesuffix(".0") for value in (values + 0).tolist()]


def lines_of(rows: Iterable[Iterable[str]], separator: str) -> bytes:
    text = "\n".join(map(separator.join, rows))
    return (text + "\n" * bool(text)).encode(errors="replace")


def formatted(*columns: np.ndarray) -> bytes:
    """Lines of numbers with blanks between them. A complex column takes two cells."""
    parts = [part for column in columns for part in _real_parts(column)]
    return b"".join(
        lines_of(zip(*(map(repr, part[low:high].tolist()) for part in parts), strict=True), " ")
        for low, high in spans(0, len(parts[0]), 8 * len(parts))
    )


def _real_parts(column: np.ndarray) -> list[np.ndarray]:
    return [column.real, column.imag] if np.iscomplexobj(column) else [column]
