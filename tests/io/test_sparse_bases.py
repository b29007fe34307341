"""Sparse bases, labels and dependencies are written from any number of ranks, and others can read them."""

import csv

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import lopsided, petsc_bytes, random_array, spread_basis_in

from distnull.errors import InputError
from distnull.io import tiles
from distnull.io.basis import load_basis_rows
from distnull.io.formats import matlab_output
from distnull.io.formats.names import BASIS_WRITERS
from distnull.io.write import write_basis, write_dependencies

pytestmark = pytest.mark.collective

FREE = [7, 0, 4]
NAMES = ["=1+1", "a,b", 'say "x"', "two\nlines", "-3", "Zoë 🧪", "#1", "'@x", "atp_c"]
IN_CSV = ["'=1+1", *NAMES[1:7], "''@x", "atp_c"]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 7)


def planted(is_complex):
    """A matrix with a zero column, and its basis with the identity in the rows FREE."""
    basis = random_array((9, 3), is_complex, density=0.7)
    basis[:, 2], basis[FREE] = 0, np.eye(3)
    matrix, others = np.zeros((8, 9), basis.dtype), np.setdiff1d(range(9), FREE)
    matrix[:, others] = random_array((8, 6), is_complex, seed=1)
    matrix[:, FREE] = -matrix[:, others] @ basis[others]
    return matrix, basis


def spread(basis, comm, convert=sp.csc_matrix):
    offsets = lopsided(len(basis), comm)
    return convert(basis[slice(*offsets[comm.rank : comm.rank + 2])]), offsets


def from_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def from_hdf5(path):
    with h5py.File(path) as file:
        group = file["V"]
        parts = tuple(group[name][:] for name in ("data", "indices", "indptr"))
        return sp.csr_matrix(parts, shape=tuple(group.attrs["shape"]))


OWN_READERS = {
    ".npz": sp.load_npz,
    ".mtx": scipy.io.mmread,
    ".mat": lambda path: scipy.io.loadmat(path)["V"],
    ".h5": from_hdf5,
}
BASES = {
    "real": planted(False)[1],
    "complex": planted(True)[1],
    "whole": np.round(9 * planted(False)[1]),
    "no vector": np.zeros((9, 0)),
}


@pytest.mark.parametrize("extension, large", [*((e, False) for e in BASIS_WRITERS), (".mat", True)])
@pytest.mark.parametrize("kind", BASES)
def test_a_sparse_basis_reads_back(comm, shared_path, monkeypatch, extension, large, kind):
    if large:
        monkeypatch.setattr(matlab_output, "LARGEST_V5_BYTES", 8)
    basis, path = BASES[kind], shared_path / f"basis{extension}"
    write_basis(path, *spread(basis, comm), comm, NAMES, FREE[: basis.shape[1]])
    offsets = 9 - lopsided(9, comm)[::-1]
    np.testing.assert_array_equal(spread_basis_in(path, comm, offsets), basis)
    if not basis.size:
        return
    loaded = load_basis_rows(path, comm, offsets)
    rows = loaded and loaded.rows
    assert (rows is None) == (extension in (".npy", ".csv"))
    if rows is not None:
        np.testing.assert_array_equal(rows.local.toarray(), basis[slice(*offsets[comm.rank : comm.rank + 2])])
    if extension == ".petsc":
        assert path.read_bytes() == petsc_bytes(basis, scalar=basis.dtype.newbyteorder(">"))
    elif extension in OWN_READERS and not large:
        theirs = OWN_READERS[extension](path)
        assert theirs.nnz == np.count_nonzero(basis)
        assert (theirs.dtype.kind == "i") == ((kind, extension) == ("whole", ".mtx"))
        np.testing.assert_array_equal(theirs.toarray(), basis)


@pytest.mark.parametrize("extension", BASIS_WRITERS)
def test_a_dense_basis_is_not_taken_for_a_sparse_one(comm, shared_path, extension):
    path = shared_path / f"basis{extension}"
    write_basis(path, *spread(BASES["real"], comm, np.asfortranarray), comm, NAMES)
    assert load_basis_rows(path, comm, lopsided(9, comm)) is None
    np.testing.assert_array_equal(spread_basis_in(path, comm, lopsided(9, comm)), BASES["real"])


@pytest.mark.parametrize("convert", [sp.csc_matrix, np.asfortranarray])
def test_labels_and_free_columns_are_written(comm, shared_path, monkeypatch, convert):
    def written(name):
        write_basis(shared_path / name, *spread(BASES["real"], comm, convert), comm, NAMES, FREE)
        return shared_path / name

    header, *lines = from_csv(written("basis.csv"))
    assert header == ["name", *(IN_CSV[row] for row in FREE)] and [line[0] for line in lines] == IN_CSV
    with h5py.File(written("basis.h5"), locking=False) as file:
        assert file["labels"].asstr()[:].tolist() == NAMES and file["free_columns"][:].tolist() == FREE
        assert file.attrs["distnull_format"] == 2
    variables = scipy.io.loadmat(written("basis.mat"), simplify_cells=True)
    assert variables["labels"].tolist() == NAMES and variables["free_columns"].tolist() == [8, 1, 5]
    monkeypatch.setattr(matlab_output, "LARGEST_V5_BYTES", 8)
    with h5py.File(written("large.mat"), locking=False) as file:
        assert [row.tobytes().decode("utf-16-le").rstrip() for row in file["labels"][:].T] == NAMES
        assert file["free_columns"][:].tolist() == [[8, 1, 5]]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("labels, cells", [(None, [*map(str, range(9))]), (NAMES, IN_CSV)])
def test_each_dependent_is_the_sum_of_its_lines(comm, shared_path, is_complex, left, labels, cells):
    posed, basis = planted(is_complex)
    # With --left, the user's matrix is the conjugate transpose of the one that was solved.
    vectors = dict(zip(cells, posed.conj().T if left else posed.T, strict=True))
    path = shared_path / "dependencies.csv"
    write_dependencies(path, *spread(basis, comm), FREE, comm, labels, left=left)
    header, *lines = from_csv(path)
    assert header == ["dependent", "term", "coefficient"] and lines.pop() == [
        cells[4],
        "",
        "(0+0j)" if is_complex else "0",
    ]
    dependents = [cells[7], cells[0]]
    assert [*dict.fromkeys(line[0] for line in lines)] == dependents
    assert not {line[1] for line in lines} & {cells[row] for row in FREE}
    for name in dependents:
        total = sum(complex(factor) * vectors[term] for dependent, term, factor in lines if dependent == name)
        np.testing.assert_allclose(total, vectors[name], atol=1e-13)


def test_what_does_not_fit_together_is_refused(comm, shared_path):
    local, offsets = spread(BASES["real"], comm)
    with pytest.raises(InputError, match="identity in its free columns"):
        write_dependencies(shared_path / "a.csv", local, offsets, FREE[::-1], comm)
    with pytest.raises(InputError, match="8 labels for the basis's 9 rows"):
        write_basis(shared_path / "a.csv", local, offsets, comm, NAMES[1:])
    write_basis(shared_path / "a.npz", local, offsets, comm)
    with pytest.raises(InputError, match="has 9 rows.* length 8"):
        load_basis_rows(shared_path / "a.npz", comm, lopsided(8, comm))
    assert [path.name for path in shared_path.iterdir()] == ["a.npz"]


@pytest.mark.parametrize("extension", [".npy", ".csv"])
def test_zeros_that_would_fill_the_disk_are_refused(comm, shared_path, extension):
    local = sp.csr_matrix((2**20, 2**31 - 1))
    with pytest.raises(InputError, match="GB are free; this format holds every zero, so write .npz"):
        write_basis(shared_path / f"basis{extension}", local, comm.offsets(2**20), comm)
