"""The certificates without a dense basis must reject every false claim, whatever the solver does."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import prepared, solve, whole_sparse

import distnull
from distnull import gallery
from distnull.certify.candidate import PivotCandidate, SparseBasis
from distnull.certify.verdict import certify

pytestmark = pytest.mark.collective

RCOND = 1e-9


class LeastSquares:
    """The best that any solver could do for a claim. One that cheats also moves the free entries."""

    def __init__(self, run, free, cheats):
        self.matrix, self.comm = run.problem.matrix, run.problem.comm
        matrix = np.vstack(self.comm.allgather(run.problem.matrix.rows.local.toarray()))
        self.inverse = la.pinv(
            matrix * (cheats | ~np.isin(np.arange(matrix.shape[1]), free)), atol=0, rtol=1e-15
        )

    def solve_pivots(self, block):
        return self.apply(self.inverse, block, self.matrix.column_offsets)

    def solve_pivots_transposed(self, block):
        return self.apply(self.inverse.T, block, self.matrix.row_offsets)

    def apply(self, operator, block, offsets):
        whole = operator @ np.vstack(self.comm.allgather(block))
        return np.asfortranarray(whole[slice(*offsets[self.comm.rank : self.comm.rank + 2])])


def nearly_dependent(distance):
    """Of norm 2. Column 0 is column 1 plus ``distance`` times the threshold, in a direction of its own."""
    matrix = np.diag(np.r_[distance * 2 * RCOND, np.ones(28), 2])
    matrix[1, 0] = 1
    return matrix


def status(comm, matrix, free, basis=None, cheats=False):
    run, free = prepared(matrix, comm, rcond=RCOND), np.array(free, int)
    if basis is not None:
        basis = SparseBasis(sp.csc_matrix(basis[slice(*run.search.basis.offsets[comm.rank :][:2])]), free)
    return certify(run.certifier, PivotCandidate(free, LeastSquares(run, free, cheats), basis)).status


@pytest.mark.parametrize("cheats", [False, True])
@pytest.mark.parametrize("distance", [1.5, 5, 14])
@pytest.mark.parametrize("free", [[], [0], [0, 2]], ids=str)
def test_no_rank_is_certified_without_a_gap(comm, distance, free, cheats):
    assert status(comm, nearly_dependent(distance), free, cheats=cheats) == "unconverged"


@pytest.mark.parametrize(("distance", "right"), [(1e-3, [0]), (1e3, [])])
@pytest.mark.parametrize("free", [[], [0], [2], [0, 1]], ids=str)
def test_only_the_right_free_columns_are_certified(comm, distance, right, free):
    assert (status(comm, nearly_dependent(distance), free) == "certified") == (free == right)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([1, -1], "certified"),
        ([1, -1 + 4 * RCOND], "unconverged"),
        ([1e-12, 0], "unconverged"),
        ([0, 0], "unconverged"),
    ],
)
def test_a_sparse_basis_is_judged_as_it_is(comm, entries, expected):
    basis = np.r_[entries, np.zeros(28)][:, None]
    assert status(comm, nearly_dependent(1e-3), [0], basis) == expected


def test_null_columns_do_not_make_a_null_span(comm):
    matrix = np.hstack([np.eye(1), [[-1e4, -1e4]]]) / 1e4
    matrix = la.block_diag(matrix, np.eye(5))
    # Each column is long enough to be null, but their difference is not.
    basis = np.vstack([[1e4 + 1e-3, 1e4 - 1e-3], np.eye(2), np.zeros((5, 2))])
    assert np.all(la.norm(matrix @ basis, axis=0) < 0.1 * RCOND * la.norm(basis, axis=0))
    assert status(comm, matrix, [1, 2], basis) == "unconverged"
    basis[0, 1] = basis[0, 0]
    assert status(comm, matrix, [1, 2], basis) == "certified"


@pytest.mark.parametrize("mixed", [False, True], ids=["echelon", "mixed"])
@pytest.mark.parametrize("scale", [1, 0.3j])
def test_verify_takes_a_sparse_basis(world, mixed, scale):
    matrix = gallery.chessboard(4, 5, 2).T.tocsr()
    basis = whole_sparse(solve(matrix, world, basis="sparse"), world) * scale
    count = basis.shape[1]
    basis = sp.csc_matrix(basis @ (2 * sp.eye(count) + sp.eye(count, k=1)) if mixed else basis)

    def verify(vectors):
        result = distnull.verify(matrix, vectors, comm=world)
        assert (result.basis_kind, result.nullity) == ("sparse", vectors.shape[1])
        return result

    assert verify(basis).status == "certified"
    spoiled = basis.copy()
    spoiled.data[0] += 1e-9
    for vectors, fault in (
        (basis[:, 1:], "incomplete"),
        (basis[:, [*range(count), 0]], "dependent"),
        (spoiled, "above"),
    ):
        with pytest.warns(distnull.UncertifiedWarning, match=fault):
            assert verify(vectors).status == "unconverged"
