"""The Gram matrices that the ranks share, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import prepared

from distnull.certify import gram, norm, sparse

pytestmark = pytest.mark.collective


def own_rows(comm, matrix):
    return matrix[np.array_split(np.arange(matrix.shape[0]), comm.size)[comm.rank]]


@pytest.mark.parametrize("density", [0.01, 0.3])
def test_a_factorization_exists_exactly_up_to_the_least_eigenvalue(comm, monkeypatch, density):
    monkeypatch.setattr(gram, "_DENSE_VALUES", 0)
    certifier = prepared(np.eye(2), comm).certifier
    first, second = (
        sp.csr_array(sp.random(301, 150, density, random_state=seed) + sp.eye(301, 150)) for seed in (0, 1)
    )
    metric, other = ((matrix.T @ matrix).toarray() for matrix in (first, second))
    local = own_rows(comm, first)
    shared = gram.gram(certifier, [local[:, :70], local[:, 70:]])
    assert shared.trace() == pytest.approx(np.trace(metric))
    assert sum(block.size for block in shared.rows.values()) < 0.9 * 150**2 / comm.size
    for subtracted, least in (
        (None, la.eigvalsh(metric)[0]),
        (gram.gram(certifier, [own_rows(comm, second)]), la.eigvalsh(metric, other)[0]),
    ):
        assert shared.exceeds(subtracted, least * (1 - 1e-9))
        assert not shared.exceeds(subtracted, least * (1 + 1e-9))
    assert not shared.exceeds(None, np.nan)


@pytest.mark.parametrize("size", [0.01, 0.9, 1.1])
def test_a_span_is_judged_by_its_worst_vector(comm, size):
    """Long vectors have large images, and the worst vector is a combination of them."""
    count, rcond = 70, 1e-6
    random = np.random.default_rng(0)
    rotation = la.qr(random.standard_normal((count, count)))[0]
    small = rotation * np.geomspace(size / 100, size, count) * rcond @ rotation.T
    run = prepared(la.block_diag(small, 1), comm, rcond=rcond)
    basis = np.vstack(
        [la.qr(random.standard_normal((count, count)))[0] * np.geomspace(1, 1e3, count), np.zeros(count)]
    )
    local = sp.csc_array(basis[slice(*run.problem.matrix.column_offsets[comm.rank :][:2])])
    bound = sparse.span_bound(run.certifier, local, sparse.residual_of(run.certifier, local), 1.0)
    assert (bound <= norm.null_limit(run.problem, run.certifier.products())) == (size < 1)
    assert 1 <= bound / (size * rcond * run.problem.unit) < (1.1 if size < 1 else np.inf)
