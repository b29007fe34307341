"""Rewords messages for a Python caller. Inside the package, a message names the command line's flags."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TypeVar

from distnull.errors import DistnullError
from distnull.io.formats.names import FORMATS
from distnull.options import BASES, METHODS, PRECONDITIONERS, REORTHOGONALIZATIONS, Options

T = TypeVar("T")

TOLERANCES = ("tol", "rtol", "atol", "tolerance")

_SWITCHES = {field.name for field in fields(Options) if isinstance(field.default, bool)}
_KEYWORDS = {field.name for field in fields(Options)} | {
    "format", "variable", "header", "row_names", "columns", "thousands", "decimal", "ranks",
}  # fmt: skip
_CHOICES = {
    "basis": BASES,
    "method": METHODS,
    "preconditioner": PRECONDITIONERS,
    "reorth": REORTHOGONALIZATIONS,
    "format": FORMATS,
    "header": ("auto", "yes", "no"),
    "row_names": ("none",),
}
_FUNCTIONS = {"solve": "null_space", "rank": "matrix_rank", "smallest": "smallest_singular", "plan": "plan"}
# What follows the name of a column in a reader's advice. Any other word after its flag is the sentence's.
_AFTER_A_COLUMN = (" or --", " keeps it")

_COMMAND = re.compile(rf"`distnull ({'|'.join(_FUNCTIONS)})`")
# A flag that is quoted, or is part of a file's name, is the user's own text.
_FLAG = re.compile(
    r"(?<![^\s(`])--(?P<name>[a-z]+(?:-[a-z]+)*)(?![\w=/-]|\.\w)"
    r"(?: (?P<next>'[^']*'|\"[^\"]*\"|\w+(?:[.+-]+\w+)*))?"
)


def in_keywords(text: str) -> str:
    """``--method qr`` becomes ``method="qr"``, and ``--no-scale`` becomes ``scale=False``."""
    return _FLAG.sub(_keyword, _COMMAND.sub(lambda found: f"`{_FUNCTIONS[found[1]]}()`", text))


def _keyword(flag: re.Match[str]) -> str:
    name, word = flag["name"].replace("-", "_"), flag["next"] or ""
    rest = f" {word}" if word else ""
    if name.removeprefix("no_") in _SWITCHES:
        return f"{name.removeprefix('no_')}={name in _SWITCHES}{rest}"
    if name not in _KEYWORDS:
        return flag[0]
    if re.fullmatch(r"['\"].*|\d[\d.e+-]*", word):
        return f"{name}={word}"
    is_column = name == "row_names" and flag.string.startswith(_AFTER_A_COLUMN, flag.end())
    if is_column or word in _CHOICES.get(name, ()):
        return f'{name}="{word}"'
    # Without the sign, "pick them with columns" would not read as a keyword.
    is_plain_word = name.isalpha() and name != "rcond" and flag.start() > 0
    return name + "=" * is_plain_word + rest


@contextmanager
def errors_in_keywords() -> Iterator[None]:
    try:
        yield
    except DistnullError as error:
        error.args = tuple(in_keywords(part) if isinstance(part, str) else part for part in error.args)
        raise


def reworded(answer: T) -> T:
    """Rewords in place the ``message``, ``notes`` and ``steps`` of an answer that has them, frozen or not."""
    changes: dict[str, object] = {}
    if message := getattr(answer, "message", None):
        changes["message"] = in_keywords(message)
    if notes := getattr(answer, "notes", None):
        changes["notes"] = type(notes)(map(in_keywords, notes))
    if steps := getattr(answer, "steps", None):
        changes["steps"] = [{**step, "outcome": in_keywords(step["outcome"])} for step in steps]
    for name, value in changes.items():
        object.__setattr__(answer, name, value)
    return answer


def use_rcond(spelled: str) -> str:
    """For one who asks for a tolerance by another library's name."""
    return f"use {spelled}, which is relative: x is null if |Ax| <= rcond |A| |x|"


def refuse_tolerances(names: Iterable[str]) -> None:
    for name in names:
        if name in TOLERANCES:
            raise TypeError(f"unknown option {name!r}; {use_rcond('rcond')}")
