"""What smallest_singular() returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from distnull.result import REPORT_FORMAT
from distnull.version import __version__

_NOT_REPORTED = ("vectors", "rows", "labels")


@dataclass(eq=False, repr=False)
class SingularValues:
    """The smallest singular values of a matrix, with their vectors and what is proved about them.

    Every field of the command line's report is an attribute, and is the same on all ranks.

    Attributes
    ----------
    status : str
        ``certified`` if each value is proved right to six digits or to the threshold, with none missing.
        ``unverified`` if the values were computed, but that could not be proved. ``unconverged`` if a
        limit was reached; there may then be fewer values than were asked for.
    message : str
        What the status means for this matrix.
    values : numpy.ndarray
        The singular values, ascending. Each is ‖Av‖ for its vector v.
    vectors : numpy.ndarray
        This rank's rows of the right singular vectors (left ones, with ``left``), as orthonormal columns.
    residuals : numpy.ndarray
        For each value σ, the smaller of σ and ‖AᴴAv/σ - σv‖. A singular value lies within that of σ.
    rcond_in_gap : float or None
        An ``rcond`` in the widest gap between these values, if one is wide enough to certify a nullity.
    rows : range
        The rows of the vectors that this rank holds.
    labels : list or None
        The names of all the rows of the vectors, if the matrix came with names.
    """

    status: str
    message: str
    values: np.ndarray
    residuals: np.ndarray
    rcond_in_gap: float | None
    shape: tuple[int, int]
    nnz: int | None
    method: str
    preconditioner: str
    ranks: int
    threads: int
    rcond: float
    norm: float | None
    normalized: bool
    failure_probability: float | None
    matvecs: int
    restarts: int
    seed: int
    notes: list[str]
    seconds: dict[str, float]
    steps: Sequence[dict[str, Any]]
    peak_memory_mb: float
    phases: dict[str, float]
    counts: dict[str, int]
    vectors: np.ndarray
    rows: range
    labels: Sequence[Any] | None
    version: str = __version__
    format_version: int = REPORT_FORMAT

    def report(self) -> dict[str, Any]:
        """The report as a dictionary: what ``--json`` prints."""
        return {name: getattr(self, name) for name in report_fields()}

    def __repr__(self) -> str:
        values = np.array2string(self.values, precision=6, threshold=12, prefix=" " * 12)
        return f"distnull.SingularValues\n  status    {self.status}: {self.message}\n  values    {values}"


def report_fields() -> list[str]:
    return [item.name for item in fields(SingularValues) if item.name not in _NOT_REPORTED]
