"""attach_null_spaces(), which lets PETSc's own solvers converge on a singular matrix."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from distnull.api.admission import admitted
from distnull.api.arguments import checked, warn_if_uncertain
from distnull.api.solve import solve
from distnull.errors import InputError
from distnull.parallel import launch
from distnull.problem.source import Source
from distnull.result import Result

# These would change the matrix or the form of the answer, or suit only one of the two solves.
_NOT_TAKEN = ("basis", "left", "laplacian", "checkpoint", "inner_preconditioner")


def attach_null_spaces(mat: Any, rcond: float | None = None, **options: Any) -> tuple[Result, Result]:
    """Compute the null space and the transpose null space of a PETSc matrix, and set both on it.

    A KSP then removes from the right-hand side what no solution can match, and from the solution its null
    part. The call is collective.

    Parameters
    ----------
    mat : PETSc.Mat
        An assembled matrix of any type, nested or not. A shell needs its transposed product, unless ``psd``.
    rcond : float, optional
        The relative threshold, as for ``null_space``.
    **options
        The other keywords of ``null_space``, except ``basis``, ``left``, ``laplacian``, ``checkpoint`` and
        preconditioners of your own.

    Returns
    -------
    right, left : Result
        The null spaces of A and of Aᴴ. If either is ``unconverged``, a warning says so, and ``mat`` is left
        as it was.
    """
    if not launch.is_petsc(mat, "Mat"):
        raise InputError(f"attach_null_spaces needs a PETSc.Mat, not {type(mat).__name__}")
    if refused := [name for name in _NOT_TAKEN if name in options]:
        raise TypeError(f"attach_null_spaces takes no option {refused[0]!r}")
    with checked(mat, rcond=rcond, **options) as (source, settings, started):
        if settings.has_custom_preconditioner and not settings.psd:
            raise InputError("a preconditioner of your own cannot suit both A and Aᴴ, unless psd=True")
        right = solve(admitted(source, settings), settings, started)
        is_shared = not settings.normalize and _is_hermitian(source, settings.psd)
        if is_shared:
            left = copy(right)
            left._comm, left._is_left = right._comm, True
        else:
            settings = replace(settings, left=True)
            left = solve(admitted(source, settings), settings, started)
    warn_if_uncertain(right, or_stopped=True)
    if not is_shared:
        warn_if_uncertain(left, or_stopped=True)
    if not {right.status, left.status} & {"unconverged", "stopped"}:
        from distnull.linalg.null_spaces import set_null_spaces

        set_null_spaces(mat, right.basis, left.basis)
    return right, left


def _is_hermitian(source: Source, is_claimed: bool) -> bool:
    """Exactly, and with one layout for rows and columns. Only of an operator is the user's word taken."""
    rows = source.rows
    if not np.array_equal(source.row_offsets, source.offsets):
        return False
    if rows is None:
        return is_claimed
    adjoint = rows.transposed().redistributed(rows.offsets).local.conj()
    return not source.comm.any((rows.local != adjoint).nnz)
