"""lstsq(), and the Solution that it returns."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from distnull.api import vectors
from distnull.api.arguments import checked, warn_of_scaling
from distnull.api.inversion import Answer, Inversion, Task
from distnull.api.keywords import in_keywords, reworded
from distnull.errors import InputError, UncertifiedWarning
from distnull.options import Options
from distnull.overview import number
from distnull.problem.source import Source
from distnull.problem.spaces import Columns
from distnull.result import usage

_NOT_REPORTED = {"reported": False}


@dataclass(eq=False, repr=False)
class Solution:
    """The least-squares solution of least norm, with what is proved about it.

    Every field of the report of ``distnull lstsq`` is an attribute, and is the same on all ranks.

    Attributes
    ----------
    x : numpy.ndarray, PETSc.Vec, PETSc.Mat or None
        The solution, in the form that b had. It is None if the run ended before it had one.
    residual_norm : float, numpy.ndarray or None
        ‖b - Ax‖, for each column if b has two dimensions.
    error_bound : float, numpy.ndarray or None
        A proved bound on ‖x - A⁺b‖, which is infinite if there is no gap. It is usually far too high.
    status : str
        ``certified``, ``ambiguous`` or ``unconverged``.
    message : str
        What the status means for this matrix, and what to try if it is not ``certified``.
    labels : list or None
        The names of the entries of x, if the matrix came with names.
    gap_bound : float or None
        A proved lower bound on the smallest singular value above the threshold.
    nullity : int or None
        The dimension of the null space, if a basis of it was formed.
    """

    x: Any = field(metadata=_NOT_REPORTED)
    labels: Sequence[Any] | None = field(metadata=_NOT_REPORTED)
    residual_norm: Any
    error_bound: Any
    status: str
    message: str
    nullity: int | None
    shape: tuple[int, int]
    nnz: int | None
    method: str
    preconditioner: str
    ranks: int
    threads: int
    rcond: float
    norm: float | None
    gap_bound: float | None
    failure_probability: float | None
    matvecs: int
    seed: int
    notes: list[str]
    steps: Sequence[dict[str, Any]]
    seconds: dict[str, float]
    peak_memory_mb: float
    version: str
    format_version: int

    def report(self) -> dict[str, Any]:
        """The report as a dictionary: what ``--json`` prints."""
        return {name: getattr(self, name) for name in report_fields()}

    def __repr__(self) -> str:
        lines = (f"  {name:<9} {text}" for name, text in overview(self.report()).items())
        return "\n".join(["distnull.Solution", *lines])


def report_fields() -> list[str]:
    return [item.name for item in fields(Solution) if item.metadata != _NOT_REPORTED]


def overview(report: dict[str, Any]) -> dict[str, str]:
    """The main lines of a report in words."""

    def largest(values: Any) -> str:
        count = 0 if values is None else np.size(values)
        worst = np.max(np.array(values, float)) if count else np.nan
        return number(worst if np.isfinite(worst) else None) + f", the largest of {count}" * (count > 1)

    return {
        "status": f"{report['status']}: {report['message']}",
        "residual": largest(report["residual_norm"]),
        "error": f"at most {bound}" if "n/a" not in (bound := largest(report["error_bound"])) else "unknown",
    }


def lstsq(A: Any, b: Any, rcond: float | None = None, **options: Any) -> Solution:
    """Find the shortest x that minimizes ‖b - Ax‖, and prove it. A may be singular, and of any shape.

    Singular values up to rcond ‖A‖₂ count as zero, as in ``scipy.linalg.pinv``. The call is collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    b : array, pandas series or frame, PETSc.Vec or PETSc.Mat
        One right-hand side, or one in each column. An array is whole on every rank.
    rcond : float, optional
        The relative threshold. The default is eps times max(m, n).
    **options
        The other keywords of ``null_space``, except ``basis``, ``normalize``, ``checkpoint`` and ``refine``.

    Returns
    -------
    Solution
        Check its ``status``. ``ambiguous`` and ``unconverged`` also emit an ``UncertifiedWarning``.

    Examples
    --------
    The two columns are equal, so they share the weight.

    >>> import distnull
    >>> solution = distnull.lstsq([[1, 1], [1, 1], [0, 0]], [1, 3, 0])
    >>> solution.status, solution.x.round(12).tolist(), round(solution.residual_norm**2, 12)
    ('certified', [1.0, 1.0], 2.0)
    """
    with checked(A, rcond=rcond, **without_basis(options)) as (source, settings, started):
        taken = sides(source, settings)
        given = vectors.given(b, source.comm, taken[Task.SOLVE_ADJOINT].offsets, "b")
        vectors.require_fit(given.columns, given.names, taken[Task.SOLVE], "b")
        solution = solve_for(source, settings, started, Task.SOLVE, given.columns)
        if solution.x is not None:
            solution.x = given.in_same_form(solution.x)
            if given.is_single:
                solution.residual_norm = float(solution.residual_norm[0])
                solution.error_bound = float(solution.error_bound[0])
    warn_of_scaling(solution.notes)
    warn_unless_certified(Answer(solution.status, solution.message))
    return reworded(solution)


def solve_for(source: Source, options: Options, started: float, task: Task, columns: Columns) -> Solution:
    """Its ``x`` is a ``Columns``, or None. Collective."""
    began, inversion = time.perf_counter(), Inversion(source, options, started)
    answer, names = inversion.answer(task, columns), inversion.posed.column_names
    return Solution(
        answer.vectors,
        names.tolist() if names is not None and hasattr(names, "tolist") else names,
        answer.residual_norms,
        answer.error_bounds,
        **inversion.report(answer),
        seconds={"read": 0.0, "solve": source.comm.max(time.perf_counter() - began), "write": 0.0},
        peak_memory_mb=usage(source.comm)["peak_memory_mb"],
    )


def without_basis(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords of ``null_space`` for a run that returns no basis."""
    if "basis" in keywords:
        raise TypeError("unknown option 'basis'")
    if keywords.get("normalize"):
        raise InputError(
            "normalize=True would change which vector is the shortest; scale the matrix yourself"
        )
    if keywords.get("checkpoint") is not None:
        raise InputError("checkpoint applies to null_space and matrix_rank alone")
    if keywords.get("no_refine") or not keywords.get("refine", True):
        raise InputError("refine=False applies to null_space alone")
    return {**keywords, "basis": "none"}


def sides(source: Source, options: Options) -> dict[Task, vectors.Side]:
    """Where the vectors that each task takes belong in the user's matrix."""
    rows = vectors.Side(source.row_offsets, source.row_names, "row")
    columns = vectors.Side(source.offsets, source.column_names, "column")
    if options.left:
        rows, columns = columns, rows
    return {Task.SOLVE: rows, Task.SOLVE_ADJOINT: columns, Task.PROJECT: columns}


def warn_unless_certified(answer: Answer, stacklevel: int = 3) -> None:
    """On behalf of a public function's caller."""
    if answer.status != "certified":
        warnings.warn(
            f"{answer.status}: {in_keywords(answer.message)}", UncertifiedWarning, stacklevel=stacklevel
        )
