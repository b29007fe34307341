"""Takes right-hand sides in whatever form the user has them, and gives answers that form. Collective."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.parallel import launch
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem import frames
from distnull.problem.spaces import Columns


class Given(NamedTuple):
    columns: Columns
    names: Sequence[Any] | None  # of the rows
    is_single: bool  # one vector, and not a block of one column
    in_same_form: Callable[[Columns], Any]


class Side(NamedTuple):
    """The rows of a matrix, or its columns."""

    offsets: np.ndarray
    names: Sequence[Any] | None
    noun: str


def given(vectors: Any, comm: Communicator, answer_offsets: np.ndarray, name: str) -> Given:
    """An array is whole on every rank, and so is its answer. PETSc's answer follows ``answer_offsets``."""
    if launch.is_petsc(vectors, "Vec") or launch.is_petsc(vectors, "Mat"):
        from distnull.linalg import shell

        local, is_single = shell.local_rows(vectors, comm, name), launch.is_petsc(vectors, "Vec")
        columns = Columns(local, comm.offsets(len(local)))
        require_finite(comm, columns, name)

        def in_petsc(answer: Columns) -> Any:
            return shell.like(vectors, answer.moved(comm, answer_offsets).local, int(answer_offsets[-1]))

        return Given(
            columns, None if is_single else frames.attached(vectors, "row_names"), is_single, in_petsc
        )
    with comm.together():
        whole, names = _as_array(vectors, name)
        is_single = whole.ndim == 1
        whole = whole[:, None] if is_single else whole
    if comm.size > 1 and len(set(comm.allgather((is_single, whole.shape, zlib.crc32(whole.tobytes()))))) > 1:
        raise InputError(f"{name} differs between the ranks; pass the whole on each, or a PETSc.Vec")
    offsets = even_offsets(len(whole), comm.size)
    columns = Columns(whole[slice(*offsets[comm.rank : comm.rank + 2])], offsets)
    require_finite(comm, columns, name)
    return Given(
        columns, names, is_single, lambda answer: answer.whole(comm)[:, 0 if is_single else slice(None)]
    )


def require_finite(comm: Communicator, columns: Columns, name: str) -> None:
    with comm.together():
        if not np.isfinite(columns.local).all():
            row, column = np.argwhere(~np.isfinite(columns.local))[0] + [columns.offsets[comm.rank], 0]
            place = f"{row}" if columns.local.shape[1] == 1 else f"{row}, {column}"
            raise InputError(f"{name} holds NaN or infinity at [{place}]")


def require_fit(columns: Columns, names: Sequence[Any] | None, side: Side, name: str) -> None:
    """The vectors need an entry for each row or column, in the same order. Not collective."""
    length, wanted, noun = side.offsets[-1], side.names, side.noun
    if columns.offsets[-1] != length:
        raise InputError(
            f"the length of {name} is {columns.offsets[-1]}, but the matrix has {length} {noun}s"
        )
    if names is None or wanted is None:
        return
    # Names that have nothing in common, such as numbers beside words, say nothing about the order.
    names, wanted = list(map(str, names)), list(map(str, wanted))
    if names != wanted and not set(names).isdisjoint(wanted):
        at = next(at for at, pair in enumerate(zip(names, wanted, strict=True)) if pair[0] != pair[1])
        raise InputError(
            f"{name} has {names[at]!r} where the matrix has the {noun} {wanted[at]!r}; "
            "put them in the same order"
        )


def _as_array(vectors: Any, name: str) -> tuple[np.ndarray, Sequence[Any] | None]:
    kind, names = (
        type(vectors).__name__,
        getattr(vectors, "row_names", None) if sp.issparse(vectors) else None,
    )
    if hasattr(vectors, "to_frame") and frames.is_frame(frame := vectors.to_frame()):
        whole, names = _as_array(frame, name)
        return whole[:, 0], names
    if frames.is_frame(vectors):
        vectors, names = frames.entries(vectors), vectors.index
    if np.ma.is_masked(vectors):
        raise InputError(f"{name} has masked entries; say what they stand for, as with filled(0)")
    try:
        whole = vectors.toarray() if sp.issparse(vectors) else np.asarray(vectors)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if whole.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a numeric array, a pandas object or a PETSc.Vec, not {kind}")
    if whole.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions, not {whole.ndim}")
    with np.errstate(over="ignore"):
        return whole.astype(complex if whole.dtype.kind == "c" else float, copy=False), names
