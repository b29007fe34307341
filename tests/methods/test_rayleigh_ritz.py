"""Rayleigh-Ritz on a large basis, against planted singular values."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import prepared

from distnull.linalg import qr
from distnull.methods import refinement

pytestmark = pytest.mark.collective

COUNT, RCOND = 520, 1e-13


@pytest.mark.parametrize(("resisting", "most_alone"), [(3, 64), (40, 128), (200, COUNT)])
def test_one_rank_decomposes_only_the_directions_that_resist(comm, monkeypatch, resisting, most_alone):
    random = np.random.default_rng(0)
    planted = np.geomspace(0.3 * RCOND, 1e-9, resisting)
    diagonal = np.r_[1e-3 * RCOND * random.random(COUNT - resisting), planted, np.ones(200)]
    run = prepared(sp.diags(diagonal), comm, rcond=RCOND)
    problem, basis = run.problem, run.search.basis
    own = slice(*problem.matrix.column_offsets[comm.rank :][:2])
    basis.reserve(COUNT)
    basis.count = basis.orthonormal = COUNT
    basis.vectors[...] = np.eye(len(diagonal), COUNT)[own] @ la.qr(random.standard_normal((COUNT, COUNT)))[0]
    widths, rotate = [], qr.rotate_to_singular_vectors
    monkeypatch.setattr(
        qr, "rotate_to_singular_vectors", lambda *given: (widths.append(given[1].shape[1]), rotate(*given))[1]
    )

    values = refinement.rayleigh_ritz(problem, run.search) / problem.unit

    vectors = np.vstack(comm.allgather(basis.vectors))
    assert resisting <= widths[0] <= most_alone
    assert np.allclose(values[-resisting:], planted, rtol=1e-4, atol=0)
    assert values[:-resisting].max() < 1.1e-3 * RCOND
    assert np.allclose(la.norm(diagonal[:, None] * vectors, axis=0), values, rtol=1e-3, atol=1e-6 * RCOND)
    assert la.norm(vectors.T @ vectors - np.eye(COUNT), 2) < 1e-13
