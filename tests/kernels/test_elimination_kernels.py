"""The kernels of elimination, for every instruction set that this CPU runs, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from distnull import gallery
from distnull.kernels import elimination, library
from distnull.kernels.elimination import ADJOINT, FORWARD, PivotRules, Triangle

RULES = PivotRules(growth=1e3, least=1e-12, one=0.0, only_whole=False, patience=10**9)


def random_matrix(m, n, density, seed, dtype):
    rng = np.random.default_rng(seed)
    phases = np.exp(2j * np.pi * rng.random((m, n))) if dtype is complex else rng.choice([-1, 1], (m, n))
    return phases * rng.uniform(0.5, 1, (m, n)) * (rng.random((m, n)) < density)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", library.supported_instruction_sets())
def test_solves_and_null_vectors(name, dtype, monkeypatch):
    monkeypatch.setattr(library, "instruction_set", lambda: name)
    monkeypatch.setattr(elimination, "_THREADED_WORK", 0)
    dense, every = np.tril(random_matrix(30, 30, 0.2, 0, dtype), -1), np.arange(30)
    dense += np.diag(random_matrix(1, 30, 1, 1, dtype)[0])
    dense[:7] = np.eye(7, 30)
    triangle, inverse = Triangle.from_rows(sp.csr_array(dense), every[7:], every, 7), la.inv(dense)
    block, adjoint = random_matrix(30, 19, 1, 2, dtype), inverse.conj().T
    for passes, operator in (FORWARD, inverse), (ADJOINT, adjoint), (FORWARD + ADJOINT, adjoint @ inverse):
        assert np.allclose(
            triangle.solve(passes, block, every, every[::-1], threads=2), (operator @ block)[::-1]
        )
    # Each lane reaches other rows, and most rows are not reached at all.
    assert np.allclose(triangle.solve(ADJOINT, np.eye(9), every[8:17], every), adjoint[:, 8:17])
    assert np.allclose(triangle.null_vectors(2, 6, 0.0, room=0).toarray(), inverse[:, 2:6])


@given(
    st.integers(1, 60),
    st.integers(1, 60),
    st.floats(0, 1),
    st.integers(0, 99),
    st.sampled_from([float, complex]),
)
def test_the_pivots_form_a_triangle_of_bounded_growth(m, n, density, seed, dtype):
    dense = random_matrix(m, n, density**2, seed, dtype)
    rows, columns = elimination.peel(sp.csr_array(dense), RULES, seed)
    pivots = dense[np.ix_(rows, columns)]
    assert bool(len(rows)) == dense.any() and pivots.diagonal().all() and not np.triu(pivots, 1).any()
    if len(rows):
        assert np.abs(la.solve(pivots, dense[rows])).max() < 10 * RULES.growth


def test_peeling_gives_up_unless_surplus_rows_confirm_the_free_columns():
    impatient = RULES._replace(patience=100)
    assert len(elimination.peel(gallery.chessboard(6, 6, 3).astype(float), impatient, 0)[0]) > 1950
    with pytest.raises(elimination.Unpromising):
        elimination.peel(gallery.planted(3000, 1500, 10).astype(float), impatient, 0)


@pytest.mark.parametrize("dtype", [float, complex])
def test_dense_rows_are_factored_to_their_rank(dtype):
    original = random_matrix(12, 5, 1, 0, dtype) @ random_matrix(5, 20, 1, 1, dtype)
    rows = original.copy()
    taken, columns, lower = elimination.eliminate_rows(rows, np.ones(20), 0.0, 1e-10)
    assert len(taken) == 5 and np.allclose(lower @ rows[taken], original[taken])
    assert not np.tril(rows[np.ix_(taken, columns)], -1).any() and np.abs(lower).max() <= 1


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (3, 3)])
def test_no_entries_give_no_pivots(shape):
    assert not len(elimination.eliminate_rows(np.zeros(shape), np.ones(shape[1]), 1.0, 0.0)[0])
    assert not len(elimination.peel(sp.csr_array(shape), RULES, 0)[0])
