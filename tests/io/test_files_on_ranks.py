"""Files are read and written alike on any number of ranks, and a fault stops them all."""

import gzip
import os
import pickle
import resource

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import lopsided, spread_basis_in
from support import expected_rows

import distnull
from distnull.errors import InputError
from distnull.io import tiles
from distnull.io.formats import matlab_output, matrix_market, petsc
from distnull.io.formats.names import BASIS_WRITERS, MATRIX_WRITERS
from distnull.io.formats.plain import read as plain
from distnull.io.input import contents
from distnull.io.input.source import open_source
from distnull.io.output import file as output
from distnull.io.read import load_matrix
from distnull.io.text import decoding
from distnull.io.text.dialect import Dialect
from distnull.io.write import check_destination, write_basis, write_matrix
from distnull.parallel.comm import Communicator

pytestmark = pytest.mark.collective

RNG = np.random.default_rng(0)
MATRIX = RNG.integers(1, 99, (40, 40)) * (RNG.random((40, 40)) < 0.3)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 7)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 200)


def whole(loaded):
    return loaded.matrix.fetch(0, loaded.matrix.shape[0])


@pytest.mark.parametrize("extension", MATRIX_WRITERS)
@pytest.mark.parametrize("compressed", [False, True])
def test_a_matrix_is_read_on_all_ranks(comm, shared_path, small_pieces, extension, compressed):
    path = shared_path / f"matrix{extension}"
    comm.on_root(lambda: write_matrix(path, sp.csr_matrix(MATRIX)))
    if compressed:
        comm.on_root(lambda: path.write_bytes(gzip.compress(path.read_bytes())))
    np.testing.assert_array_equal(whole(load_matrix(path, comm)).toarray(), MATRIX)
    np.testing.assert_array_equal(spread_basis_in(path, comm, lopsided(40, comm)), MATRIX)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_hermitian_matrix_is_mirrored_across_ranks(comm, shared_path, small_pieces, as_array, encoding):
    path, matrix = shared_path / "a.mtx", (1 + 2j) * MATRIX + (1 - 2j) * MATRIX.T

    def save():
        scipy.io.mmwrite(path, matrix if as_array else sp.coo_matrix(matrix), symmetry="hermitian")
        path.write_text(path.read_text(), encoding)

    comm.on_root(save)
    np.testing.assert_array_equal(whole(load_matrix(path, comm)).toarray(), matrix)


@pytest.mark.parametrize("extension, reader", [(".mtx", matrix_market), (".petsc", petsc)])
def test_each_rank_reads_only_a_slice(comm, shared_path, extension, reader):
    path = shared_path / f"matrix{extension}"
    comm.on_root(lambda: write_matrix(path, sp.csr_matrix(MATRIX)))
    mine = reader.read(open_source(path, None), contents.Request(rank=comm.rank, ranks=comm.size))
    mine = mine(comm) if callable(mine) else mine
    assert len(mine.values) == pytest.approx(np.count_nonzero(MATRIX) / comm.size, rel=0.2)


@pytest.mark.parametrize("top", ["", "40 40 {count}\n"])
def test_plain_triplets_are_read_whole(comm, shared_path, top):
    path, places = shared_path / "triplets", np.argwhere(MATRIX)
    lines = "".join(f"{i + 1} {j + 1} {MATRIX[i, j]}\n" for i, j in places)
    comm.on_root(lambda: path.write_text(top.format(count=len(places)) + lines))
    np.testing.assert_array_equal(whole(load_matrix(path, comm)).toarray(), MATRIX)


def test_vertex_ids_and_notes_reach_all_ranks(comm, shared_path):
    path = shared_path / "graph"
    comm.on_root(lambda: path.write_text("source,target\nb,a\n"))
    loaded = load_matrix(path, comm, laplacian=True)
    assert loaded.vertex_ids.tolist() == ["b", "a"] and "line 1" in loaded.notes[0]
    assert whole(loaded).toarray().tolist() == [[0, 1], [0, 0]]


EDGES = "".join(f"{7 * i - 20} {j * j} {MATRIX[i, j] % 3 + 1}\n" for i, j in np.argwhere(MATRIX))


@pytest.mark.parametrize(
    "content",
    [
        "# Nodes: 1 Edges: 9\n" + EDGES + EDGES.replace(" 1\n", " 5\n"),
        "weight to from\n" + EDGES,
        EDGES + "a 1 1\n",
        EDGES + "0.5 1 1\n",
        "% bip\n" + EDGES,
        "5 2\n1 2\n2 3\n",
        "5 5 2\n1 2\n2 3\n",
        "0 1 0\n1 0 2\n0 2 0\n",
        "1 2\n",
        "from to year\n" + EDGES,
        EDGES.replace("\n", " 99\n"),
        EDGES.replace(" ", "\t") + "1\t2\t1.200\n",
        "1\t2\t1,200\n" + EDGES.replace(" ", "\t") + "1\t2\t0,5\n",
        "from,to\n#a,#b\n1,2\n",
    ],
    ids=range(14),
)
@pytest.mark.parametrize("flags", [{}, {"header": "yes"}, {"header": "no", "columns": "1,0"}], ids=str)
def test_an_edge_list_reads_as_in_one_process(comm, shared_path, small_pieces, content, flags):
    path = shared_path / "graph"
    comm.on_root(lambda: path.write_text(content))

    def load(ranks):
        try:
            loaded = load_matrix(path, ranks, laplacian=True, dialect=Dialect(**flags))
        except InputError as error:
            assert flags
            return str(error)
        return (
            loaded.row_names,
            loaded.notes,
            comm.broadcast(loaded.warnings),
            whole(loaded).toarray().tolist(),
        )

    assert load(comm) == load(Communicator())


@pytest.mark.parametrize("last, count", [("0,5", 0), ("7", 1)])
def test_a_comma_in_matrix_market_is_judged_by_the_whole_file(comm, shared_path, last, count):
    path, banner = shared_path / "matrix", "%%MatrixMarket matrix coordinate real general\n2 2 21\n"
    comm.on_root(lambda: path.write_text(banner + "1 1 1,200\n" * 20 + f"2 2 {last}\n"))
    assert len(load_matrix(path, comm).warnings) == count


def test_a_rank_holds_a_share_of_the_edges_and_few_bytes_a_vertex(comm, shared_path):
    path, size = shared_path / "graph", 3000
    for name, bytes_each in ("{}", 0), ("{}0", 4), ("v{:05}", 8):
        lines = (f"{name.format(i)} {name.format((i + 1) % size)}\n" for i in range(size))
        comm.on_root(lambda: path.write_text("".join(lines)))  # noqa: B023
        names = load_matrix(path, comm, laplacian=True).column_names
        assert [int(text.lstrip("v")) for text in names] == [
            int(name.format(i).lstrip("v")) for i in range(size)
        ]
        assert len(pickle.dumps(names)) < 400 + bytes_each * size
        if comm.size > 1 and name[0] != "v":
            request = contents.Request(laplacian=True, rank=comm.rank, ranks=comm.size)
            assert len(plain.read(open_source(path, None), request)(comm).values) == size // comm.size


def test_a_rank_reads_only_its_own_row_lengths(comm, shared_path, monkeypatch):
    path, counts, read_items = shared_path / "a.petsc", [], petsc.read_items
    comm.on_root(lambda: write_matrix(path, sp.identity(600)))
    monkeypatch.setattr(
        petsc, "read_items", lambda *call: counts.append(call[4] - call[3]) or read_items(*call)
    )
    load_matrix(path, comm)
    assert counts == [600 // comm.size] * 3


def test_a_petsc_header_holds_the_largest_count_that_fits(comm, shared_path, monkeypatch):
    monkeypatch.setattr(petsc, "LARGEST_32_BIT_COUNT", 100)
    path = shared_path / "a.petsc"
    comm.on_root(lambda: write_matrix(path, sp.csr_matrix(MATRIX)))
    assert np.fromfile(path, ">i4", 4).tolist() == [1211216, 40, 40, 100]
    np.testing.assert_array_equal(whole(load_matrix(path, comm)).toarray(), MATRIX)


@pytest.mark.parametrize("extension", [".npy", ".csv", ".h5", ".mat", ".mtx", ".petsc"])
@pytest.mark.parametrize(
    "place, all_write", [("one host", True), ("lustre", True), ("nfs4", False), ("not shared", False)]
)
def test_the_ranks_share_the_writing_where_that_is_safe(
    comm, shared_path, tmp_path, monkeypatch, extension, place, all_write
):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 200)
    path, sizes, pwrite = shared_path / f"basis{extension}", [0], os.pwrite
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda *call: sizes.append(len(call[1])) or pwrite(*call))
        if place == "not shared" and comm.rank:
            patch.setattr(output, "_opened", lambda _: open(tmp_path / "missing", "rb"))  # noqa: SIM115
        elif place in ("lustre", "nfs4"):
            mounts = tmp_path / f"mounts{comm.rank}"
            mounts.write_text(f"disk / ext4 rw 0 0\nserver {shared_path.resolve()} {place} rw 0 0\n")
            patch.setattr(output, "MOUNTS", mounts)
            patch.setattr(output.socket, "gethostname", lambda: f"host{comm.rank}")
        offsets = lopsided(40, comm)
        write_basis(path, MATRIX[slice(*offsets[comm.rank : comm.rank + 2])] / 7, offsets, comm)
    share = sum(sizes) / comm.sum(sum(sizes))
    assert share == (pytest.approx(1 / comm.size, rel=0.3) if all_write else comm.rank == 0)
    np.testing.assert_array_equal(spread_basis_in(path, comm, offsets), MATRIX / 7)


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="long double is float64 here")
@pytest.mark.parametrize(
    "diagonal, refused",
    [
        (["1e-400"] * 3, "row 1, column 1, of size 1e-400"),
        (["1", "1", "-1e-400"], "row 3, column 3, of size 1e-400"),
        (["1", "1", "1e400"], "row 3, column 3, of size 1e.400"),
        (["1e-320"] * 3, "row 1, column 1"),
        (["1", "0", "1e-320"], None),
    ],
)
def test_long_doubles_must_fit_float64(comm, shared_path, diagonal, refused):
    matrix, path = np.diag(np.array([np.longdouble(text) for text in diagonal])), shared_path / "a.npy"
    comm.on_root(lambda: np.save(path, matrix))
    if refused:
        with pytest.raises(InputError, match=f"{refused}.* outside float64's range; scale"):
            load_matrix(path, comm)
    else:
        np.testing.assert_array_equal(whole(load_matrix(path, comm)).toarray(), matrix.astype(float))


@pytest.mark.parametrize(
    "content, largest",
    [("0 0\n0 0e-400\n", 0), ("0.5 1e-400\n", 0.5), ("% 1e-400\n0 0\n", 0), (f"0 {1e-310:.17e}\n", 1e-310)],
)
def test_underflow_that_is_only_rounding_is_accepted(comm, shared_path, content, largest):
    comm.on_root(lambda: (shared_path / "a").write_text(content))
    assert whole(load_matrix(shared_path / "a", comm, format="dense")).max() == largest


@pytest.mark.parametrize(
    "content, message",
    [
        (BANNER + "9 9 31\n" + "1 1 1\n" * 30 + "1 x 1\n", "line 33: 'x' is not a number"),
        (BANNER + "9 9 31\n" + "1 1 1\n" * 30 + "1 10 1\n", "line 33: column index 10"),
        (BANNER + "9 9 31\n" + "1 1 1\n" * 30, "declares 31 entries, and 30 follow"),
        (BANNER + "9 9 2\n" + "9 9 1e308\n" * 2, "row 9, column 9 is inf"),
        (BANNER.replace("general", "symmetric") + "9 9 2\n9 8 1\n8 9 2\n", "row 8, column 9 breaks"),
        (BANNER + "9 9 2\n1 1 0\n9 9 -1e-400\n", "line 4: '1e-400' is too small for float64"),
        ("a;b\n1,5D-999;0\n", "line 2: .* is too small"),
        ("1e-320 1.0001e-320\n", "line 1: '1e-320' is too small"),
        (f"0 0.{'0' * 400}1\n", "line 1: .* is too small"),
        ("0 1e-400j\n", "line 1: '1e-400' is too small"),
        ("2 2 M\n1 1 1\n", "cut short"),
        ("", "empty"),
    ],
    ids=range(12),
)
def test_a_bad_matrix_is_refused_on_all_ranks(comm, shared_path, content, message):
    path = shared_path / "bad"
    comm.on_root(lambda: path.write_text(content))
    with pytest.raises(InputError, match=f"bad: .*{message}"):
        load_matrix(path, comm)


@pytest.mark.parametrize("extension, large", [*((e, False) for e in BASIS_WRITERS), (".mat", True)])
@pytest.mark.parametrize("shape, unit", [((11, 3), 1), ((2, 2), 1j), ((5, 0), 1)])
def test_a_basis_is_written_as_by_one_process(
    comm, shared_path, small_pieces, monkeypatch, extension, large, shape, unit
):
    if large:
        monkeypatch.setattr(matlab_output, "LARGEST_V5_BYTES", 8)
    basis = unit * np.random.default_rng(1).standard_normal(shape)
    path, offsets = shared_path / f"basis{extension}", lopsided(shape[0], comm)
    write_basis(path, np.asfortranarray(basis[slice(*offsets[comm.rank : comm.rank + 2])]), offsets, comm)
    np.testing.assert_array_equal(spread_basis_in(path, Communicator(), offsets[[0, -1]]), basis)
    np.testing.assert_array_equal(spread_basis_in(path, comm, shape[0] - offsets[::-1]), basis)


def test_a_fault_in_the_last_rank_s_rows_of_a_basis_is_raised_on_all(comm, shared_path):
    path = shared_path / "basis.npy"
    comm.on_root(lambda: np.save(path, [1, 2, 3, np.nan]))
    with pytest.raises(InputError, match="row 4, column 1 is nan"):
        spread_basis_in(path, comm, lopsided(4, comm))


@pytest.mark.parametrize("extension", BASIS_WRITERS)
def test_a_failed_write_is_raised_on_all_ranks(comm, shared_path, monkeypatch, extension):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 2000)
    path, limits = shared_path / f"basis{extension}", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30000, limits[1]))
    try:
        with pytest.raises(InputError, match="file too large"):
            write_basis(path, np.ones((4000, 3), order="F"), comm.offsets(4000), comm)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert comm.on_root(lambda: os.listdir(shared_path)) == []
    with pytest.raises(InputError, match="does not exist"):
        check_destination(shared_path / "missing" / path.name, comm)


@pytest.mark.parametrize("row", expected_rows("formats") + expected_rows("matrices"))
def test_a_sample_reads_as_in_one_process(comm, row):
    if comm.size == 1:
        pytest.skip("compares several ranks with one")
    options = row["options"]
    variable = options[options.index("--variable") + 1] if "--variable" in options else None
    keywords = {"variable": variable, "laplacian": "--laplacian" in options}
    together, alone = (load_matrix(row["path"], ranks, **keywords) for ranks in (comm, Communicator()))
    assert together.matrix.shape == (row["rows"], row["cols"]) and together.notes == alone.notes
    assert (whole(together) != whole(alone)).nnz == 0


def test_names_travel_from_read_matrix_to_the_result(comm, world, shared_path):
    path = shared_path / "budget.csv"
    lines = ["Budget", "month,rent,food,both", "Jan,700,310,1010", "Feb,700,280,980"]
    comm.on_root(lambda: path.write_text("\n".join(lines)))
    matrix = distnull.read_matrix(path, world)
    assert distnull.null_space(matrix).labels == ["rent", "food", "both"]
    assert distnull.null_space(matrix, left=True).labels == ["Jan", "Feb"]
