"""A real matrix as the methods see it: products with panels and blocks, and who owns which rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from distnull.errors import InputError
from distnull.kernels import panels
from distnull.kernels.csr import Csr
from distnull.linalg import blocks
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.columns import LocalColumns
from distnull.linalg.groups import ColumnGroups
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator

if TYPE_CHECKING:
    from petsc4py import PETSc

PanelProduct = Callable[[np.ndarray, np.ndarray], None]

# With fewer, one product is over before another thread has taken Python's lock.
_NONZEROS_FOR_THREADS = 20_000


class Matrix(ABC):
    """Vectors x in A x are laid out by ``column_offsets``, and A x by ``row_offsets``. All is collective."""

    compiled = False  # whether products run in the kernels, where threads help and padding is free
    nnz: int | None = None

    def __init__(
        self, comm: Communicator, row_offsets: np.ndarray, column_offsets: np.ndarray, threads: int = 1
    ) -> None:
        self.comm, self.row_offsets, self.column_offsets = comm, row_offsets, column_offsets
        self.shape = int(row_offsets[-1]), int(column_offsets[-1])
        self.local_shape = int(np.diff(row_offsets)[comm.rank]), int(np.diff(column_offsets)[comm.rank])
        self.ungrouped = ColumnGroups(comm, 1, threads)

    @abstractmethod
    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = A x, on panels."""

    @abstractmethod
    def backward(self, y: np.ndarray, out: np.ndarray) -> None:
        """out = Aᵀ y, on panels."""

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = Aᵀ A x, on panels."""
        self.backward(self.image(x), out)

    def image(self, x: np.ndarray) -> np.ndarray:
        """A x as a new panel."""
        result = panels.like(x, self.local_shape[0])
        self.forward(x, result)
        return result

    def times(self, block: np.ndarray) -> np.ndarray:
        return self._by_panels(self.forward, block, self.local_shape[0])

    def transposed_times(self, block: np.ndarray) -> np.ndarray:
        return self._by_panels(self.backward, block, self.local_shape[1])

    def reference_times(self, block: np.ndarray) -> np.ndarray:
        """``times`` for the certificate: under MPI by PETSc's MatMult, so that it checks the kernels too."""
        return self.times(block)

    def reference_transposed_times(self, block: np.ndarray) -> np.ndarray:
        """``transposed_times`` for the certificate."""
        return self.transposed_times(block)

    def image_norms(self, block: np.ndarray) -> np.ndarray:
        """‖A x‖ for each column, without storing the images."""
        squares = np.zeros(block.shape[1])

        def measure(span: slice) -> None:
            squares[span] = self._image_squares(panels.pack(block[:, span]))[: span.stop - span.start]

        self._each_panel(measure, block)
        return np.sqrt(self.comm.sum(squares))

    def _image_squares(self, x: np.ndarray) -> np.ndarray:
        """This rank's part of ‖A x‖², for each column of a panel."""
        image = self.image(x)
        return panels.dots(image, image)

    def _by_panels(self, product: PanelProduct, block: np.ndarray, rows: int) -> np.ndarray:
        result = blocks.empty(rows, block.shape[1])

        def multiply(span: slice) -> None:
            panel = panels.pack(block[:, span])
            out = panels.like(panel, rows)
            product(panel, out)
            panels.unpack(out, result[:, span])

        self._each_panel(multiply, block)
        return result

    def _each_panel(self, work: Callable[[slice], None], block: np.ndarray) -> None:
        threaded = self.compiled and (self.nnz or 0) >= _NONZEROS_FOR_THREADS
        self.ungrouped.each(work, panels.spans(block.shape[1], panels.DOUBLE_WIDTH, self.compiled), threaded)


class SparseMatrix(Matrix):
    """Stored rows. The kernels and PETSc's ``mat`` share their memory. With ``single``, float32 works too."""

    compiled = True
    nnz: int

    def __init__(
        self, rows: RowBlock, column_offsets: np.ndarray, threads: int = 1, single: bool = False
    ) -> None:
        super().__init__(rows.comm, rows.offsets, column_offsets, threads)
        local = rows.local
        self.rows = rows.with_local(local)
        self.nnz = self.comm.sum(local.nnz)
        self._columns = LocalColumns(self.comm, local, column_offsets)
        self._local = self._columns.renumbered(local)
        with self.comm.together():
            self._kernel = Csr(self._local, single)
        self._local.indices = self._kernel.indices

    @cached_property
    def mat(self) -> PETSc.Mat | None:
        """A as a ``PETSc.Mat``. None without MPI, or if PETSc's indices are too short. Collective."""
        if self.comm.mpi is None:
            return None
        from distnull.linalg import petsc

        return petsc.sharing_rows(
            self.comm, self._local, self.row_offsets, self.column_offsets, self._columns.numbers
        )

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self._kernel.forward(self._columns.extended(x), out)

    def backward(self, y: np.ndarray, out: np.ndarray) -> None:
        self._folded(self._kernel.backward, y, out)

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        self._folded(self._kernel.normal, self._columns.extended(x), out)

    def reference_times(self, block: np.ndarray) -> np.ndarray:
        return self.times(block) if self.mat is None else self._by_petsc(block, transposed=False)

    def reference_transposed_times(self, block: np.ndarray) -> np.ndarray:
        return self.transposed_times(block) if self.mat is None else self._by_petsc(block, transposed=True)

    def _image_squares(self, x: np.ndarray) -> np.ndarray:
        return self._kernel.image_squares(self._columns.extended(x))

    def _by_petsc(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        from distnull.linalg import petsc

        with self.comm.profile.phase("products"):
            return petsc.multiply(self.comm, self.mat, block, transposed)

    def _folded(self, product: PanelProduct, x: np.ndarray, out: np.ndarray) -> None:
        if self.comm.size == 1:
            product(x, out)
            return
        whole = panels.like(x, self._kernel.shape[1])
        product(x, whole)
        self._columns.fold(whole, out)


class FreeMatrix(Matrix):
    """A matrix known by its products alone. Both functions map this rank's rows of a 2-D array."""

    def __init__(
        self,
        comm: Communicator,
        row_offsets: np.ndarray,
        column_offsets: np.ndarray,
        forward: ArrayMap,
        backward: ArrayMap,
    ) -> None:
        super().__init__(comm, row_offsets, column_offsets)
        self._forward, self._backward = forward, backward

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        call_foreign(self.comm, self._forward, x, out, "the operator")

    def backward(self, y: np.ndarray, out: np.ndarray) -> None:
        call_foreign(self.comm, self._backward, y, out, "the operator's transpose")


def call_foreign(comm: Communicator, function: ArrayMap, x: np.ndarray, out: np.ndarray, name: str) -> None:
    """out = function(x) for a user's function, which may fail on one rank or write to its argument."""
    with comm.together():
        result = np.asarray(function(x.copy()))
        if result.size != out.size:
            raise InputError(f"{name} returned shape {result.shape} where {out.shape} was due")
        if np.iscomplexobj(result):
            raise InputError(f"{name} returned complex numbers for a real problem")
        if not np.isfinite(result).all() and np.isfinite(x).all():
            raise InputError(f"{name} returned NaN or infinity")
        out[...] = result.reshape(out.shape)
