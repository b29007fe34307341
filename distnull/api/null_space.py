"""null_space(), the package's main function."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, Literal, NoReturn

from distnull.api.admission import admitted
from distnull.api.arguments import checked, warn_if_uncertain
from distnull.api.integer import solve_for_any_basis
from distnull.api.sparse import term_dropper
from distnull.problem.monitor import Progress
from distnull.result import Result


def null_space(
    A: Any,
    rcond: float | None = None,
    *,
    basis: Literal["orthonormal", "sparse", "integer", "none"] = "orthonormal",
    left: bool = False,
    psd: bool = False,
    laplacian: bool = False,
    normalize: bool = False,
    method: str = "auto",
    preconditioner: Any = "auto",
    inner_preconditioner: Any = None,
    seed: int = 0,
    scale: bool = True,
    refine: bool = True,
    block_size: int | None = None,
    krylov_dim: int | None = None,
    epsilon: float | None = None,
    reorth: str = "partial",
    max_matvecs: int | None = None,
    max_time: float | str | None = None,
    max_memory: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 600.0,
    comm: Any = None,
    column_groups: int | str = "auto",
    threads: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    no_scale: bool = False,
    no_refine: bool = False,
    **unknown: NoReturn,
) -> Result:
    """Compute a basis of the vectors x with ‖Ax‖ ≤ rcond ‖A‖₂ ‖x‖, and prove that none is missing.

    The call is collective: all ranks make it, with the same options.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, which is never modified. A ``PETSc.Mat`` brings its communicator.
    rcond : float, optional
        The relative threshold. The default is eps times max(m, n), as in ``scipy.linalg.null_space``.
    basis : {"orthonormal", "sparse", "integer", "none"}
        A dense basis with orthonormal columns, a sparse one with the identity in the rows
        ``free_columns``, a sparse one of int64 with AZ = 0 exactly, or the rank and nullity alone.
        ``"integer"`` needs entries that are whole numbers or short decimals.
    left : bool
        Solve for the left null space, which is that of the conjugate transpose.
    psd : bool
        A is symmetric and positive semi-definite, which makes the solve cheaper.
    laplacian : bool
        A is a graph's adjacency matrix. Solve its Laplacian.
    normalize : bool
        For columns in different units: ask about AD, where D scales each nonzero column (row, with
        ``left``) to length 1. The threshold, status, norm and residual are AD's; the basis is in A's units.
    method : str
        ``"auto"`` tries the methods in order of predicted cost. ``"lanczos"`` is the method of [1]_. The
        others are filter, eliminate, qr, dense, components, markov, krylov and blocks.
    preconditioner : {"auto", "none", "ichol", "factor", "multigrid", "petsc"}, operator or pair of operators
        An operator approximates the inverse of AᵀA, or of A with ``psd``. A pair applies P⁻¹ and P⁻ᵀ.
    inner_preconditioner : operator, optional
        Approximates the inverse of AAᵀ.
    seed : int
        Seeds every random number of the run.
    scale : bool
        Equilibrate the rows and columns while searching. That never changes the threshold.
    refine : bool
        If false, return the raw result of [1]_, with the status ``unverified``.
    block_size, krylov_dim : int, optional
        The block size d of Lanczos, and the dimension at which it restarts.
    epsilon : float, optional
        The absolute size ε of the perturbation in [1]_. By default it follows from the spectrum.
    reorth : {"partial", "full"}
        How Lanczos reorthogonalizes.
    max_matvecs : int, optional
        A limit on the number of products.
    max_time : float or str, optional
        A limit in seconds, or as ``"HH:MM:SS"``.
    max_memory : int or str, optional
        A limit for each process, in bytes or as ``"8G"``.
    checkpoint : path, optional
        A folder in which to save progress, and from which to continue.
    checkpoint_every : float
        Seconds between saves.
    comm : mpi4py or PETSc communicator, optional
        The processes that share the work; each passes the same A. By default, this process alone.
    column_groups : int or "auto"
        How many groups of processes each hold a copy of the matrix.
    threads : int, optional
        Threads for each process. The default is its share of the cores.
    callback : callable, optional
        Called often with a ``Progress``. Returning True on any process ends the run.
    progress : bool
        Draw a progress bar on standard error.
    no_scale, no_refine : bool
        The same as ``scale=False`` and ``refine=False``, spelled as the flags are.
    **unknown
        Any other keyword raises ``TypeError``. What other libraries call ``tol`` or ``rtol`` is ``rcond``.

    Returns
    -------
    Result
        Check its ``status``. ``ambiguous`` and ``unconverged`` also emit an ``UncertifiedWarning``.

    Raises
    ------
    InputError
        If the matrix or an option cannot be used.
    InsufficientMemoryError
        If the run cannot fit in memory.

    References
    ----------
    .. [1] D. Kressner and N. Shao, "On a randomized small-block Lanczos method for large-scale null
       space computations", arXiv:2407.04634, Algorithm 2.

    Examples
    --------
    The third column of this matrix is the sum of the other two.

    >>> import numpy as np
    >>> import distnull
    >>> A = np.array([[1, 0, 1], [0, 1, 1], [2, 3, 5]])
    >>> result = distnull.null_space(A)
    >>> result.status, result.nullity
    ('certified', 1)
    >>> (result.basis[:, 0] / result.basis[0, 0]).round(12).tolist()
    [1.0, 1.0, -1.0]
    """
    with checked(**locals()) as (source, options, started):
        result = solve_for_any_basis(admitted(source, options), options, started)
        if result.basis_kind == "sparse" and result.status == "certified" and source.rows is not None:
            result._with_fewer_terms = term_dropper(source, options)
    warn_if_uncertain(result)
    return result
