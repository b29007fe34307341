import mmap
import zlib
from contextlib import closing

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import with_singular_values

from distnull.linalg import blocks, qr
from distnull.linalg.basis import Basis
from distnull.linalg.complex import as_real, pair_up
from distnull.linalg.groups import ColumnGroups, Layout
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator, even_offsets

pytestmark = pytest.mark.collective


def own(comm, array):
    return np.array(np.array_split(array, comm.size)[comm.rank], order="F")


def whole(comm, local):
    return np.vstack(comm.allgather(local))


def spread(comm, matrix):
    return RowBlock.stack(comm, matrix if comm.rank == 0 else matrix[:0])


@pytest.mark.parametrize("columns", [1, 2, 5, 19])
def test_distributed_products_match_scipy(comm, columns):
    matrix = sp.random(50, 31, 0.1, "csr", random_state=1)
    rows = spread(comm, matrix).redistributed(even_offsets(50, comm.size))
    operator = SparseMatrix(rows, even_offsets(31, comm.size), threads=2)
    x, y = (np.random.default_rng(0).random((size, columns)) for size in (31, 50))
    assert np.allclose(whole(comm, operator.times(own(comm, x))), matrix @ x)
    assert np.allclose(whole(comm, operator.transposed_times(own(comm, y))), matrix.T @ y)


def test_rows_are_balanced_by_nonzeros(comm):
    rows = spread(comm, sp.csr_matrix(np.tri(120)))
    counts = comm.allgather(rows.redistributed(rows.balanced_offsets(comm.size)).local.nnz)
    assert sum(counts) == 120 * 121 // 2 and max(counts) - min(counts) <= 240


def test_random_blocks_do_not_depend_on_the_ranks(comm):
    alone = RandomBlocks(3, np.array([0, 4001]), 0).gaussian(Purpose.START, 3)
    shared = RandomBlocks(3, even_offsets(4001, comm.size), comm.rank).gaussian(Purpose.START, 3)
    assert np.allclose(whole(comm, shared), alone, rtol=1e-13, atol=1e-15)
    assert np.allclose(np.cov(alone.T), np.eye(3), atol=0.1) and np.mean(alone**4) == pytest.approx(
        3, abs=0.4
    )


def test_threads_draw_the_same_numbers():
    offsets = np.array([0, 7, 50_000, 50_001])
    one, three = (RandomBlocks(3, offsets, 1, threads).centred(Purpose.START, 10) for threads in (1, 3))
    assert np.array_equal(one, three) and np.allclose(np.cov(one.T), np.eye(10), atol=0.03)


@pytest.mark.parametrize(
    ("values", "floor", "rank"),
    [
        ([1, 2, 3], 0, 3),
        ([1, 1e-5, 1e-3], 0, 3),
        ([1, 1e-11, 1e-3], 1e-13, 3),
        ([1, 1e-9, 1], 1e-4, 2),
        ([0, 0], 0, 0),
    ],
)
def test_block_qr_reveals_the_rank(comm, values, floor, rank):
    matrix = with_singular_values(values, 40)
    block = own(comm, matrix)
    factor = qr.orthonormalize(comm, block, floor)
    q = whole(comm, block[:, : factor.rank])
    assert factor.rank == rank
    assert np.allclose(q.T @ q, np.eye(rank), atol=1e-13, rtol=0)
    assert np.allclose(q @ factor.r, matrix, atol=floor + 1e-14, rtol=0)


def test_tsqr_keeps_tiny_singular_values(comm):
    matrix = with_singular_values([1, 1e-6, 1e-12], 4)
    assert la.svdvals(qr.triangular_factor(comm, own(comm, matrix))) == pytest.approx(
        [1, 1e-6, 1e-12], 1e-3, 0
    )


def test_column_groups_hand_out_whole_columns_and_take_them_back(comm):
    groups, block = ColumnGroups(comm, comm.size), np.arange(7.0 * 21).reshape(7, 21)
    layout = Layout(even_offsets(7, comm.size), np.array([0, 7]))
    local = groups.scatter(own(comm, block), layout)
    assert np.array_equal(np.hstack(comm.allgather(local)), block)
    back = blocks.empty(*own(comm, block).shape)
    groups.gather(local, layout, back)
    assert np.array_equal(back, own(comm, block))


@pytest.mark.parametrize("message_bytes", [24, 2**30])
def test_column_groups_of_any_size_take_uneven_rows(comm, monkeypatch, message_bytes):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.setattr("distnull.parallel.mpi.MESSAGE_BYTES", message_bytes)
    block = np.arange(9.0 * 21).reshape(9, 21)
    for count in (count for count in range(2, comm.size + 1) if comm.size % count == 0):
        size = comm.size // count
        layout = Layout(np.array([0, *[4] * (comm.size - 1), 9]), even_offsets(9, size))
        groups, mine = ColumnGroups(comm, count), block[slice(*layout.world[comm.rank :][:2])]
        local = groups.scatter(mine, layout)
        parts = comm.allgather(local)
        assert np.array_equal(np.hstack([np.vstack(parts[g * size :][:size]) for g in range(count)]), block)
        back = blocks.empty(*mine.shape)
        groups.gather(local, layout, back)
        assert np.array_equal(back, mine)


def test_long_messages_go_in_pieces(comm, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.setattr("distnull.parallel.mpi.MESSAGE_BYTES", 24)
    received = comm.exchange([np.arange(10.0) + comm.rank] * comm.size)
    assert np.array_equal(received, np.arange(10.0) + np.arange(comm.size)[:, None])
    assert np.array_equal(comm.sum(np.arange(10.0)), comm.size * np.arange(10.0))
    assert comm.profile.counts["messages"] == comm.size - 1


@pytest.mark.parametrize("view_alive", [False, True])
def test_a_basis_keeps_its_vectors_as_it_grows(comm, view_alive):
    basis = Basis(comm, even_offsets(900, comm.size), lambda columns: None)
    basis.reserve(2)
    basis.count = 2
    basis.vectors[...] = [1, 2]
    view = basis.vectors if view_alive else None
    basis.reserve(500)
    assert np.all(basis.vectors == [1, 2]) and (view is None or np.all(view == [1, 2]))


@pytest.mark.parametrize("error", [SystemError, OSError, AttributeError])
def test_a_basis_grows_on_a_system_without_mremap(comm, monkeypatch, error):
    class Rigid(mmap.mmap):
        def resize(self, size):
            raise error

    monkeypatch.setattr(mmap, "mmap", Rigid)
    basis = Basis(comm, even_offsets(900, comm.size), lambda columns: None)
    for count in range(1, 40):
        basis.reserve(count)
        basis.count = count
        basis.vectors[:, -1] = count
    assert np.all(basis.vectors == np.arange(1, 40))


def shares_with_petsc(world):
    """A complex PETSc cannot work on real arrays."""
    return world is not None and not pytest.importorskip("distnull.linalg.petsc").IS_COMPLEX


def test_the_basis_is_a_dense_petsc_matrix(comm, world):
    if not shares_with_petsc(world):
        pytest.skip("runs under mpiexec, with a real PETSc")
    offsets = np.array([0] * comm.size + [11])  # all rows on the last rank
    basis = Basis(comm, offsets, lambda columns: None)
    basis.reserve(1)
    basis.reserve(3)
    basis.columns(0, 3)[...] = [1, 2, 3]
    assert basis.mat.getSize() == (11, 3) and np.array_equal(basis.mat.getOwnershipRanges(), offsets)
    column = basis.mat.getDenseColumnVec(1)
    assert column.sum() == 22
    column.scale(4)
    basis.mat.restoreDenseColumnVec(1)
    assert np.all(basis.columns(0, 3) == [1, 8, 3])


@pytest.mark.parametrize("density", [0, 0.01, 0.3])
@pytest.mark.parametrize("idle", [False, True])
def test_petsc_multiplies_in_the_memory_of_the_kernels(comm, world, density, idle):
    matrix = sp.random(50, 31, density, "csr", random_state=1)
    rows = spread(comm, matrix)
    rows = rows if idle else rows.redistributed(even_offsets(50, comm.size))
    offsets = np.array([0] * comm.size + [31]) if idle else even_offsets(31, comm.size)
    operator = SparseMatrix(rows, offsets)
    assert (operator.mat is None) == (world is None)
    factor = 3 if shares_with_petsc(world) else 1
    operator.rows.local.data *= factor
    x, y = (np.random.default_rng(0).random((size, 3)) for size in (31, 50))
    own_x, own_y = (v[at[comm.rank] : at[comm.rank + 1]] for v, at in ((x, offsets), (y, rows.offsets)))
    if world is not None:
        operator.forward = operator.backward = None
    assert np.allclose(whole(comm, operator.reference_times(own_x)), factor * matrix @ x)
    assert np.allclose(whole(comm, operator.reference_transposed_times(own_y)), factor * matrix.T @ y)


@pytest.mark.parametrize(("rows", "columns"), [(400, 5), (160, 150)])
def test_rotation_to_singular_vectors_matches_the_svd(comm, rows, columns):
    generator = np.random.default_rng(0)
    x, matrix = la.orth(generator.random((rows, columns))), generator.random((120, rows))
    local = own(comm, x)
    values = qr.rotate_to_singular_vectors(comm, local, own(comm, matrix @ x))
    expected = np.sort(np.pad(la.svdvals(matrix @ x), (0, max(0, columns - 120))))
    rotated = whole(comm, local)
    assert np.allclose(values, expected) and np.allclose(np.linalg.norm(matrix @ rotated, axis=0), expected)
    assert np.allclose(rotated.T @ rotated, np.eye(columns)) and np.allclose(rotated @ rotated.T, x @ x.T)


@pytest.mark.parametrize("count", [3, 80])
def test_real_vectors_pair_up_into_a_complex_basis(comm, count):
    generator = np.random.default_rng(0)
    space = la.orth(generator.random((90, count)) + 1j * generator.random((90, count)))
    local = own(comm, np.hstack([space, 1j * space]) @ la.orth(generator.random((2 * count,) * 2)))
    assert pair_up(comm, as_real(local)) == count
    paired = whole(comm, local[:, :count])
    assert np.allclose(paired @ paired.conj().T, space @ space.conj().T)


def test_ranks_adopt_the_first_ranks_arrays_when_they_differ(comm):
    (same,) = comm.agreed(np.arange(3.0))
    assert np.array_equal(same, np.arange(3.0)) and not comm.profile.counts["disagreements"]
    assert np.array_equal(comm.agreed(np.ones(2), np.full(2, comm.rank))[1], [0, 0])


def test_a_checksum_does_not_depend_on_the_ranks(comm):
    flags = np.arange(50) % 7 == 0
    assert comm.checksum(own(comm, flags)) == zlib.crc32(flags.data)


def test_image_norms_match_scipy_on_threads(comm):
    matrix = sp.random(900, 300, 0.1, "csr", random_state=1)
    rows = spread(comm, matrix).redistributed(even_offsets(900, comm.size))
    x = np.random.default_rng(0).random((300, 41))
    norms = SparseMatrix(rows, even_offsets(300, comm.size), threads=3).image_norms(own(comm, x))
    assert np.allclose(norms, np.linalg.norm(matrix @ x, axis=0), rtol=1e-13, atol=0)


@pytest.mark.parametrize("failing", [0, 1, 39])
def test_an_error_in_a_thread_reaches_the_caller(failing):
    with closing(Communicator()) as alone, pytest.raises(ZeroDivisionError):
        ColumnGroups(alone, threads=3).each(lambda item: 1 / (item - failing), range(40), threaded=True)


def test_a_basis_starts_anew_with_indicators(comm):
    basis = Basis(comm, even_offsets(900, comm.size), lambda columns: None)
    basis.reserve(5)
    basis.count = basis.orthonormal = 5
    basis.vectors[...] = 1
    groups = np.arange(*basis.offsets[comm.rank :][:2])[:, None] % 3 == np.arange(3)
    assert basis.set_indicators(sp.csc_array(1.0 * groups)) < 1e-15
    assert (basis.count, basis.orthonormal) == (3, 3) and np.allclose(basis.vectors, groups / 300**0.5)
    basis.vectors[:, 2] = 7
    basis.reserve(9)
    assert np.allclose(basis.vectors, groups * [300**-0.5, 300**-0.5, 0] + [0, 0, 7])


def test_a_basis_narrows_and_settles_in_its_own_memory(comm, monkeypatch):
    monkeypatch.setattr("distnull.linalg.basis._VALUES_AT_ONCE", 7)
    values = own(comm, np.random.default_rng(0).random((40, 9)))
    basis = Basis(comm, even_offsets(40, comm.size), lambda columns: None)
    basis.reserve(5)
    basis.columns(0, 5)[...], basis.count = values[:, :5], 5
    basis.narrow()
    basis.reserve(9)
    basis.columns(5, 9)[...], basis.count = values[:, 5:], 9
    assert basis.vectors.dtype == np.float32
    basis.settle()
    assert basis.vectors.dtype == np.float64 and np.array_equal(basis.vectors, values.astype(np.float32))


@pytest.mark.parametrize("smallest", [0.5, 1e-2, 1e-5])
def test_block_qr_in_single_precision(comm, smallest):
    block = with_singular_values([1, 0.7, smallest], 60).astype(np.float32)
    local = own(comm, block)
    factor = qr.orthonormalize(comm, local, 0)
    q = whole(comm, local)
    assert la.norm(q.T @ q - np.eye(3)) < 1e-5 and la.norm(q @ factor.r - block) < 1e-6


def test_a_part_that_all_vectors_share_is_projected_out_again_at_little_cost(comm):
    rng, n, width, count = np.random.default_rng(0), 1500, 64, 512
    vectors = rng.standard_normal((n, count))
    vectors[0] *= 200
    local, before = own(comm, vectors), comm.profile.counts["dense_flops"]
    qr.orthonormalize(comm, local[:, :width], 0)
    for start in range(0, count, width):
        qr.orthonormalize(comm, local[:, start : start + width], 0, local[:, :start])
    assert comm.profile.counts["dense_flops"] - before < 1.2 * 2 * len(local) * count**2
    q = whole(comm, local)
    assert la.norm(q.T @ q - np.eye(count), 2) < 3e-13
    assert la.norm(vectors - q @ (q.T @ vectors)) < 1e-12 * la.norm(vectors)


def test_projecting_again_makes_no_float64_copy_of_a_float32_basis(comm, monkeypatch):
    random, kinds = np.random.default_rng(0), []
    basis = np.linalg.qr(random.standard_normal((600, 100)))[0]
    block = random.standard_normal((600, 64)) + 30 * basis[:, :1] * random.standard_normal(64)
    basis, block = own(comm, basis.astype(np.float32)), own(comm, block.astype(np.float32))
    inner, times = blocks.inner, blocks.times

    def seen(x, y):
        if x is basis:
            kinds.append((y.dtype, y.shape[1] < 64))
        return x, y

    monkeypatch.setattr(blocks, "inner", lambda comm, x, y: inner(comm, *seen(x, y)))
    monkeypatch.setattr(blocks, "times", lambda x, y: times(*seen(x, y)))
    assert qr.orthonormalize(comm, block, 1e-3, basis).rank == 64
    assert kinds == [(np.float32, False), (np.float32, True), (np.float32, True)]
    both = np.hstack([basis, block]).astype(float)
    assert np.linalg.norm(comm.sum(both.T @ both) - np.eye(164), 2) < 1e-5
