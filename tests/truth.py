"""Matrices whose null space is known, and the check of a result against it."""

import warnings

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import distnull
from distnull.api.run import Run
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.planning.facts import Facts
from distnull.planning.filter_source import Pending
from distnull.problem.reduction import Reduction
from distnull.problem.source import from_object

EPS = np.finfo(float).eps


def solve(matrix, comm=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distnull.UncertifiedWarning)
        warnings.simplefilter("ignore", distnull.ScalingWarning)
        return distnull.null_space(matrix, comm=comm, **options)


def whole_basis(result, comm):
    return result.basis if comm is None else np.vstack(comm.allgather(result.basis))


def norm(matrix):
    """The 2-norm, by way of the smaller Gram matrix."""
    matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
    matrix = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    if not min(matrix.shape) or not (size := abs(matrix).max()):
        return 0.0
    gram = (matrix / size).conj().T @ (matrix / size)
    return size * np.sqrt(la.eigvalsh(gram.toarray() if sp.issparse(gram) else gram)[-1])


def assert_certified(result, matrix, nullity, comm=None):
    assert (result.status, result.nullity) == ("certified", nullity), result.message
    assert result.nullity_bounds == (nullity, nullity)
    assert result.failure_probability <= 1e-10
    basis = whole_basis(result, comm)
    assert basis.shape == (matrix.shape[1], nullity)
    assert norm(basis.conj().T @ basis - np.eye(nullity)) <= 1e-12
    assert norm(matrix @ basis) <= result.rcond * norm(matrix)


def whole_sparse(result, comm):
    return result.basis if comm is None else sp.vstack(comm.allgather(result.basis), "csc")


def assert_answer(result, matrix, nullity, comm=None):
    """For any kind of basis."""
    if result.basis_kind == "orthonormal":
        return assert_certified(result, matrix, nullity, comm)
    assert (result.status, result.nullity) == ("certified", nullity), result.message
    assert (result.nullity_bounds, result.rank) == ((nullity, nullity), matrix.shape[1] - nullity)
    assert result.failure_probability <= 1e-10 and result.residual <= result.rcond * result.norm
    if result.basis_kind == "none":
        assert result.basis is None
        return None
    basis = whole_sparse(result, comm)
    assert basis.format == "csc" and basis.nnz == result.basis_nnz
    assert np.array_equal(basis.toarray()[result.free_columns], np.eye(nullity))
    # Extended precision, since the threshold of a tiny matrix is near the round-off of this check.
    wide = np.clongdouble if np.iscomplexobj(basis) or np.iscomplexobj(matrix) else np.longdouble
    images = (sp.csr_matrix(matrix).astype(wide) @ basis.astype(wide)).toarray().astype(complex)
    if nullity and images.size:
        factor = la.qr(basis.toarray(), mode="economic")[1]
        assert norm(images @ la.inv(factor)) <= result.rcond * norm(matrix)
    return None


def with_singular_values(values, rows=None, seed=0, dtype=float):
    """A dense matrix with these singular values and random singular vectors."""
    rng = np.random.default_rng(seed)

    def orthonormal(m, n):
        block = rng.standard_normal((m, n))
        return la.qr(
            block + 1j * rng.standard_normal((m, n)) if dtype is complex else block, mode="economic"
        )[0]

    n = len(values)
    return (orthonormal(rows or n, n) * values) @ orthonormal(n, n).conj().T


def cycle_laplacian(n):
    return sp.csr_matrix(la.circulant(np.r_[2.0, -1, np.zeros(n - 3), -1]))


def prepared(matrix, comm=None, **options):
    """What the methods and the certificate would get, with the norm measured and zero columns still in."""
    source = from_object(matrix, comm or Communicator())
    run = Run(Reduction(source, Options(**options), 0.0, keep_zero_columns=True))
    run.measure_norm()
    return run


def facts_of(run):
    return Facts(run.problem, run.search, run.log)


def measured(source):
    """A filter source's filter, or why it has none."""
    while isinstance(state := source.state(), Pending):
        state.needs.run()
    return state
