"""Writes that either finish or leave the older file whole. For one process."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distnull.errors import InputError
from distnull.io.messages import StrPath, naming


def check_writable(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Raise ``InputError`` unless ``replacing(path)`` can work and would spare every one of ``inputs``."""
    with naming(path):
        target = _target(path)
        for source in inputs:
            if target.exists() and os.path.exists(source) and target.samefile(source):
                raise InputError(f"would overwrite the input {os.fspath(source)}")
        # Only a trial tells: permission bits say nothing of read-only mounts and quotas.
        _create_beside(target).unlink()


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield an empty file with the extension of ``path``, which takes its place if the body succeeds.

    An ``OSError``, such as a full disk, leaves as an ``InputError`` that names ``path``.
    """
    with naming(path):
        target = _target(path)
        temporary = _create_beside(target, Path(path).suffix)
        try:
            yield temporary
            _sync(temporary)
            with suppress(OSError):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    # Some file systems cannot sync a folder.
    with suppress(OSError):
        _sync(target.parent)


def _target(path: StrPath) -> Path:
    """The file to replace. A symbolic link is kept, and what it points to is written."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError("is a folder, not a file")
    if not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise InputError("is a device or a pipe, not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError("is read-only")
    return target


def _create_beside(target: Path, suffix: str = "") -> Path:
    # Not mkstemp, whose files only their owner can read.
    temporary = target.with_name(f".partial-{os.urandom(6).hex()}{suffix}")
    temporary.touch(exist_ok=False)
    return temporary


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
