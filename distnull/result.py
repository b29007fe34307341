"""The answer and its report."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg import tall, whole
from distnull.linalg.released import as_released
from distnull.linalg.rows import RowBlock
from distnull.overview import overview
from distnull.parallel import launch, machine
from distnull.parallel.comm import Communicator, even_offsets
from distnull.parallel.lasting import lasting
from distnull.version import __version__

REPORT_FORMAT = 1
_NOT_REPORTED = {"reported": False}
_NOT_AN_ARRAY = "a distnull Result is not an array: use result.basis, as in A @ result.basis"


@dataclass(eq=False, repr=False)
class Result:
    """A null space, with the report of how it was found and what is proved about it.

    Every field of the command line's report is an attribute, and is the same on all processes. The
    methods other than `report` are collective: under MPI, every process must call them.

    Attributes
    ----------
    status : str
        ``certified``, ``unverified``, ``ambiguous``, ``unconverged`` or ``stopped``.
    message : str
        What the status means for this matrix, and what to try if it is not ``certified``.
    nullity : int
        The dimension of the null space.
    rank : int
        The number of columns (rows, with ``left``) less the nullity.
    basis : numpy.ndarray, scipy.sparse.csc_matrix or None
        This process's rows of the basis, which without MPI are all of them. It is a Fortran-ordered array
        for ``basis="orthonormal"``, a sparse matrix for ``"sparse"``, one of int64 for ``"integer"``, and
        None for ``"none"``.
    rows : range
        The rows of the basis that this process holds.
    labels : list or None
        The names of all the rows of the basis, if the matrix came with names.
    free_columns : numpy.ndarray or None
        For a sparse basis, the rows in which it is the identity, in the order of its columns. These
        columns of the matrix depend on the others. An integer basis is diagonal and positive there.
    components : numpy.ndarray or None
        With ``laplacian``, the component of every vertex, numbered from 0 in the order of first vertices.
    steps : list of dict
        What the planner did and passed over: ``name``, ``outcome``, ``predicted_seconds`` and ``seconds``.
    history : list of tuple
        Pairs of the products made and the vectors found by then.
    small_singular_values : numpy.ndarray
        The computed ‖Av‖ of the vectors at and near the threshold.
    """

    nullity: int
    nullity_bounds: tuple[int, int]
    status: str
    message: str
    shape: tuple[int, int]
    nnz: int | None
    method: str
    preconditioner: str
    ranks: int
    threads: int
    column_groups: int
    rcond: float
    norm: float | None
    residual: float | None
    orthogonality: float | None
    gap: float | None
    failure_probability: float | None
    matvecs: int
    restarts: int
    resumed: bool
    seed: int
    notes: list[str]
    seconds: dict[str, float]
    peak_memory_mb: float
    phases: dict[str, float]
    counts: dict[str, int]

    basis: Any = field(metadata=_NOT_REPORTED)
    rows: range = field(metadata=_NOT_REPORTED)
    components: np.ndarray | None = field(metadata=_NOT_REPORTED)
    history: list[tuple[int, int]] = field(metadata=_NOT_REPORTED)
    small_singular_values: np.ndarray = field(metadata=_NOT_REPORTED)
    _offsets: np.ndarray = field(metadata=_NOT_REPORTED)
    _comm: Any = field(metadata=_NOT_REPORTED)

    version: str = __version__
    format_version: int = REPORT_FORMAT

    # A result pickled by version 0.1 has none of these, and finds the defaults on the class.
    rank: int = -1
    basis_kind: str = "orthonormal"
    basis_nnz: int | None = None
    steps: Sequence[dict[str, Any]] = ()
    normalized: bool = False
    free_columns: np.ndarray | None = field(default=None, metadata=_NOT_REPORTED)
    labels: Sequence[Any] | None = field(default=None, metadata=_NOT_REPORTED)
    _is_left: bool | None = field(default=None, metadata=_NOT_REPORTED)
    # Gives this result's basis without its negligible terms. It holds the matrix, so it is not pickled.
    _with_fewer_terms: Callable[[Result, Communicator], Any] | None = field(
        default=None, metadata=_NOT_REPORTED
    )

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, as_released(value) if name == "basis" and sp.issparse(value) else value)

    def __post_init__(self) -> None:
        if self._comm is not None:
            self._comm = lasting(self._comm)
        if hasattr(self.labels, "tolist"):
            self.labels = self.labels.tolist()  # type: ignore[union-attr]
        self.rank = self._length - self.nullity
        if self.basis_nnz is None and self.basis_kind == "orthonormal":
            self.basis_nnz = self._length * self.nullity

    def report(self) -> dict[str, Any]:
        """The report as a dictionary: what ``--json`` prints."""
        return {name: getattr(self, name) for name in report_fields()}

    def gather(self) -> Any:
        """The whole basis on process 0, dense or sparse as `basis` is, and None on the others."""
        if self.ranks == 1 or self.basis is None:
            return self.basis
        with self._communicator() as comm:
            gathered = self._gather_sparse(comm) if sp.issparse(self.basis) else self._gather_dense(comm)
            return None if comm.rank else gathered

    def dependencies(self) -> dict[Any, dict[Any, Any]]:
        """Each dependent column (row, with ``left``) as a sum: ``{dependent: {term: coefficient}}``.

        This is what ``--dependencies`` writes, and it needs a sparse or an integer basis. The keys are the
        ``labels``, or else numbers from 0. A zero column has no terms. The coefficients of an integer basis
        are exact, as ``fractions.Fraction``. Every process gets all of it. Leaving out negligible terms takes
        the matrix, which a pickled result lacks, so call this before pickling.
        """
        from distnull.io.formats.dependencies import as_dictionary
        from distnull.io.output.basis import Basis

        if self.basis_kind != "none":
            self._require_basis("dependencies")
        # Older pickles do not say which side they are of, and that decides a complex coefficient.
        if self.free_columns is None or (self._is_left is None and np.iscomplexobj(self.basis)):
            raise InputError('dependencies() needs free columns: solve with basis="sparse" or "integer"')
        with self._communicator() as comm:
            local = self._with_fewer_terms(self, comm) if self._with_fewer_terms else self.basis
            basis = Basis(local, self._offsets, comm, self.labels, self.free_columns)
            return as_dictionary(basis, bool(self._is_left))

    def to_petsc(self) -> Any:
        """The basis as a ``PETSc.Mat``: a dense one that shares its memory, or AIJ for a sparse basis."""
        petsc = self._petsc("to_petsc")
        with self._communicator() as comm:
            if not sp.issparse(self.basis):
                return petsc.to_dense(self.basis, self._length, self._comm)
            whole.require_fit_for_petsc(comm, self.basis)
            rows = RowBlock.stack(comm, self.basis)
            return petsc.to_aij(rows, even_offsets(self.nullity, comm.size), petsc.over_mpi(comm).parent)

    def to_petsc_nullspace(self) -> Any:
        """A ``PETSc.NullSpace``. It needs orthonormal vectors, so a sparse basis is made dense first."""
        petsc = self._petsc("to_petsc_nullspace")
        with self._communicator() as comm:
            vectors = _orthonormalized(comm, self.basis) if sp.issparse(self.basis) else self.basis
        return petsc.to_nullspace(vectors, self._length, self._comm)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the basis. The extension picks the format: .npy, .npz, .csv, .h5, .mat, .mtx or .petsc."""
        from distnull.io.write import check_destination, write_basis

        self._require_basis("save")
        with self._communicator() as comm:
            check_destination(path, comm)
            write_basis(path, self.basis, self._offsets, comm, self.labels, self.free_columns)

    def __repr__(self) -> str:
        lines = (f"  {name:<9} {text}" for name, text in overview(self.report()).items())
        return "\n".join(["distnull.Result", *lines])

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(text)}</td></tr>"
            for name, text in overview(self.report()).items()
        )
        return f"<table><caption>distnull.Result</caption>{''.join(rows)}</table>"

    def _refuse_to_be_an_array(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(_NOT_AN_ARRAY)

    # scipy.linalg.null_space returns the basis itself, so its users try these.
    __matmul__ = __rmatmul__ = __mul__ = __rmul__ = __getitem__ = _refuse_to_be_an_array
    __iter__ = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is None or np.dtype(dtype) != object:
            raise TypeError(_NOT_AN_ARRAY)
        # Arrays of objects, such as the columns of a pandas frame, may hold results.
        holder = np.empty((), object)
        holder[()] = self
        return holder

    @property
    def T(self) -> NoReturn:
        raise AttributeError(_NOT_AN_ARRAY)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_comm": None, "_with_fewer_terms": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def _length(self) -> int:
        return int(self._offsets[-1])

    def _communicator(self) -> closing[Communicator]:
        if self._comm is None and self.ranks > 1:
            raise InputError(
                "this result was pickled on one of several ranks, and has that rank's rows alone"
            )
        return closing(launch.wrap(self._comm))

    def _require_basis(self, method: str) -> None:
        if self.basis is None and self.basis_kind != "none":
            raise InputError(f"{method}() needs a basis, and this run is {self.status}: {self.message}")
        if self.basis is None:
            raise InputError(f'{method}() needs a basis: solve again with basis="sparse" or "orthonormal"')

    def _petsc(self, method: str) -> Any:
        self._require_basis(method)
        launch.require_petsc("converting to PETSc")
        from distnull.linalg import petsc

        return petsc

    def _gather_dense(self, comm: Communicator) -> np.ndarray:
        with comm.together():
            gathered = np.empty((0 if comm.rank else self._length, self.nullity), self.basis.dtype, "F")
        step = max(1, 2**24 // max(1, self._length))
        for start in range(0, self.nullity, step):
            mine = self.basis[:, start : start + step]
            parts = comm.exchange([mine] + [mine[:0]] * (comm.size - 1))
            gathered[:, start : start + step] = np.concatenate(parts).reshape(len(gathered), mine.shape[1])
        return gathered

    def _gather_sparse(self, comm: Communicator) -> sp.csc_array:
        rows = RowBlock(sp.csr_array(self.basis), self._offsets, comm).fetch(
            0, 0 if comm.rank else self._length
        )
        return as_released(sp.csc_array(rows, dtype=self.basis.dtype))


def report_fields() -> list[str]:
    return [item.name for item in fields(Result) if item.metadata != _NOT_REPORTED]


def _orthonormalized(comm: Communicator, basis: sp.csc_array) -> np.ndarray:
    """Orthonormal columns with the same span."""
    with comm.together():
        vectors = basis.toarray().astype(np.result_type(basis.dtype, float), copy=False)
    return tall.orthonormalized(comm, vectors)


def usage(comm: Communicator) -> dict[str, Any]:
    """The report's ``phases`` (mean over ranks), ``counts`` (sum) and ``peak_memory_mb``. Collective."""
    profile = comm.profile
    seconds, counts, peaks = zip(
        *comm.allgather((profile.seconds, profile.counts, machine.peak_bytes())), strict=True
    )
    names = ("dense_flops", "core_flops", "messages", "bytes", "allreduces", "allreduce_bytes")
    return {
        "phases": {
            phase: round(sum(rank[phase] for rank in seconds) / comm.size, 6) for phase in profile.seconds
        },
        "counts": {name: int(sum(rank[name] for rank in counts)) for name in names},
        "peak_memory_mb": round(max(peaks) / 2**20, 1),
    }
