"""MATLAB, HDF5, NumPy and PETSc files, archives, and what is no matrix file at all."""

import gzip
import io
import os
import struct
import tarfile
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import basis_in, dense, petsc_bytes, random_array, read, refusal, saved
from support import run_python

from distnull.errors import InputError

MATRIX = random_array((6, 4), density=0.5)
SPARSE = sp.csc_matrix(MATRIX)
OTHER = sp.csc_matrix(np.eye(3))


def save_matlab_7_3(group, variables):
    """As MATLAB does: structs and sparse matrices are groups, and arrays are transposed."""
    for name, value in variables.items():
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            save_matlab_7_3(node, value)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.full((5, 2), 65, np.uint16)), "char"
        elif sp.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture(params=["6", "7", "7.3"])
def mat_file(request, tmp_path):
    def save(**variables):
        path = tmp_path / "input"
        if request.param == "7.3":
            with h5py.File(path, "w", userblock_size=512) as file:
                save_matlab_7_3(file, variables)
        else:
            with open(path, "wb") as file:
                scipy.io.savemat(file, variables, do_compression=request.param == "7")
        return path

    return save


@pytest.mark.parametrize(
    "variables, wanted",
    [
        ({"K": SPARSE, "b": np.ones((6, 1)), "n": 6.0, "title": "text"}, None),
        ({"K": MATRIX}, None),
        ({"Problem": {"A": SPARSE, "Zeros": OTHER, "aux": {"coord": np.ones((6, 2))}}}, None),
        ({"model": {"rxnGeneMat": OTHER, "S": MATRIX, "rxns": "names"}}, None),
        ({"K": SPARSE, "M": OTHER}, "K"),
        ({"job": {"K": SPARSE, "M": OTHER}}, "job.K"),
        ({"job": {"K": SPARSE, "M": OTHER}}, "K"),
        ({"one": {"S": MATRIX, "lb": 0.0, "C": OTHER}, "two": {"S": OTHER, "lb": 0.0}}, "one"),
    ],
)
def test_the_matrix_in_a_mat_file_is_found(mat_file, variables, wanted):
    np.testing.assert_array_equal(dense(mat_file(**variables), variable=wanted), MATRIX)


def test_several_matrices_are_listed(mat_file):
    path = mat_file(K=SPARSE, M=OTHER)
    assert "K (6 x 4), M (3 x 3); pick one with --variable" in refusal(path)
    assert "'C' is not among the file's matrices: K (6 x 4), M (3 x 3)" in refusal(path, variable="C")
    assert "no numeric matrix" in refusal(mat_file(title="text"))


@pytest.mark.filterwarnings("error")
def test_matlab_objects_bring_no_warning_and_no_filter(tmp_path, monkeypatch):
    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    stream, matrix = io.BytesIO(), np.array([[1.0, 2], [3, 4]])
    scipy.io.savemat(stream, {"A": sp.csc_array(matrix)})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<2I", 17, 0)) + names + element(14, b""))
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        found = dense(saved(tmp_path, stream.getvalue() + 2 * string))
    assert np.array_equal(found, matrix)


def test_a_bad_mat_file_is_refused(mat_file, tmp_path):
    assert "row 1, column 2 is nan" in refusal(mat_file(A=np.array([[1, np.nan], [1, 1]])))
    assert "cut short" in refusal(saved(tmp_path, mat_file(A=SPARSE).read_bytes()[:-20]))
    broken = SPARSE.copy()
    broken.indices[-1] = 99
    assert "row index 100 is out of range" in refusal(mat_file(A=broken))


@pytest.mark.parametrize("matrix", [MATRIX, SPARSE, 1j * SPARSE])
def test_matlab_4(tmp_path, matrix):
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix}, format="4")
    np.testing.assert_array_equal(dense(tmp_path / "a.mat"), sp.csr_matrix(matrix).toarray())


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz_from_scipy(tmp_path, layout):
    sp.save_npz(tmp_path / "a.npz", SPARSE.asformat(layout))
    np.testing.assert_array_equal(dense(tmp_path / "a.npz"), MATRIX)


def test_npz_with_a_bad_index_or_size(tmp_path):
    arrays = {"format": "csr", "data": [1.0], "indices": [7], "indptr": [0, 1]}
    np.savez(tmp_path / "a.npz", shape=[1, 2], **arrays)
    assert "column index 8 is out of range" in refusal(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", shape=[1, 2**40], **arrays)
    assert "exceeds the limit" in refusal(tmp_path / "a.npz")


def test_named_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", A=MATRIX, B=np.eye(2))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"run/A": MATRIX, "B": np.eye(2), "title": "text"})
    for path in (tmp_path / "a.npz", tmp_path / "a.h5"):
        np.testing.assert_array_equal(dense(path, variable="A"), MATRIX)
        assert "pick one with --variable" in refusal(path)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2", "i1", "u8", "?", "c8", "g"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(tmp_path, dtype, order):
    matrix = np.array(np.abs(9 * MATRIX), dtype, order=order)
    np.save(tmp_path / "a.npy", matrix)
    np.testing.assert_array_equal(dense(tmp_path / "a.npy"), matrix)
    np.testing.assert_array_equal(basis_in(tmp_path / "a.npy", 6), matrix)


def test_a_bad_npy_is_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.ones((2, 2, 2)))
    assert "3-dimensional" in refusal(path)
    np.save(path, MATRIX)
    assert "cut short" in refusal(saved(tmp_path, path.read_bytes()[:-1]))


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([[Marker()]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", format=objects, data=[1.0], shape=[1, 1], indices=[0], indptr=[0, 1])
    assert "Python objects" in refusal(tmp_path / "a.npy")
    refusal(tmp_path / "a.npz")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c8", ">c16"])
@pytest.mark.parametrize("right_side", [False, True])
def test_petsc_of_any_width(tmp_path, index, scalar, right_side):
    matrix = random_array((6, 4), "c" in scalar, 0.5).astype(scalar)
    vector = np.array([1211214, 6], index).tobytes() + np.ones(6, scalar).tobytes()
    path = saved(tmp_path, petsc_bytes(matrix, index, scalar) + vector * right_side)
    loaded = read(path, format="petsc-complex64" if scalar == ">c8" else None)
    np.testing.assert_array_equal(loaded.matrix.local.toarray(), matrix)
    assert bool(loaded.notes) == (scalar == ">f4")


@pytest.mark.parametrize(
    "word, value, message",
    [
        (0, 1211214, "starts with a PETSc vector"),
        (1, -6, "negative"),
        (3, 2**24, "declares 16777216 entries, and the rows 10"),
        (4, 5, "the header declares"),
        (4, -1, "row 1 declares -1 entries"),
        (10, 4, "entry 1: column index 4 is out of range"),
    ],
)
def test_a_bad_petsc_file_is_refused(tmp_path, word, value, message):
    words = np.frombuffer(petsc_bytes(MATRIX), ">i4").copy()
    words[word] = value
    assert message in refusal(saved(tmp_path, words.tobytes()))


def test_binary_files_are_read_through_compression(mat_file, tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    sp.save_npz(tmp_path / "a.npz", SPARSE)
    petsc = saved(tmp_path, petsc_bytes(MATRIX), "a.petsc")
    for path in (mat_file(A=MATRIX), tmp_path / "a.npy", tmp_path / "a.npz", petsc):
        np.testing.assert_array_equal(
            dense(saved(tmp_path, gzip.compress(path.read_bytes()), "packed")), MATRIX
        )


def archive_of(kind, members):
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(packed, "w") if kind == "zip" else tarfile.open(fileobj=packed, mode=kind) as archive
    ):
        for name, value in members.items():
            content = f"%%MatrixMarket matrix array real general\n1 1\n{value}\n".encode()
            if kind == "zip":
                archive.writestr(name, content)
            else:
                info = tarfile.TarInfo(name)
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    return packed.getvalue()


@pytest.mark.parametrize("kind", ["w", "w:gz", "w:xz", "zip"])
def test_an_archive_is_read_in_place(tmp_path, kind):
    path = saved(tmp_path, archive_of(kind, {"ex6/ex6_b.mtx": 1, "ex6/ex6.mtx": 2, "ex6/._ex6.mtx": 3}))
    assert dense(path).item() == 2
    assert dense(path, variable="ex6_b").item() == 1
    assert os.listdir(tmp_path) == [path.name]
    assert "names nothing" in refusal(path, variable="ex7")
    assert "cut short" in refusal(saved(tmp_path, path.read_bytes()[: 150 if kind != "w" else 1540]))
    assert dense(saved(tmp_path, archive_of(kind, {"readme.html": 1, "net.edges": 2}))).item() == 2
    assert "a.mtx, b.mtx; pick one" in refusal(saved(tmp_path, archive_of(kind, {"a.mtx": 1, "b.mtx": 2})))


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "empty"),
        (gzip.compress(b""), "empty"),
        (b"\n% nothing\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a matrix"),
        (gzip.compress(b"0.5 1\n" * 99)[:-9], "cut short"),
        (archive_of("zip", {"[Content_Types].xml": 1}), "save the matrix as CSV"),
    ],
    ids=range(6),
)
def test_what_is_no_matrix_is_refused(tmp_path, content, message):
    assert message in refusal(saved(tmp_path, content))


def test_what_is_no_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "a pipe" in refusal(tmp_path / "pipe")
    assert "a folder" in refusal(tmp_path)
    assert "no such file" in refusal(tmp_path / "missing")


def test_a_basis_may_come_from_elsewhere(tmp_path):
    vector = np.arange(6.0)
    np.save(tmp_path / "vector.npy", vector)
    saved(tmp_path, np.array([1211214, 6], ">i4").tobytes() + vector.astype(">f8").tobytes(), "vector.petsc")
    for name in ("vector.npy", "vector.petsc"):
        np.testing.assert_array_equal(basis_in(tmp_path / name, 6), vector[:, None])
    scipy.io.savemat(tmp_path / "both.mat", {"A": OTHER, "V": SPARSE})
    scipy.io.mmwrite(tmp_path / "sparse.mtx", SPARSE, precision=17)
    np.savetxt(tmp_path / "table.txt", MATRIX)
    for name in ("both.mat", "sparse.mtx", "table.txt"):
        np.testing.assert_array_equal(basis_in(tmp_path / name, 6), MATRIX)
        with pytest.raises(InputError, match="has 6 rows.* length 7"):
            basis_in(tmp_path / name, 7)


def test_reading_text_imports_no_heavy_library(tmp_path):
    program = (
        "import sys, distnull.io.write, distnull.io.read as r;"
        "r.load_matrix(sys.argv[1], r.Communicator());"
        "print(sorted({'h5py', 'scipy.io', 'mpi4py', 'petsc4py'} & set(sys.modules)))"
    )
    assert run_python("-c", program, saved(tmp_path, "0.5 1\n")).stdout == "[]\n"
