"""The other ways to a null space that the benchmark times. Each returns an orthonormal basis."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


def pivoted_cholesky(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    """LAPACK's dpstrf on the dense AᵀA, or on A if that is semi-definite; then back-substitution and QR."""
    gram = (matrix if psd else matrix.T @ matrix).toarray(order="F")
    r, pivots, rank, _ = la.lapack.dpstrf(gram, overwrite_a=True)
    return _from_triangle(
        la.solve_triangular(r[:rank, :rank], r[:rank, rank:], check_finite=False), pivots - 1
    )


def svd(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    return la.null_space(matrix.toarray())


def suitesparse_qr(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    import sparseqr
    from scipy.sparse.linalg import splu

    tolerance = -2  # SuiteSparseQR's default
    _, r, pivots, rank = sparseqr.rz(sp.coo_matrix(matrix), np.zeros((matrix.shape[0], 1)), tolerance)
    r = sp.csc_matrix(r)[:rank]
    solver = splu(r[:, :rank], "NATURAL", diag_pivot_thresh=0)
    return _from_triangle(solver.solve(r[:, rank:].toarray()), pivots)


def shift_invert(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    """ARPACK on a sparse factorization, told the nullity."""
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    gram = sp.csc_matrix(matrix if psd else matrix.T @ matrix)
    shift = 1e-9 * gram.diagonal().max()
    shifted = sp.csc_matrix(gram + shift * sp.identity(gram.shape[0]))
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    values, vectors = eigsh(gram, nullity + 1, sigma=-shift, OPinv=LinearOperator(gram.shape, factors.solve))
    return vectors[:, values < shift]


def lobpcg(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    """SciPy's, with a diagonal preconditioner, told the nullity."""
    from scipy.sparse.linalg import lobpcg

    gram = sp.csr_matrix(matrix if psd else matrix.T @ matrix)
    start, size = (
        np.random.default_rng(0).standard_normal((gram.shape[0], nullity + 2)),
        gram.diagonal().max(),
    )
    tolerance = np.finfo(float).eps * gram.shape[0] * size
    values, vectors = lobpcg(
        gram, start, M=sp.diags(1 / gram.diagonal()), tol=tolerance, maxiter=5000, largest=False
    )
    return vectors[:, values < 1e-9 * size]


def slepc(matrix: Any, psd: bool, nullity: int) -> np.ndarray:
    """Krylov-Schur for the smallest eigenvalues, told the nullity."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    gram = sp.csr_matrix(matrix if psd else matrix.T @ matrix).sorted_indices()
    mat = PETSc.Mat().createAIJ(gram.shape, csr=(gram.indptr, gram.indices, gram.data))
    solver, vector, found = SLEPc.EPS().create(), mat.createVecRight(), []
    solver.setOperators(mat)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setConvergenceTest(SLEPc.EPS.Conv.NORM)
    solver.setTolerances(1e-13)
    solver.setDimensions(nullity + 1)
    solver.solve()
    for index in range(solver.getConverged()):
        if solver.getEigenpair(index, vector).real < 1e-9 * gram.diagonal().max():
            found.append(vector.array.copy())
    return np.array(found).reshape(-1, gram.shape[0]).T


def _from_triangle(solved: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    basis = np.empty((len(pivots), solved.shape[1]), order="F")
    basis[pivots] = np.vstack([-solved, np.eye(solved.shape[1])])
    return la.qr(basis, mode="economic", overwrite_a=True, check_finite=False)[0] if basis.size else basis


PEERS: dict[str, Callable[[Any, bool, int], np.ndarray]] = {
    "cholesky": pivoted_cholesky,
    "svd": svd,
    "spqr": suitesparse_qr,
    "slepc": slepc,
    "shift-invert": shift_invert,
    "lobpcg": lobpcg,
}


def is_installed(peer: str) -> bool:
    return find_spec({"spqr": "sparseqr", "slepc": "slepc4py"}.get(peer, "scipy")) is not None
