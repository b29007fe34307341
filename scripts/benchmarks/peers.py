"""The other ways to a null space that the benchmark times.

Each returns an orthonormal basis. Sparse QR also gives a sparse one, or for a rank an array with no rows.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from benchmarks.cases import Case
from benchmarks.peers_qr import suitesparse_q
from benchmarks.peers_square import bicgstab


def pivoted_cholesky(matrix: Any, case: Case) -> Any:
    """LAPACK's dpstrf on the dense AᵀA, or on A if that is semi-definite; then back-substitution and QR."""
    gram = _gram(matrix, case).toarray(order="F")
    r, pivots, rank, _ = la.lapack.dpstrf(gram, overwrite_a=True)
    return _from_triangle(
        la.solve_triangular(r[:rank, :rank], r[:rank, rank:], check_finite=False), pivots - 1
    )


def svd(matrix: Any, case: Case) -> Any:
    return la.null_space(matrix.toarray())


def suitesparse_qr(matrix: Any, case: Case) -> Any:
    import sparseqr
    from scipy.sparse.linalg import splu

    n, tolerance = matrix.shape[1], -2  # SuiteSparseQR's default
    if case.basis == "none" and matrix.shape[0] < n:
        matrix = matrix.T
    _, r, pivots, rank = sparseqr.rz(sp.coo_matrix(matrix), np.zeros((matrix.shape[0], 1)), tolerance)
    if case.basis == "none":
        return np.empty((0, n - rank))
    r = sp.csc_matrix(r)[:rank]
    # Minimal panels and supernodes make SuperLU take a triangle as it is.
    solver = splu(r[:, :rank], "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    if case.basis == "orthonormal":
        return _from_triangle(solver.solve(r[:, rank:].toarray()), pivots)
    parts = []
    for start in range(rank, n, 64):
        solved = solver.solve(r[:, start : start + 64].toarray())
        parts.append(sp.csc_matrix(solved * (np.abs(solved) > 1e-13)))
    return sp.vstack([-sp.hstack(parts), sp.identity(n - rank)], format="csr")[np.argsort(pivots)]


def shift_invert(matrix: Any, case: Case) -> Any:
    """ARPACK on SuperLU's factorization of A, or of AᵀA if A is not square. It is told the nullity."""
    from scipy.sparse.linalg import LinearOperator, eigs, splu

    square = sp.csc_matrix(matrix if matrix.shape[0] == matrix.shape[1] else matrix.T @ matrix)
    diagonal = np.abs(square.diagonal())
    shift = 1e-11 * diagonal.max()
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = splu(square + shift * sp.identity(len(diagonal)), **(symmetric if diagonal.all() else {}))
    inverse = LinearOperator(square.shape, factors.solve, dtype=float)
    values, vectors = eigs(square, case.nullity + 1, sigma=-shift, OPinv=inverse)
    null = vectors[:, np.abs(values) < shift]
    return la.orth(np.hstack([null.real, null.imag]), 1e-8)


def inverse_iteration(matrix: Any, case: Case) -> Any:
    """Two steps on a block, with CHOLMOD's Cholesky factorization. It is told the nullity."""
    from sksparse.cholmod import cholesky

    gram = sp.csc_matrix(_gram(matrix, case))
    factor = cholesky(gram, beta=1e-12 * gram.diagonal().max())
    block = np.random.default_rng(0).standard_normal((case.nullity, gram.shape[0])).T
    return la.qr(factor(factor(block)), mode="economic", overwrite_a=True, check_finite=False)[0]


def connected_components(matrix: Any, case: Case) -> Any:
    """For a Laplacian alone. It cannot see that a tiny weight adds a null vector."""
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(matrix, directed=False)
    basis = np.zeros((len(labels), count), order="F")
    basis[np.arange(len(labels)), labels] = np.bincount(labels)[labels] ** -0.5
    return basis


def lobpcg(matrix: Any, case: Case) -> Any:
    """SciPy's, with a diagonal preconditioner, told the nullity."""
    from scipy.sparse.linalg import lobpcg

    gram = sp.csr_matrix(_gram(matrix, case))
    start, size = (
        np.random.default_rng(0).standard_normal((gram.shape[0], case.nullity + 2)),
        gram.diagonal().max(),
    )
    tolerance = np.finfo(float).eps * gram.shape[0] * size
    values, vectors = lobpcg(
        gram, start, M=sp.diags(1 / gram.diagonal()), tol=tolerance, maxiter=5000, largest=False
    )
    return vectors[:, values < 1e-9 * size]


def slepc(matrix: Any, case: Case) -> Any:
    """Krylov-Schur for the smallest eigenvalues, told the nullity."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    gram = sp.csr_matrix(_gram(matrix, case)).sorted_indices()
    mat = PETSc.Mat().createAIJ(gram.shape, csr=(gram.indptr, gram.indices, gram.data))
    solver, vector, found = SLEPc.EPS().create(), mat.createVecRight(), []
    solver.setOperators(mat)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setConvergenceTest(SLEPc.EPS.Conv.NORM)
    solver.setTolerances(1e-13)
    solver.setDimensions(case.nullity + 1)
    solver.solve()
    for index in range(solver.getConverged()):
        if solver.getEigenpair(index, vector).real < 1e-9 * gram.diagonal().max():
            found.append(vector.array.copy())
    return np.array(found).reshape(-1, gram.shape[0]).T


def _gram(matrix: Any, case: Case) -> Any:
    return matrix if case.is_semidefinite else matrix.T @ matrix


def _from_triangle(solved: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    basis = np.empty((len(pivots), solved.shape[1]), order="F")
    basis[pivots] = np.vstack([-solved, np.eye(solved.shape[1])])
    return la.qr(basis, mode="economic", overwrite_a=True, check_finite=False)[0] if basis.size else basis


PEERS: dict[str, Callable[[Any, Case], Any]] = {
    "cholesky": pivoted_cholesky,
    "svd": svd,
    "spqr": suitesparse_qr,
    "spqr-q": suitesparse_q,
    "slepc": slepc,
    "shift-invert": shift_invert,
    "lobpcg": lobpcg,
    "inverse-iteration": inverse_iteration,
    "csgraph": connected_components,
    "bicgstab": bicgstab,
}
_LIBRARIES = {
    "spqr": "sparseqr",
    "spqr-q": "sparseqr",
    "slepc": "slepc4py.SLEPc",
    "inverse-iteration": "sksparse.cholmod",
    "csgraph": "scipy.sparse.csgraph",
}


def is_installed(peer: str) -> bool:
    return find_spec(_LIBRARIES.get(peer, "scipy").split(".")[0]) is not None


def import_libraries(peer: str) -> None:
    """Before the clock starts."""
    import_module("scipy.sparse.linalg")
    import_module(_LIBRARIES.get(peer, "scipy"))
