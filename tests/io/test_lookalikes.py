"""Files that pass for something else, and names that a terminal would obey."""

import numpy as np
import pytest
import scipy.sparse as sp
from filesupport import read, saved

from distnull.io.read import load_matrix
from distnull.io.write import write_components

LONG_TGF = "".join(f"{vertex} {vertex + 500}\n" for vertex in range(300)) + "#\n1 2\n"


@pytest.mark.collective
@pytest.mark.parametrize(
    "text", ["1 Ann\n2 Bob\n3 Cy\n#\n1 2\n2 3\n", "1 5\n2 6\n3 7\n#\n1 2\n", LONG_TGF], ids=range(3)
)
def test_the_vertices_of_a_tgf_file_bring_a_warning(comm, shared_path, text):
    path = comm.on_root(lambda: saved(shared_path, text))
    assert any("TGF" in warning for warning in load_matrix(path, comm, laplacian=True).warnings)
    assert not read(path, laplacian=True, columns="0,1").warnings


@pytest.mark.parametrize("text", ["1 2\n2 3\n#\n3 4\n", "1 2\n2 3\n1 3\n#\n1 2\n", "#\n1 2\n2 1\n#\n"])
def test_a_lone_hash_among_edges_is_a_comment(tmp_path, text):
    assert not read(saved(tmp_path, text), laplacian=True).warnings


@pytest.mark.collective
@pytest.mark.parametrize("text", ["0,1\n5,6\n6,7\n8,9\n", "0,1,2\n5,6,1.5\n6,7,1\n8,9,2\n5,7,1\n"])
def test_pandas_numbered_header_over_edges_brings_a_warning(comm, shared_path, text):
    path = comm.on_root(lambda: saved(shared_path, text))
    assert any("may be a header" in warning for warning in load_matrix(path, comm, laplacian=True).warnings)
    for header, vertices in (("yes", 5), ("no", 7)):
        loaded = read(path, laplacian=True, header=header)
        assert loaded.matrix.shape[0] == vertices and not any("--header" in w for w in loaded.warnings)


@pytest.mark.parametrize("pair", ["TF", "ny"])
def test_two_answers_taken_for_row_names_bring_a_warning(tmp_path, pair):
    rows = f"{pair[0]},1,2\n{pair[1]},3,4\n"
    path = saved(tmp_path, "flag,a,b\n" + rows)
    assert "looks like a value" in read(path).warnings[0]
    assert not read(path, row_names="flag").warnings
    assert not read(saved(tmp_path, "name,a,b\n" + rows)).warnings


def test_a_repeated_true_in_a_file_counts_once(tmp_path):
    matrix = sp.coo_matrix((np.ones(3, bool), ([0, 0, 1], [1, 1, 0])))
    sp.save_npz(tmp_path / "a.npz", matrix)
    assert np.array_equal(read(tmp_path / "a.npz").matrix.local.toarray(), matrix.toarray())


def test_control_characters_in_names_are_spelled_out(tmp_path):
    write_components(tmp_path / "out.tsv", np.array(["\x1b[2Ja", "b\x07\x9b"], object), np.arange(2))
    assert (tmp_path / "out.tsv").read_text().splitlines()[1:] == ["\\x1b[2Ja\t0", "b\\x07\\x9b\t1"]
