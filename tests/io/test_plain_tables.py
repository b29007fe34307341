"""Triplets, Abaqus matrices, dense tables and edge lists: text that does not say what it is."""

import numpy as np
import pytest
from filesupport import dense, random_array, read, refusal, remarks, saved

from distnull.errors import InputError

TRIPLETS = "1 1 5\n2 1 6\n1 2 7\n3 2 8\n"
MATRIX = [[5, 7], [6, 0], [0, 8]]


def edges_in(path, **keywords):
    """The weight of each edge, by the file's own vertex ids."""
    loaded = read(path, laplacian=True, **keywords)
    ids, listed = loaded.vertex_ids.tolist(), loaded.matrix.local.tocoo()
    assert listed.shape == (len(ids), len(ids))
    return {
        (ids[i], ids[j]): weight for i, j, weight in zip(listed.row, listed.col, listed.data, strict=True)
    }


@pytest.mark.parametrize(
    "content, format, expected, note",
    [
        (TRIPLETS, None, MATRIX, "counted from 1"),
        (TRIPLETS, "triplets1", MATRIX, None),
        (TRIPLETS, "triplets0", [[0, 0, 0], [0, 5, 7], [0, 6, 0], [0, 0, 8]], None),
        (TRIPLETS, "dense", [[1, 1, 5], [2, 1, 6], [1, 2, 7], [3, 2, 8]], None),
        ("0 0 5\n1 0 6\n0 1 7\n2 1 8\n", None, MATRIX, "counted from 0"),
        ("   1.0000000e+00   2.0000000e+00   3.0000000e+00\n", None, [[0, 3]], "--format dense"),
        ("1 1 5\n2 3 0\n", None, [[5, 0, 0], [0, 0, 0]], "2 x 3"),
        ("row,col,value\n1,1,5\n2,2,6\n3,3,7\n", None, np.diag([5, 6, 7]), "line 1, 'row,col,value'"),
        ("value,j,i\n0.5,2,1\n", None, [[0, 0.5]], "counted from 1"),
        ("1,1,1i\n2,1,2\n1,2,3\n2,2,4\n", None, [[1j, 3], [2, 4]], "counted from 1"),
        ("a,b,c\n0.5,1,\n", None, [[0.5, 1]], "names 3 columns"),
        ("```csv\n0.5,1\n```\n", None, [[0.5, 1]], None),
        ("i j re im\n1 1 5 6\n", None, [[5 + 6j]], "counted from 1"),
        ("1 1 5\n2 1 6\n", "triplets-symmetric", [[5, 6], [6, 0]], "counted from 1"),
        ("1 1 5\n2 1 6\n2 2 7\n3 3 1\n", None, [[5, 0, 0], [6, 7, 0], [0, 0, 1]], "triplets-symmetric"),
        ("1,2,3\n4,5,6\n7,8,9\n", None, [[1, 2, 3], [4, 5, 6], [7, 8, 9]], "--format triplets"),
        ("1 -1 0\n-1 1 0\n", None, [[1, -1, 0], [-1, 1, 0]], "--format triplets"),
        ("1 2\n2 4\n", None, [[1, 2], [2, 4]], None),
        ("1+2i,3\n-4i,5-1e1i\n", None, [[1 + 2j, 3], [-4j, 5 - 10j]], None),
        ("Export 2024\nx;y\n0,5;1\n2;3\n", None, [[0.5, 1], [2, 3]], "line 2, 'x;y'"),
        (",0,1\n0,0.5,1\n1,2,3\n", None, [[0.5, 1], [2, 3]], "row names"),
        ('"V1" "V2"\n"1" 0.5 1\n"2" 2 3\n', None, [[0.5, 1], [2, 3]], "row names"),
        ("name\tr1\tr2\nATP\t0.5\t1\nADP\t2\t3\n", None, [[0.5, 1], [2, 3]], "row names"),
        (",0.5,1\n,2,3\n", None, [[0.5, 1], [2, 3]], None),
        ("0.5,1\n", None, [[0.5, 1]], None),
        ("0,1,2\n0.5,1,1\n", None, [[0, 1, 2], [0.5, 1, 1]], "may name the columns"),
        ("5 7\n7 9\n", "edges", [[0, 1, 0], [0, 0, 1], [0, 0, 0]], None),
    ],
)
def test_a_table_is_read_and_what_was_assumed_is_said(tmp_path, content, format, expected, note):
    loaded = read(saved(tmp_path, content), format=format)
    np.testing.assert_array_equal(loaded.matrix.local.toarray(), expected)
    assert any(note in line for line in remarks(loaded)) if note else remarks(loaded) == []
    assert loaded.vertex_ids is None


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("columns", [1, 2, 3, 4, 5, 6])
def test_dense_csv_from_numpy(tmp_path, columns, is_complex):
    matrix = random_array((9, columns), is_complex)
    np.savetxt(tmp_path / "a.csv", matrix, delimiter=",", header="made by NumPy")
    np.testing.assert_array_equal(dense(tmp_path / "a.csv"), matrix)


@pytest.mark.parametrize("symmetric", [False, True])
def test_abaqus_matrix_input(tmp_path, symmetric):
    matrix = random_array((5, 5))
    matrix = matrix + matrix.T if symmetric else matrix
    labels = ["-1,1", "7,1", "7,2", "30,1", "30,6"]
    places = [(i, j) for i in range(5) for j in range(i + 1 if symmetric else 5)]
    lines = [f"{labels[i]}, {labels[j]}, {matrix[i, j]:.17e}\n" for i, j in places]
    np.testing.assert_array_equal(dense(saved(tmp_path, "".join(lines))), matrix)


@pytest.mark.parametrize(
    "content, message",
    [
        ("1 1 5\n2 2 6\n3 3 7\n", "pass --format dense or --format triplets"),
        ("1 2\n2 3\n3 4\n", "pass --laplacian"),
        (TRIPLETS + "-1 1 1\n", "line 5: row index -1 is out of range"),
        (TRIPLETS + "1 1e12 1\n", "exceeds the limit"),
        ("0.5,,\n,1,\n,,1\n", "line 1, column 2: the cell is empty"),
        ("0.5\t\t\n\t1\t\n\t\t1\n", "line 1, column 2: the cell is empty"),
        ("0.5,,1\n1,,1\n", "line 1, column 2: the cell is empty"),
        (",0.5,7\n1,2,3\n", "line 1, column 1: the cell is empty"),
        ("a,b,c\n0.5,7,\n1,2,3\n", "line 2, column 3: the cell is empty"),
        ("0.5,1\n#DIV/0!,2\n", "line 2, column 1: '#DIV/0!' is not a number"),
        ("0.5,1\n1,2,3\n", "line 2: 3 numbers where 2 are expected"),
        ("NA,1,2\n0.5,1,2\n", "line 1, column 1: 'NA' is not a number"),
        ("a,b,c\nNA,1,2\n0.5,1,2\n", "line 2, column 1: 'NA' is not a number"),
        ("nan,nan\n0.5,1\n", "line 1, column 1: 'nan' is NaN"),
        ("1.234;1\n0,5;1\n", "line 2: numbers hold both commas and points"),
        ("Dear reader,\nthis is a letter.\n", "line 1: not a matrix"),
    ],
)
def test_a_bad_or_undecidable_table_is_refused(tmp_path, content, message):
    assert message in refusal(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content, expected",
    [
        ("# SNAP\n10\t7\n7\t10\n10\t7\n-3\t-3\n", {(10, 7): 1, (7, 10): 1, (-3, -3): 1}),
        ("% weighted\n1 2 0.5\n1 2 0.5\n2 3 4\n", {(1, 2): 0.5, (2, 3): 4}),
        ("1 2 0.5 1700000000\n2 3 4 1700000001\n", {(1, 2): 0.5, (2, 3): 4}),
        ("1 2\n2 3 4\n", {("1", "2"): 1, ("2", "3"): 4}),
        ("1 2\n2 1\n", {(1, 2): 1, (2, 1): 1}),
        ("weight,to,from\n0.5,2,1\n", {(1, 2): 0.5}),
        ("My graph\nSource,Target,Type,Weight\na,b,Undirected,3\n", {("a", "b"): 3}),
        ("i j\nj k\n", {("i", "j"): 1, ("j", "k"): 1}),
        ("é a\n".encode("cp1252") + "e\u0301 b\né c\n".encode(), {("é", end): 1 for end in "abc"}),
        ("u,v\n1.0,2.0\n", {(1, 2): 1}),
        ("a b\n1 2\n2 a\n", {("a", "b"): 1, ("1", "2"): 1, ("2", "a"): 1}),
        ('Source,Target\nZoë,Li Na\n"Doe, J.",Zoë\n', {("Zoë", "Li Na"): 1, ("Doe, J.", "Zoë"): 1}),
        ("p;q;score\na;b;0,5\n", {("a", "b"): 0.5}),
        ("protein1 protein2\np q\n", {("p", "q"): 1}),
        ("node1 node2\nnode2 node3\n", {("node1", "node2"): 1, ("node2", "node3"): 1}),
        ("0 1 {}\n1 2 {'a': 1, 'weight': 2.5}\n", {("0", "1"): 1, ("1", "2"): 2.5}),
        ("9007199254740992 9007199254740993\n", {("9007199254740992", "9007199254740993"): 1}),
        ("% bip unweighted\n1 1\n1 2\n", {("left:1", "right:1"): 1, ("left:1", "right:2"): 1}),
        ("0 1 0\n1 0 2\n0 2 0\n", {(1, 2): 1, (2, 1): 1, (2, 3): 2, (3, 2): 2}),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 1\n3 1\n", {(3, 1): 1}),
    ],
)
def test_an_edge_list_keeps_its_ids(tmp_path, content, expected):
    assert edges_in(saved(tmp_path, content)) == expected


def test_a_line_that_counts_vertices_and_edges_brings_the_isolated_ones(tmp_path):
    path = saved(tmp_path, "5 2\n1 2\n2 3\n")
    loaded = read(path, laplacian=True)
    assert loaded.vertex_ids.tolist() == [1, 2, 3, 4, 5] and "--header no" in loaded.warnings[0]
    assert edges_in(path) == {(1, 2): 1, (2, 3): 1}
    assert edges_in(path, format="edges") == {(5, 2): 1, (1, 2): 1, (2, 3): 1}


@pytest.mark.parametrize(
    "content, note",
    [
        ("# Nodes: 3 Edges: 5\n1 2\n", "declares 5 edges, and 1 follow"),
        ("1 2 1\n1 2 3\n", "the largest"),
        ("1 2\n3 NaN\n", "but 'NaN' is not"),
    ],
)
def test_a_doubtful_edge_list_is_noted(tmp_path, content, note):
    assert note in remarks(read(saved(tmp_path, content), laplacian=True))[-1]


@pytest.mark.parametrize(
    "content, message",
    [
        ("1 2\n3 4\n5\n", "line 3: '5' is not an edge"),
        ("1 2 1\n\n3 4 nan\n", "line 3: the weight 'nan'"),
        ("1 2 1\n3 4 heavy\n", "line 2: the weight 'heavy'"),
        ("a,b,1\nb,c,\n", "line 2: the weight ''"),
        ("from,to\n", "empty but for its header"),
        ("New York Boston\n", "line 1: 'New York Boston' is not an edge"),
        ("2 3 M\n0 0 0\n", "--laplacian needs a square adjacency matrix, not 2 x 3"),
    ],
)
def test_a_bad_graph_is_refused(tmp_path, content, message):
    assert message in refusal(saved(tmp_path, content), laplacian=True)


def test_options_that_cannot_apply_are_refused(tmp_path):
    path = saved(tmp_path, TRIPLETS)
    assert "--variable 'A' names nothing" in refusal(path, variable="A")
    with pytest.raises(InputError, match="'excel' is not one of mtx, mat"):
        read(path, format="excel")
