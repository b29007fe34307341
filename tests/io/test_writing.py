"""What is written is read back by its ecosystem's own reader, and never harms an older file."""

import csv
import errno
import glob
import os
import resource
import tracemalloc
from contextlib import contextmanager, nullcontext
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import basis_in, dense, petsc_bytes, random_array, saved
from support import HAVE_MPI, run_python

from distnull.errors import InputError
from distnull.io import tiles
from distnull.io.atomic import replacing, temporary_pattern
from distnull.io.basis import load_basis
from distnull.io.formats import matlab_output, petsc
from distnull.io.formats.names import BASIS_WRITERS, MATRIX_WRITERS
from distnull.io.plot import write_plot
from distnull.io.text import decoding
from distnull.io.write import check_destination, write_basis, write_components, write_matrix
from distnull.linalg.petsc_types import petsc_types
from distnull.parallel.comm import Communicator


def write(path, basis):
    write_basis(path, basis, np.array([0, len(basis)]), Communicator())
    return path


def read_hdf5(path):
    with h5py.File(path) as file:
        assert file.attrs["distnull_format"] == 1
        return file["V"][:]


OWN_READERS = {
    ".npy": np.load,
    ".npz": lambda path: sp.load_npz(path).toarray(),
    ".h5": read_hdf5,
    ".mat": lambda path: scipy.io.loadmat(path)["V"],
    ".mtx": scipy.io.mmread,
}


@pytest.mark.parametrize("extension", BASIS_WRITERS)
@pytest.mark.parametrize("shape", [(11, 3), (3, 3), (1, 1), (5, 0), (0, 0)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_basis_reads_back_bit_for_bit(tmp_path, monkeypatch, extension, shape, is_complex):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 7)
    basis = random_array(shape, is_complex)
    path = write(tmp_path / f"basis{extension}", basis)
    np.testing.assert_array_equal(basis_in(path, shape[0]), basis)
    if extension == ".csv":
        lines = [*csv.reader(path.read_text().splitlines())][1:]
        assert [[complex(cell) for cell in line[1:]] for line in lines] == basis.tolist()
    elif extension == ".petsc":
        assert path.read_bytes() == petsc_bytes(basis, scalar=basis.dtype.newbyteorder(">"))
    elif shape[0] or extension != ".mtx":  # SciPy's reader divides by the number of rows.
        np.testing.assert_array_equal(OWN_READERS[extension](path), basis, strict=shape[1] > 0)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("is_complex", [False, True])
def test_what_outgrows_matlab_5_is_written_as_7_3(tmp_path, monkeypatch, is_complex):
    monkeypatch.setattr(matlab_output, "LARGEST_V5_BYTES", 100)
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 7)
    array, path = random_array((11, 3), is_complex), tmp_path / "large.mat"
    write(path, array)
    assert scipy.io.matlab.matfile_version(str(path)) == (2, 0)
    with h5py.File(path) as file:
        assert file["V"].attrs["MATLAB_class"] == b"double"
        assert file["V"].attrs.get_id("MATLAB_class").get_type().get_strpad() == h5py.h5t.STR_NULLTERM
        assert file["V"].dtype.names == (("real", "imag") if is_complex else None)
        np.testing.assert_array_equal(file["V"][:].view(array.dtype).T, array)
    np.testing.assert_array_equal(basis_in(path, 11), array)
    write_matrix(path, sp.csr_matrix(array))
    assert scipy.io.matlab.matfile_version(str(path)) == (2, 0)
    np.testing.assert_array_equal(dense(path), array)


@pytest.mark.skipif(not HAVE_MPI, reason="needs petsc4py")
def test_petsc_loads_what_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(petsc, "petsc_types", petsc_types)
    array = random_array((7, 3), density=0.6)
    write(tmp_path / "basis.petsc", array)
    write_matrix(tmp_path / "matrix.petsc", sp.csr_matrix(array))
    monkeypatch.setattr(petsc, "LARGEST_32_BIT_COUNT", 10)
    size, (integer, scalar) = write(tmp_path / "large.petsc", array).stat().st_size, petsc_types()
    assert integer.itemsize == 8 or size == 16 + array.size * scalar.itemsize
    program = """if True:
        import numpy as np
        from petsc4py import PETSc
        for name, kind in ("basis", "aij"), ("basis", "dense"), ("matrix", "aij"), ("large", "dense"):
            matrix = PETSc.Mat().create()
            matrix.setType(kind)
            matrix.load(PETSc.Viewer().createBinary(f"{name}.petsc"))
            np.save(f"{name}-{kind}.npy", matrix[:, :])
            matrix.view(PETSc.Viewer().createBinary(f"{name}-{kind}.again", "w"))
    """
    done = run_python("-c", program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name in ("basis-aij", "basis-dense", "matrix-aij", "large-dense"):
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), array)
        np.testing.assert_array_equal(dense(tmp_path / f"{name}.again"), array)
    np.testing.assert_array_equal(basis_in(tmp_path / "large.petsc", 7), array)


@pytest.mark.parametrize("extension", MATRIX_WRITERS)
@pytest.mark.parametrize("scale", [0, 1, 0.1, 1j])
def test_a_matrix_reads_back(tmp_path, extension, scale):
    array = scale * np.round(9 * random_array((7, 5), density=0.4)).astype(int)
    path = tmp_path / f"matrix{extension}"
    if extension == ".sms" and scale not in (0, 1):
        with pytest.raises(InputError, match="only integers"):
            write_matrix(path, sp.coo_matrix(array))
        return
    write_matrix(path, sp.coo_matrix(array))
    np.testing.assert_array_equal(dense(path), array)
    readers = {".mtx": scipy.io.mmread, ".mat": lambda p: scipy.io.loadmat(p)["A"], ".npz": sp.load_npz}
    if extension in readers:
        np.testing.assert_array_equal(readers[extension](path).toarray(), array)


@pytest.mark.parametrize("extension", BASIS_WRITERS)
def test_a_basis_is_never_copied_whole(tmp_path, monkeypatch, extension):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 2**11)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 2**13)
    basis, path = random_array((2000, 80)), tmp_path / f"basis{extension}"
    copy = np.empty_like(basis)
    basis_in(write(path, basis[:2]), 2)  # Imports must not count.
    tracemalloc.start()
    try:
        load_basis(write(path, basis), Communicator(), np.array([0, 2000]), lambda *_: copy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < basis.nbytes / 2
    np.testing.assert_array_equal(copy, basis)


@pytest.mark.parametrize("extension", BASIS_WRITERS)
def test_a_bad_basis_is_refused(tmp_path, extension):
    basis = random_array((6, 2))
    path = write(tmp_path / f"basis{extension}", basis)
    with pytest.raises(InputError, match="has 6 rows.* length 5"):
        basis_in(path, 5)
    with pytest.raises(InputError, match="cut short|1 numbers where 2"):
        basis_in(saved(tmp_path, path.read_bytes()[:-30]), 6)
    basis[4, 1] = np.inf
    with pytest.raises(InputError, match="(row 5, column 2|line 14).* infinity"):
        basis_in(write(path, basis), 6)


@contextmanager
def disk_full_after(count):
    """Python ignores SIGXFSZ, so a write past the limit fails as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (count, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("extension", sorted({*BASIS_WRITERS, *MATRIX_WRITERS}))
@pytest.mark.parametrize("room", [10, 3000])
def test_a_failed_write_leaves_the_older_file(tmp_path, extension, room):
    path, array = saved(tmp_path, "older", f"out{extension}"), np.round(1e9 * random_array((300, 30)))
    with pytest.raises(InputError, match=f"out{extension}: file too large"), disk_full_after(room):
        write(path, array) if extension in BASIS_WRITERS else write_matrix(path, sp.csr_matrix(array))
    assert path.read_text() == "older" and os.listdir(tmp_path) == [path.name]


def test_replacing_keeps_links_and_permissions_and_survives_an_interrupt(tmp_path):
    target, link = saved(tmp_path, "older"), tmp_path / "link.png"
    target.chmod(0o640)
    link.symlink_to(target)
    with pytest.raises(KeyboardInterrupt), replacing(link) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "older" and not temporary.exists()
    with replacing(link) as temporary:
        temporary.write_text("newer")
    assert temporary.suffix == ".png" and link.is_symlink()
    assert target.read_text() == "newer" and target.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "name, message",
    [
        ("basis.txt", "must be one of .npy, .npz"),
        ("missing/basis.npy", "does not exist"),
        ("folder.npy", "is a folder"),
        ("pipe.npy", "not a regular file"),
        ("a.mtx", "would overwrite the input"),
        ("folder.npy/../a.mtx", "would overwrite the input"),
        ("soft.mtx", "would overwrite the input"),
        ("hard.mtx", "would overwrite the input"),
        ("x" * 300 + ".npy", "too long"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_destination_is_refused_beforehand(tmp_path, name, message):
    matrix = saved(tmp_path, "input", "a.mtx")
    (tmp_path / "folder.npy").mkdir()
    os.mkfifo(tmp_path / "pipe.npy")
    os.symlink(matrix, tmp_path / "soft.mtx")
    os.link(matrix, tmp_path / "hard.mtx")
    with pytest.raises(InputError, match=message):
        check_destination(tmp_path / name, Communicator(), inputs=["gallery:spec", matrix])


def test_checking_a_good_destination_leaves_nothing_behind(tmp_path):
    check_destination(tmp_path / "BASIS.NPY", Communicator(), inputs=["gallery:spec"])
    assert os.listdir(tmp_path) == []


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    program = (
        "import os, socket, sys; from distnull.io.atomic import replacing;"
        "socket.gethostname = (lambda: 'far') if sys.argv[2:] else socket.gethostname;"
        "held = replacing(sys.argv[1]); print(held.__enter__(), flush=True); os._exit(9)"
    )
    path = tmp_path / "basis[1].npy"
    other, far, near = (
        Path(run_python("-c", program, *arguments).stdout.strip())
        for arguments in ([tmp_path / "other.npy"], [path, "far"], [path])
    )
    assert near.exists()
    with replacing(path) as running:
        write(path, np.eye(2))
        assert set(tmp_path.iterdir()) == {path, running, other, far}
        assert glob.glob(temporary_pattern(path)) == [str(running)]
    os.utime(far, (0, 0))
    check_destination(path, Communicator())
    assert set(tmp_path.iterdir()) == {path, other}


@pytest.mark.parametrize("renamed", [False, True])
def test_a_rename_that_reports_failure_counts_if_it_worked(tmp_path, monkeypatch, renamed):
    def replace(source, target):
        if renamed:
            os.rename(source, target)
        raise OSError(errno.ESTALE, "")

    monkeypatch.setattr(os, "replace", replace)
    path = saved(tmp_path, "older")
    with nullcontext() if renamed else pytest.raises(InputError), replacing(path) as temporary:
        temporary.write_text("newer")
    assert path.read_text() == ("newer" if renamed else "older") and os.listdir(tmp_path) == [path.name]


def test_the_names_of_vertices_stay_text(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 48)
    plain, formulas = ["Zoë", "-7", "a\tb", "a\nb", "a\r\nb", '"a"', "#a"], ["=1+1", "+a", "-a", "@a", "\t=a"]
    names = np.array(plain + formulas, object)
    write_components(tmp_path / "out.tsv", names, np.arange(len(names)))
    with open(tmp_path / "out.tsv", encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    cells = plain + [f"'{name}" for name in formulas]
    assert rows == [["# vertex", "component"], *([cell, str(at)] for at, cell in enumerate(cells))]


@pytest.mark.parametrize("name, shown", [("a$^$ $x_1$.csv",) * 2, ("\x1b\udcff.csv", "??.csv")], ids=range(2))
def test_the_title_of_a_plot_stays_text(tmp_path, name, shown):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        write_plot(tmp_path / "plot.svg", name, [(1, 1)], np.array([1e-17]), 1.0, 1e-15)
    assert shown in ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()
