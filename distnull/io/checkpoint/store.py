"""Saves and loads a run: files of columns, and a manifest that is replaced last.

Files are never changed, only added and, once a newer manifest is known to be in place, deleted. So whenever
a run is killed, the folder holds a whole checkpoint.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distnull.errors import InputError
from distnull.io.atomic import check_writable
from distnull.io.checkpoint import manifest, segments
from distnull.io.checkpoint.claim import Claim
from distnull.io.checkpoint.segments import Segment
from distnull.io.messages import StrPath, naming
from distnull.linalg.basis import Basis
from distnull.parallel.comm import Communicator

_COLUMNS_AT_ONCE = 64


def stored_rcond(folder: StrPath, comm: Communicator) -> float | None:
    """That of the run that saved in ``folder``, if one did. Collective."""

    def read() -> float | None:
        # Whatever is wrong with the folder is reported when it is opened.
        with suppress(InputError, OSError):
            contents = manifest.read(Path(folder))
            return None if contents is None else contents["problem"].get("rcond")
        return None

    return comm.on_root(read)


class Checkpoint:
    """``problem`` and ``sketch`` tell the problem from others. Every method is collective."""

    def __init__(
        self, folder: StrPath, comm: Communicator, problem: dict[str, Any], sketch: list[float]
    ) -> None:
        self._folder, self._comm, self._problem, self._sketch = Path(folder), comm, problem, sketch
        self._segments: list[Segment] = []
        self._unfinished: dict[str, Segment] = {}
        with naming(folder):
            self._claim = Claim(self._folder, comm)
            # A run that will be refused must not displace the one that the folder belongs to.
            comm.on_root(self._read_manifest)
            self._claim.displace_others()

    def load(self, basis: Basis) -> dict[str, Any] | None:
        """Fill the basis and return the state that was saved with it; None if there is no checkpoint yet."""
        with naming(self._folder):
            contents = self._comm.on_root(self._read_manifest)
        if contents is None:
            return None
        self._segments, self._unfinished = contents["segments"], contents["unfinished"]
        starts = np.cumsum([0, *(segment["used"] for segment in self._segments)]).tolist()
        basis.reserve(starts[-1])
        for segment, start in zip(self._segments, starts, strict=False):
            self._read(segment, basis, basis.columns(start, start + segment["used"]))
        basis.count = basis.saved = starts[-1]
        return contents["state"]

    def load_unfinished(self, basis: Basis) -> dict[str, np.ndarray]:
        """The blocks that were saved beside the basis that ``load`` read."""
        return {
            name: self._read(segment, basis, np.empty((basis.rows, segment["used"]), order="F"))
            for name, segment in self._unfinished.items()
        }

    def save(self, basis: Basis, state: dict[str, Any], unfinished: Mapping[str, np.ndarray] = {}) -> None:
        """Write the vectors that are new or changed since the last save, and ``unfinished`` whole."""
        with naming(self._folder):
            self._claim.confirm()
            self._write_columns(basis, unfinished)
            contents = {
                "problem": self._problem,
                "sketch": self._sketch,
                "state": state,
                "segments": self._segments,
                "unfinished": self._unfinished,
            }
            self._claim.confirm()
            self._comm.on_root(lambda: manifest.write(self._folder, contents))
        self._comm.on_root(self._delete_unused)

    def _read_manifest(self) -> manifest.Contents | None:
        check_writable(self._folder / manifest.NAME)
        contents = manifest.read(self._folder)
        if contents is not None:
            self._check_problem(contents)
        return contents

    def _check_problem(self, contents: manifest.Contents) -> None:
        # A checkpoint from before there was such an option has no word on it.
        stored = {"normalize": False, **contents["problem"]}
        differences = [
            f"its {name} is {stored.get(name)}, not {value}"
            for name, value in self._problem.items()
            if stored.get(name) != value
        ]
        # The number of ranks changes how the sketch is rounded.
        if np.abs(np.subtract(contents["sketch"], self._sketch)).max() > 1e-12 * np.abs(self._sketch).max():
            differences.append("the entries differ")
        if differences:
            raise manifest.refusal(f"is from another matrix or problem: {differences[0]}")

    def _read(self, segment: Segment, basis: Basis, out: np.ndarray) -> np.ndarray:
        with naming(self._folder), self._comm.together():
            segments.read(self._folder, segment, int(basis.offsets[self._comm.rank]), out)
        return out

    def _write_columns(self, basis: Basis, unfinished: Mapping[str, np.ndarray]) -> None:
        """All or nothing. What is written stands for the next save, even if this one's manifest fails."""
        place, written = (self._folder, self._comm, basis.offsets), {}
        kept = segments.first_columns(self._segments, basis.saved)
        try:
            for name, block in unfinished.items():
                written[name] = segments.write(*place, block.shape[1], [block])
            if basis.saved < basis.count:
                kept.append(segments.write(*place, basis.count - basis.saved, _unsaved_blocks(basis)))
        except InputError:
            for segment in written.values() if self._comm.rank == 0 else ():
                segments.delete(self._folder / segment["parts"][0]["file"])
            raise
        self._segments, self._unfinished, basis.saved = kept, written, basis.count

    def _delete_unused(self) -> None:
        named = (*self._segments, *self._unfinished.values())
        used = {part["file"] for segment in named for part in segment["parts"]}
        with suppress(OSError):
            for path in self._folder.iterdir():
                unused = segments.FILE_NAME.fullmatch(path.name) and path.name not in used
                # The latter from a run that was killed on another host, which no one else can tell is dead.
                if unused or path.match(".partial-*.json"):
                    segments.delete(path)


def _unsaved_blocks(basis: Basis) -> Iterator[np.ndarray]:
    """In A's coordinates, a few columns at a time. Collective."""
    for start in range(basis.saved, basis.count, _COLUMNS_AT_ONCE):
        block = basis.columns(start, min(start + _COLUMNS_AT_ONCE, basis.count)).astype(np.float64, order="F")
        if basis.lift is not None:
            basis.lift(block)
        yield block
