"""Columns in different units, and terms that the threshold cannot tell from zero."""

import time
import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from truth import cycle_laplacian, norm, solve, whole_basis, whole_sparse

import distnull
from distnull import gallery
from distnull.api.negligible import drop_negligible_terms
from distnull.certify.spans import SpanJudge
from distnull.options import Options
from distnull.problem.monitor import Monitor
from distnull.problem.source import from_object, pose

pytestmark = pytest.mark.collective


def mixed_units(phase=1):
    """A design whose columns differ by 19 decades, and its null vectors."""
    rng = np.random.default_rng(0)
    start, end = 2.0**40 * rng.integers(2**20, 2**21, (2, 40))
    north, dose = rng.integers(2, size=40), 2.0**-20 * rng.integers(99, size=40)
    matrix = np.column_stack([np.ones(40), start, north, 0 * end, end, 1 - north, dose, end - start]) * phase
    vectors = [[1, 0, -1, 0, 0, -1, 0, 0], [0, 1, 0, 0, -1, 0, 0, 1], [0, 0, 0, 1, 0, 0, 0, 0]]
    return matrix, np.array(vectors).T


def lengths_of(matrix):
    lengths = la.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1)


@pytest.mark.parametrize(("left", "phase"), [(False, 1), (True, 1), (True, 1 + 2j)])
@pytest.mark.parametrize("basis", ["orthonormal", "sparse", "none"])
def test_the_question_is_about_the_scaled_matrix_and_the_answer_in_the_users_units(world, basis, left, phase):
    matrix, vectors = mixed_units(phase)
    result = solve(matrix.conj().T if left else matrix, world, normalize=True, basis=basis, left=left)
    assert (result.status, result.nullity, result.report()["normalized"]) == ("certified", 3, True)
    assert result.norm == pytest.approx(norm(matrix / lengths_of(matrix)))
    assert result.residual <= result.rcond * result.norm and not result.notes
    if basis == "orthonormal":
        found, truth = whole_basis(result, world), la.orth(vectors)
        assert norm(found.conj().T @ found - np.eye(3)) < 1e-13 and result.orthogonality < 1e-13
        assert norm(found @ found.conj().T - truth @ truth.T) < 1e-12
    elif basis == "sparse":
        found = whole_sparse(result, world).toarray()
        assert np.allclose(found, vectors @ la.inv(vectors[result.free_columns]), rtol=1e-13, atol=0)
        assert phase != 1 or np.array_equal(found, found.round())


@pytest.mark.parametrize("method", ["auto", "lanczos", "eliminate"])
def test_a_basis_is_null_for_the_scaled_matrix(world, method):
    plain = gallery.planted(90, 40, 6).toarray()
    matrix = plain * 10.0 ** np.random.default_rng(1).uniform(-150, 150, 40)
    result = solve(matrix, world, normalize=True, method=method)
    assert (result.status, result.nullity) == ("certified", 6)
    found, lengths = whole_basis(result, world), lengths_of(matrix)
    scaled = found * lengths[:, None]
    span = la.qr(scaled / abs(scaled).max(axis=0), mode="economic")[0]
    assert norm(found.T @ found - np.eye(6)) < 1e-13
    assert norm(matrix / lengths @ span) <= result.rcond * result.norm


def test_the_rank_of_a_wide_matrix_scales_columns_and_not_rows(world):
    matrix = np.array([[1e20, 1, 0], [1e20, 2, 1]])
    assert distnull.matrix_rank(matrix, normalize=True, comm=world) == 2
    assert distnull.matrix_rank(matrix.T, normalize=True, comm=world) == 1
    assert distnull.matrix_rank(matrix.T, normalize=True, left=True, comm=world) == 2


def test_symmetric_problems_can_be_normalized(world):
    graph = sp.coo_array(([1e9, 2, 3], ([0, 1, 3], [1, 2, 4])), shape=(6, 6))
    assert solve(graph, world, laplacian=True, normalize=True).components.tolist() == [0, 0, 0, 1, 1, 2]
    sizes = np.arange(1.0, 10)
    result = solve(cycle_laplacian(9).toarray() * np.outer(sizes, sizes), world, psd=True, normalize=True)
    assert np.allclose(abs(whole_basis(result, world)[:, 0]), 1 / sizes / la.norm(1 / sizes))


def test_a_checkpoint_remembers_it(world, shared_path):
    matrix, vectors = mixed_units()
    solve(matrix, world, normalize=True, checkpoint=shared_path)
    result = solve(matrix, world, normalize=True, checkpoint=shared_path)
    assert result.resumed and norm(la.null_space(vectors.T).T @ whole_basis(result, world)) < 1e-12
    with pytest.raises(distnull.InputError, match="its normalize is True, not False"):
        solve(matrix, world, checkpoint=shared_path)


def test_what_cannot_be_normalized_is_refused(world):
    with pytest.raises(distnull.InputError, match="normalize=True needs the entries"):
        solve(aslinearoperator(np.eye(2)), world, normalize=True)
    with pytest.raises(distnull.InputError, match="your own preconditioner"):
        solve(np.eye(2), world, normalize=True, preconditioner=np.eye(2))


def test_the_judge_of_a_span_can_say_no(comm):
    matrix, vectors = mixed_units()
    options = Options(normalize=True)
    posed = pose(from_object(matrix, comm), options)
    judge = SpanJudge(
        posed, options, 1e-14, norm(matrix / lengths_of(matrix)), Monitor(comm, options, 0, 1, 0)
    )

    def accepts(basis):
        return judge.residual(sp.csc_matrix(1.0 * basis[slice(*posed.offsets[comm.rank :][:2])])) is not None

    assert accepts(vectors) and accepts(vectors[:, [0, 2]] @ [[1, 1], [1, -1]])
    assert not accepts(vectors[:, [0, 0]]) and not accepts(np.eye(8)[:, [6]])
    assert not accepts(vectors + 1e-25 * np.outer(np.eye(8)[1], [1, 0, 0]))


def test_a_basis_that_fails_in_the_users_units_is_not_certified(world, monkeypatch):
    monkeypatch.setattr(SpanJudge, "residual", lambda *_: None)
    for basis in ("orthonormal", "sparse"):
        assert solve(mixed_units()[0], world, normalize=True, basis=basis).status == "unconverged"


@pytest.mark.parametrize(("left", "basis"), [(False, "orthonormal"), (False, "none"), (True, "sparse")])
def test_a_column_that_is_null_only_beside_longer_ones_is_warned_of(world, left, basis):
    matrix = np.array([[1e20, 0, 1, 3e19], [2e20, 0, 1, 1e20]])
    with pytest.warns(
        distnull.ScalingWarning, match=f"{'row' if left else 'column'} 2 is.*normalize=True"
    ) as seen:
        result = distnull.null_space(matrix.T if left else matrix, comm=world, left=left, basis=basis)
    assert [str(warning.message) for warning in seen] == result.notes and seen[0].filename == __file__


def test_ill_conditioning_alone_is_not_warned_of(world):
    noisy = np.array([[1, 1e-18, 0], [1e-17, 1, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", distnull.ScalingWarning)
        for matrix, rcond in ((la.hilbert(20), None), (noisy, None), (np.ones((2, 400)), 0.06)):
            assert solve(matrix, world, rcond=rcond).nullity > 0


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("phase", [1, 1j])
def test_terms_of_rounding_are_dropped_and_small_true_ones_stay(comm, world, normalize, phase):
    rng = np.random.default_rng(2)
    metres, mass, age = rng.normal([[1700], [700], [400]], [[20], [100], [100]], (3, 30)).round()
    others = [metres * 0.328084, mass / 2 + 2e-3 * age]
    matrix = np.column_stack([np.full(30, 900), metres, mass * phase, age, *np.round(others, 3)])
    keywords = {"rcond": 1e-6, "basis": "sparse", "normalize": normalize}
    result = solve(matrix, world, **keywords)
    assert normalize or result.basis_nnz > 5
    drop_negligible_terms(result, from_object(matrix, comm), Options(**keywords), time.perf_counter())
    found, lengths = whole_sparse(result, world).toarray(), lengths_of(matrix) if normalize else np.ones(6)
    assert sorted(np.flatnonzero(vector).tolist() for vector in found.T) == [[1, 4], [2, 3, 5]]
    assert (result.status, result.basis_nnz) == ("certified", 5)
    assert np.array_equal(found[result.free_columns], np.eye(2))
    span = la.orth(found * lengths[:, None])
    assert norm(matrix / lengths @ span) <= result.residual <= result.rcond * result.norm


def test_a_time_limit_costs_the_pruning_and_not_the_certificate(comm, world):
    matrix = np.array([[1, 0, 1], [0, 1, 3e-7]])
    result = solve(matrix, world, rcond=1e-6, basis="sparse", method="dense")
    options = Options(1e-6, basis="sparse", max_time=1000)
    for elapsed, entries in ((2000, 3), (0, 2)):
        drop_negligible_terms(result, from_object(matrix, comm), options, time.perf_counter() - elapsed)
        assert (result.status, result.basis_nnz) == ("certified", entries)
    assert result.notes == ["the time limit was reached, so negligible terms were not left out"]


@pytest.mark.parametrize("basis", ["orthonormal", "sparse"])
@pytest.mark.parametrize("is_saved", [False, True])
def test_a_stop_while_the_units_are_restored(world, monkeypatch, shared_path, basis, is_saved):
    matrix, vectors = mixed_units()
    verdicts, residual = [], SpanJudge.residual

    def stopped_after(count):
        def judged(judge, vectors):
            judge.monitor._stop_requested = len(verdicts) >= count
            verdicts.append(None)
            return residual(judge, vectors)

        verdicts.clear()
        monkeypatch.setattr(SpanJudge, "residual", judged)
        saving = {"checkpoint": shared_path / "saved", "checkpoint_every": 1e-9} if is_saved else {}
        result = solve(matrix, world, normalize=True, basis=basis, **saving)
        found = whole_sparse(result, world).toarray() if basis == "sparse" else whole_basis(result, world)
        lengths = lengths_of(matrix)[:, None]
        assert (
            la.subspace_angles(
                found * lengths / la.norm(found * lengths, axis=0),
                vectors * lengths / la.norm(vectors * lengths, axis=0),
            ).max()
            < 1e-8
        )
        return result

    early = stopped_after(0)
    assert (early.status, early.failure_probability) == ("stopped" if is_saved else "unconverged", None)
    late = stopped_after(1)
    assert (late.status, late.resumed) == ("certified", is_saved)
    assert any("were not left out" in note for note in late.notes) == (basis == "sparse")
