"""The compiled kernels, for every instruction set that this CPU runs, against SciPy."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from distnull import gallery
from distnull.kernels import library, panels
from distnull.kernels.cholesky import Supernodes, column_counts, incomplete_cholesky
from distnull.kernels.csr import Csr, CsrView

KINDS = st.sampled_from([(16, np.float32), (8, np.float64), (1, np.float64)])
SIZES = st.integers(1, 30)


@pytest.fixture(scope="module", autouse=True, params=library.supported_instruction_sets())
def instruction_set(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "instruction_set", lambda: request.param)
        yield


def random_panel(rows, kind, seed):
    panel = panels.empty(rows, *kind)
    panel[...] = np.random.default_rng(seed).standard_normal(panel.shape)
    return panel


def assert_close(panel, expected):
    assert np.abs(panel - expected).max() <= 200 * np.finfo(panel.dtype).eps * max(1, np.abs(expected).max())


@given(SIZES, SIZES, KINDS, st.integers(0, 99))
def test_products(m, n, kind, seed):
    matrix = sp.random(m, n, 0.3, "csr", random_state=seed)
    kernel, x, y = Csr(matrix, single=True), random_panel(n, kind, 1), random_panel(m, kind, 2)
    for product, source, expected in [
        (kernel.forward, x, matrix @ x),
        (kernel.backward, y, matrix.T @ y),
        (kernel.normal, x, matrix.T @ (matrix @ x)),
    ]:
        out = random_panel(len(expected), kind, 3)
        product(source, out)
        assert_close(out, expected)


@given(SIZES, SIZES, KINDS)
def test_a_sweep_is_the_product_of_its_projections(m, n, kind):
    dense = np.random.default_rng(m).standard_normal((m, n))
    weights = 1 / np.sum(dense**2, axis=1)
    x, out = random_panel(n, kind, 1), random_panel(n, kind, 2)
    swept, dual = x.astype(float), panels.zeros_like(x, m)
    for row in [*range(m), *reversed(range(m))]:
        swept -= weights[row] * np.outer(dense[row], dense[row] @ swept)
    Csr(sp.csr_array(dense), single=True).sweep(weights.astype(kind[1]), x, out, dual)
    assert_close(out, x - swept)
    assert_close(out, dense.T @ dual)


@given(SIZES, KINDS)
def test_triangular_solves(n, kind):
    upper = np.triu(np.random.default_rng(n).random((n, n))) + n * np.eye(n)
    kernel = Csr.triangular(sp.csr_array(upper), single=True)
    for solve, matrix in [(kernel.solve_upper, upper), (kernel.solve_lower, upper.T)]:
        x = random_panel(n, kind, 1)
        expected = la.solve(matrix, x.astype(float))
        solve(x)
        assert_close(x, expected)


@given(SIZES, st.integers(1, 8))
def test_packing_scales_and_pads(rows, columns):
    block, scale = (
        np.asfortranarray(np.random.default_rng(0).random((rows, columns))),
        np.arange(1.0, rows + 1),
    )
    panel, back = panels.pack(block, scale), np.empty_like(block)
    panels.unpack(panel, back, 1 / scale)
    assert np.array_equal(panel[:, :columns], scale[:, None] * block) and not panel[:, columns:].any()
    assert np.allclose(back, block)


@given(SIZES, st.sampled_from([[1], [8], [8, 1], [8, 8]]))
def test_halves_go_to_single_precision_and_back(rows, widths):
    halves = [random_panel(rows, (width, np.float64), seed) for seed, width in enumerate(widths)]
    whole, panel = np.hstack(halves), panels.narrowed(halves)
    assert np.array_equal(panel, np.pad(whole, [(0, 0), (0, 16 - sum(widths))]).astype(np.float32))
    panels.subtract_from(halves, panel)
    assert np.array_equal(np.hstack(halves), whole - whole.astype(np.float32))
    panels.subtract_from(halves[:1], panels.copy(halves[0]))
    assert not halves[0].any()


def test_incomplete_cholesky_is_complete_when_nothing_is_dropped():
    matrix = gallery.graph(80, 3)
    compensated = (matrix + 0.1 * sp.diags(matrix.diagonal())).toarray()
    exact, dropped = (incomplete_cholesky(matrix, tolerance, 0.1) for tolerance in (0.0, 1e-2))
    assert np.allclose(exact.toarray(), la.cholesky(compensated))
    assert (
        dropped.nnz < exact.nnz and np.abs(dropped.T @ dropped - compensated).max() < 0.05 * compensated.max()
    )
    assert np.array_equal(column_counts(matrix, np.arange(80)), np.diff(exact.indptr))


@given(st.integers(0, 30), SIZES, KINDS, st.sampled_from([0, 0.1, 0.5]))
def test_products_on_arrays_without_padding(m, n, kind, density):
    rng = np.random.default_rng(m)
    dense = rng.random((m, n)) * (rng.random((m, n)) < density)
    view, x, y = CsrView(sp.csr_array(dense), single=True), random_panel(n, kind, 1), random_panel(m, kind, 2)
    assert_close(view.image_squares(x), np.sum((dense @ x) ** 2, axis=0))
    view.forward(x, y)
    expected = dense.T @ (dense @ x)
    view.backward(y, x)
    assert_close(x, expected)


@given(SIZES, KINDS)
def test_vector_operations(rows, kind):
    x, y, z, w = (random_panel(rows, kind, seed) for seed in range(4))
    assert_close(panels.dots(x, y), np.sum(x * y, axis=0))
    expected = 1.5 * (x + 0.25 * (y - z)) - 0.5 * w
    panels.chebyshev_step(1.5, 0.25, x, y, z, w)
    assert_close(w, expected)
    expected = z[0] * x + 2 * y
    panels.combine(z[0], x, 2, y)
    assert_close(y, expected)
    where = np.random.default_rng(rows).integers(rows, size=rows, dtype=np.int32)
    np.add.at(expected, where, x)
    panels.add_rows(where, x, y)
    assert_close(y, expected)


@given(st.lists(st.integers(1, 19), min_size=1, max_size=4), st.sampled_from([1, 8]))
def test_supernodal_solves(widths, width):
    columns, n = np.cumsum([0, *widths]), sum(widths)
    lower = np.tril(np.random.default_rng(n).random((n, n))) + n * np.eye(n)
    rows = [np.arange(first, n) for first in columns[:-1]]
    values = [lower[first:, first:stop].ravel("F") for first, stop in pairwise(columns)]
    starts = (np.cumsum([0, *map(len, parts)]) for parts in (rows, values))
    factor = Supernodes(columns, *starts, np.concatenate(rows), np.concatenate(values))
    for solve, matrix in [(factor.solve_lower, lower), (factor.solve_upper, lower.T)]:
        x = random_panel(n, (width, np.float64), 1)
        expected = la.solve(matrix, x)
        solve(x)
        assert_close(x, expected)
