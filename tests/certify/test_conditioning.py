"""``verify`` against exact rational arithmetic, on bases that are far from orthonormal."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import distnull
from distnull.certify.conditioning import SplitProduct
from distnull.linalg.double_double import two_product

pytestmark = pytest.mark.filterwarnings("ignore::distnull.UncertifiedWarning")

FORMS = [np.asarray, sp.csc_array]
DIFFERENCES = np.diff(np.eye(7), 4, axis=0)
HAS_LONG_DOUBLES = np.finfo(np.longdouble).nmant > 52


def exact(values):
    """As fractions, and in real form if complex."""
    if np.iscomplexobj(values):
        return np.block([[exact(values.real), -exact(values.imag)], [exact(values.imag), exact(values.real)]])
    ratio = Fraction if values.dtype.kind in "iu" else lambda value: Fraction(*value.as_integer_ratio())
    return np.array([[ratio(value) for value in row] for row in values.tolist()], object)


def is_definite(form):
    while len(form):
        if form[0, 0] <= 0:
            return False
        form = form[1:, 1:] - np.outer(form[1:, 0], form[0, 1:]) / form[0, 0]
    return True


def is_null(matrix, basis, threshold):
    """Whether the vectors are independent, and ‖Ax‖ < threshold·‖x‖ throughout their span."""
    vectors = exact(basis)
    images = exact(matrix.astype(complex if np.iscomplexobj(basis) else float)) @ vectors
    return is_definite(Fraction(threshold) ** 2 * (vectors.T @ vectors) - images.T @ images)


def drawn(seed):
    """A whole matrix, and a basis that is mixed, moved to about the threshold or rounded, and scaled."""
    rng = np.random.default_rng(seed)
    rank, nullity, is_complex = rng.integers(1, 5), rng.integers(2, 4), seed % 3 == 0

    def whole(*shape):
        return rng.integers(-3, 4, shape) + (1j * rng.integers(-3, 4, shape) if is_complex else 0.0)

    terms = whole(rank, nullity)
    matrix = np.hstack([np.eye(rank), -terms])
    mixing = np.eye(nullity) + np.triu(whole(nullity, nullity), 1) * 2.0 ** rng.integers(0, 22)
    basis = np.vstack([terms, np.eye(nullity)]) @ mixing
    rcond = rng.choice([np.finfo(float).eps * len(basis), 1e-13, 1e-8])
    kind = rng.choice(["exact", "moved", "moved", "rounded", "long"])
    if kind == "moved":
        shortest = 1 / la.norm(la.inv(mixing), 2)
        basis = basis + rcond * shortest * 10 ** rng.uniform(-1, 1.5) * rng.standard_normal(basis.shape)
    elif kind == "rounded":
        basis = basis * rng.uniform(1, 2, nullity)
    elif kind == "long":
        basis = basis * (1 + np.longdouble(2) ** -55 * rng.uniform(-1, 1, basis.shape).astype(np.longdouble))
    return matrix, basis * 2.0 ** rng.choice([0, 0, -600, 700], nullity), rcond, kind


def judged(seed, world):
    """The status, once it and the message have been held against the truth."""
    matrix, basis, rcond, kind = drawn(seed)
    is_free = seed % 5 == 0
    given = aslinearoperator(matrix) if is_free else matrix
    result = distnull.verify(given, FORMS[seed % 2](basis), rcond, comm=world)
    threshold = rcond * la.norm(matrix, 2)
    if result.status == "certified":
        assert is_null(matrix, basis, threshold), seed
    elif "not provably" in result.message:
        assert kind == "long" or not is_null(matrix, basis, threshold / 4), seed
    else:
        assert "above the threshold" in result.message and not is_null(matrix, basis, threshold), seed
    return result.status


@pytest.mark.collective
def test_every_claim_holds_in_exact_arithmetic(world):
    statuses = [judged(seed, world) for seed in range(60 if world is None else 20)]
    assert set(statuses) == {"certified", "unconverged"}


@pytest.mark.parametrize("levels", range(4))
def test_the_split_product_is_within_its_bound(levels):
    rng = np.random.default_rng(levels)
    high, low = two_product(*rng.standard_normal((2, 9, 5)))
    factor = np.triu(rng.standard_normal((5, 5))) * 10.0 ** rng.integers(-3, 4, (5, 5))
    product, bound = SplitProduct(factor, 25, levels).of(high, low)
    error = exact(product.high) + exact(product.low) - (exact(high) + exact(low)) @ exact(factor)
    assert 0 < np.sum(error**2) <= Fraction(bound) ** 2
    assert bound < la.norm(high) * la.norm(factor) * max(1e-14 * 2.0 ** (-24 * levels), 1e-30)


@pytest.mark.collective
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", [100, 200_000])
def test_an_exact_ill_conditioned_basis_is_certified(world, form, start):
    powers = np.vander(np.arange(start, start + 7), 4)
    units = 3.0 ** np.arange(7)
    for matrix, basis, options in (
        (DIFFERENCES, powers, {}),
        (aslinearoperator(DIFFERENCES), 1j * powers, {}),
        (DIFFERENCES * units, np.vander(np.arange(100, 107), 4) * units[::-1, None], {"normalize": True}),
    ):
        assert distnull.verify(matrix, form(basis), comm=world, **options).status == "certified"
        spoiled = basis + np.eye(7, 4) * (1j if np.iscomplexobj(basis) else 1)
        assert "above" in distnull.verify(matrix, form(spoiled), comm=world, **options).message


@pytest.mark.collective
@pytest.mark.parametrize("form", ["dense", "sparse", "npy", "npz", "csv", "mtx"])
def test_digits_that_float64_drops_are_counted(comm, world, shared_path, form):
    """Rounded, both vectors are null. As they are given, their difference is far from it."""
    large = 2**60
    given = np.array([[large, large], [large, large + 1], [0, 2**20]])
    matrix = np.array([[1.0, -1.0, 0.0]])
    assert is_null(matrix, given.astype(float), 1e-20) and not is_null(matrix, given, 1e-7)
    dense = "%%MatrixMarket matrix array real general\n3 2\n" + "\n".join(map(str, given.ravel("F"))) + "\n"
    writers = {
        "npy": np.save,
        "npz": lambda path, basis: sp.save_npz(path, sp.csc_matrix(basis)),
        "csv": lambda path, basis: np.savetxt(path, basis, "%d", ","),
        "mtx": lambda path, _: path.write_text(dense),
    }
    for basis in [given, given.astype(np.longdouble)][: 1 + HAS_LONG_DOUBLES]:
        if form in writers:
            path = shared_path / f"V.{form}"
            comm.on_root(lambda: writers[form](path, basis))  # noqa: B023
        stored = path if form in writers else FORMS[form == "sparse"](basis)
        assert "not provably" in distnull.verify(matrix, stored, comm=world).message
        assert distnull.verify(matrix, stored, 1e-2, comm=world).status == "certified"


@pytest.mark.collective
@pytest.mark.parametrize("form", FORMS)
def test_the_zero_operator(world, form):
    zero = aslinearoperator(np.zeros((2, 3)))
    result = distnull.verify(zero, form(np.tri(3)), comm=world)
    assert (result.status, result.nullity_bounds) == ("certified", (3, 3))
    assert "incomplete" in distnull.verify(zero, form(np.tri(3, 2)), comm=world).message
    assert "dependent" in distnull.verify(zero, form(np.ones((3, 3))), comm=world).message
