"""A user's AIJ matrix, solved where it lies: the kernels read PETSc's arrays, and no copy is kept."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.kernels.csr import CsrView
from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.linalg.rows import RowBlock
from distnull.linalg.selection import Selection
from distnull.parallel.comm import Communicator

if TYPE_CHECKING:
    from petsc4py import PETSc

# Within this factor of unit size, scaling a product afterwards loses nothing to overflow or underflow.
_SAFE_SCALE = 2.0**200


class RowsOnDemand(RowBlock):
    """Rows that are copied out of ``mat`` when someone asks, and last only while someone holds them."""

    mat: PETSc.Mat
    _make: Callable[[], sp.csr_array]
    _columns: int
    _last: Callable[[], sp.csr_array | None]

    def __init__(
        self,
        mat: PETSc.Mat,
        make: Callable[[], sp.csr_array],
        offsets: np.ndarray,
        columns: int,
        comm: Communicator,
    ) -> None:
        vars(self).update(
            mat=mat, offsets=offsets, comm=comm, _make=make, _columns=columns, _last=lambda: None
        )

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.offsets[-1]), self._columns

    @property
    def local(self) -> sp.csr_array:  # type: ignore[override]
        local = self._last()
        if local is None:
            local = self._make()
            vars(self)["_last"] = weakref.ref(local)
        return local


def rows_of(mat: PETSc.Mat, comm: Communicator) -> RowBlock | None:
    """The nonzero entries of an assembled Mat, or None if they cannot be read where they lie. Collective."""
    from distnull.linalg import aij, petsc

    if not aij.is_readable(mat):
        return None

    def make() -> sp.csr_array:
        starts, indices, values = mat.getValuesCSR()
        local = sp.csr_array((values, indices, starts), shape=(len(starts) - 1, mat.getSize()[1]))
        local.eliminate_zeros()
        return local

    return RowsOnDemand(mat, make, petsc.ownership(mat)[0], mat.getSize()[1], comm)


def can_borrow(rows: RowBlock, selection: Selection, unit: float) -> bool:
    """The methods want the rows of a square matrix to follow its columns, which may take a copy."""
    aligned = not selection.is_square or np.array_equal(selection.row_offsets, selection.column_offsets)
    return isinstance(rows, RowsOnDemand) and aligned and 1 / _SAFE_SCALE < unit < _SAFE_SCALE


class BorrowedMatrix(SparseMatrix):
    """``unit`` times a selection from the user's Mat, which is ``mat`` and makes the reference products."""

    def __init__(self, rows: RowBlock, selection: Selection, unit: float, threads: int) -> None:
        from distnull.linalg import aij, petsc
        from distnull.parallel.halo import Halo

        assert isinstance(rows, RowsOnDemand)
        comm = rows.comm
        Matrix.__init__(self, comm, selection.row_offsets, selection.column_offsets, threads)
        self.mat, self._selection, self._unit = rows.mat, selection, unit
        self.nnz = comm.sum(rows.local.nnz)
        self.rows = RowsOnDemand(
            rows.mat, lambda: selection.apply(rows.local, unit), self.row_offsets, self.shape[1], comm
        )
        parts = aij.arrays(comm, rows.mat)
        self._diagonal, self._off_diagonal = CsrView(parts.diagonal), CsrView(parts.off_diagonal)
        self._halo = None
        if comm.size > 1:
            self._halo = Halo(comm, parts.ghosts, petsc.ownership(rows.mat)[1], np.arange(len(parts.ghosts)))
        self._used = np.flatnonzero(selection.used)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self._select(self._users_image(x), self._selection.rows, out)

    def backward(self, y: np.ndarray, out: np.ndarray) -> None:
        height, width = self._diagonal.shape
        y = _embedded(y, self._selection.rows, panels.zeros_like(y, height))
        image = panels.like(y, width)
        self._diagonal.backward(y, image)
        if self._halo is not None:
            ghosts = panels.like(y, self._off_diagonal.shape[1])
            self._off_diagonal.backward(y, ghosts)
            self._halo.add_back(ghosts, image)
        self._select(image, self._used, out)

    normal = Matrix.normal

    def _image_squares(self, x: np.ndarray) -> np.ndarray:
        # Scaled first, so that the squares underflow no sooner than a copy's would.
        x = x if self._unit == 1 else np.multiply(x, self._unit, out=panels.like(x))
        if self._halo is None:
            return self._diagonal.image_squares(self._in_users_columns(x))
        image = self._users_image(x)
        return panels.dots(image, image)

    def _in_users_columns(self, x: np.ndarray) -> np.ndarray:
        width = self._diagonal.shape[1]
        return x if len(x) == width else _embedded(x, self._used, panels.zeros_like(x, width))

    def _users_image(self, x: np.ndarray) -> np.ndarray:
        x, image = self._in_users_columns(x), panels.like(x, self._diagonal.shape[0])
        self._diagonal.forward(x, image)
        if self._halo is not None:
            ghosts, rest = panels.like(x, self._off_diagonal.shape[1]), panels.like(image)
            self._halo.fetch(x, ghosts)
            self._off_diagonal.forward(ghosts, rest)
            image += rest
        return image

    def _by_petsc(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        taken, given = (
            (self._selection.rows, self._used) if transposed else (self._used, self._selection.rows)
        )
        whole = np.zeros((self._diagonal.shape[0 if transposed else 1], block.shape[1]), order="F")
        image = super()._by_petsc(_embedded(block, taken, whole), transposed)
        return (self._unit * np.take(image.T, given, axis=1)).T

    def _select(self, image: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        np.take(image, rows, axis=0, out=out, mode="clip")
        if self._unit != 1:
            out *= self._unit


def _embedded(part: np.ndarray, rows: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    zeros[rows] = part
    return zeros
