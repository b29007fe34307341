"""matrix_rank(): the certified rank, with no basis."""

from __future__ import annotations

from typing import Any

from distnull.api.admission import admitted
from distnull.api.arguments import checked, warn_if_uncertain
from distnull.api.solve import solve


def matrix_rank(A: Any, rcond: float | None = None, **options: Any) -> int:
    """Count the singular values above rcond ‖A‖₂, and prove the count.

    This is ``null_space(A, basis="none").rank``. Where elimination applies, no basis is formed, and the
    memory is of the order of A's. The call is collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    rcond : float, optional
        The relative threshold. The default is eps times max(m, n), as in ``numpy.linalg.matrix_rank``.
    **options
        The other keywords of ``null_space``, except ``basis``.

    Returns
    -------
    int
        The rank. If it could not be certified, an ``UncertifiedWarning`` says why.

    Examples
    --------
    >>> import distnull
    >>> distnull.matrix_rank(distnull.read_matrix("gallery:chessboard-6-6-3"))
    1985
    """
    with checked(A, rcond=rcond, basis="none", **options) as (source, settings, started):
        result = solve(admitted(source, settings), settings, started)
    warn_if_uncertain(result, or_stopped=True)
    return result.rank
