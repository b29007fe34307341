"""Turns whatever goes wrong with a file into one line that starts with the file's name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from distnull.errors import InputError

StrPath = str | os.PathLike[str]


class FileError(InputError):
    """An ``InputError`` that names its file already."""


@contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Report the body's input, system and memory errors as faults of ``path``."""
    try:
        yield
    except FileError:
        raise
    except (InputError, OSError, MemoryError) as error:
        raise FileError(_printable(f"{os.fspath(path)}: {_cause(error)}")) from error


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Guard a library's parser, which may raise any type of error on a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"the {kind} is damaged or cut short ({_cause(error)[:100]})") from error


def quoted(text: str) -> str:
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"


def listing(items: Iterable[str], most: int = 12) -> str:
    names = list(items)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "it does not fit in memory"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return " ".join(str(error).split()) or type(error).__name__


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
