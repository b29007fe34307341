"""Tables as people save them: with a header, a column of names, a row of totals, and slips."""

import csv
import io

import numpy as np
import pytest
from filesupport import basis_in, random_array, read, refusal, remarks, saved
from hypothesis import given
from hypothesis import strategies as st

from distnull.io import tiles
from distnull.io.write import write_basis
from distnull.parallel.comm import Communicator

NUMBERS = [[0.5, 1], [2, 3]]
ROWS, COLUMNS = ["ATP", "ADP"], ["in", "out"]


def contents(folder, text, **keywords):
    loaded = read(saved(folder, text), **keywords)
    return loaded.matrix.local.toarray().tolist(), loaded.row_names, loaded.column_names


@pytest.mark.parametrize(
    "text, rows, columns",
    [
        ("0.5,1\n2,3\n", None, None),
        ("in,out\n0.5,1\n2,3\n", None, COLUMNS),
        ("# in,out\n0.5,1\n2,3\n", None, COLUMNS),
        ("in,out\n0.5,1;\n2,3;\n", None, COLUMNS),
        ("# two words\n0.5 1\n2 3\n", None, None),
        ("My model\n\nmet,in,out\nATP,0.5,1\n\nADP,2,3\n", ROWS, COLUMNS),
        ("in,met,out\n0.5,ATP,1\n2,ADP,3\n", ROWS, COLUMNS),
        ("in;out;met\n0,5;1;ATP\n2;3;ADP\n", ROWS, COLUMNS),
        ("in out\nATP 0.5 1\nADP 2 3\n", ROWS, COLUMNS),
        ("in,out\nATP,0.5,1\nADP,2,3\n", ROWS, COLUMNS),
        (",,,\n,met,in,out,\n,ATP,0.5,1,\n,ADP,2,3,\n", ROWS, COLUMNS),
        ("ATP,0.5,1\nADP,2,3\n", ROWS, None),
        ("met,in,out\n,mol,g/l\nATP,0.5,1\nADP,2,3\n", ROWS, COLUMNS),
        (",fluxes,\nmet,in,out\nATP,0.5,1\nADP,2,3\n", ROWS, COLUMNS),
        ('met,in,out\n"#1",0.5,1\nADP,2,3\n', ["#1", "ADP"], COLUMNS),
        ("0.5,1,ATP\n2,3,ADP\n", ROWS, None),
        ("met,in,out\nATP,0.5,1 # checked\nADP,2,3\n", ROWS, COLUMNS),
        ('"","in","out"\n"7",0.5,1\n"9",2,3\n', ["7", "9"], COLUMNS),
        ("name,in,out\n7,0.5,1\n9,2,3\n", ["7", "9"], COLUMNS),
        ("day,in,out\n2024-01-02,0.5,1\n03.01.2024,2,3\n", ["2024-01-02", "03.01.2024"], COLUMNS),
        ("country,2019,2020\nATP,0.5,1\nADP,2,3\n", ROWS, ["2019", "2020"]),
        (",10,5\nATP,0.5,1\nADP,2,3\n", ROWS, ["10", "5"]),
        (
            "met\tflux in\tin %\n1,3 BPG\t0.5\t1\nsample #2\t2\t3\n",
            ["1,3 BPG", "sample #2"],
            ["flux in", "in %"],
        ),
        ("met,in,out\nglucose 6,0.5,1\na;b,2,3\n", ["glucose 6", "a;b"], COLUMNS),
        ('met,"in\n(mol)",out\n"A,\n""B""",0.5,1\n"#2",2,3\n', ['A,\n"B"', "#2"], ["in\n(mol)", "out"]),
        ("met,in,out\nNa,0.5,1\nNO,2,3\n", ["Na", "NO"], COLUMNS),
        ("met,in,out\nATP,0.5,1\n,2,3\n", ["ATP", "1"], COLUMNS),
    ],
)
def test_names_are_kept(tmp_path, text, rows, columns):
    assert contents(tmp_path, text) == (NUMBERS, rows, columns)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("id,a,b,c\nx,1,1,2\ny,1,2,3\nz,2,1,3\nw,2,2,4\n", [[1, 1, 2], [1, 2, 3], [2, 1, 3], [2, 2, 4]]),
        ("id,a,b\nx,1,2\ny,2,3\nz,3,1\n", [[1, 2], [2, 3], [3, 1]]),
        ("month,rent,food,total\nJan,7,3,10\nFeb,7,2,9\n", [[7, 3, 10], [7, 2, 9]]),
        ("r,c,v\n1,1,5\n2,2,6\n", [[5, 0], [0, 6]]),
        (",row,col,value\n0,1,1,5\n1,2,2,6\n", [[5, 0], [0, 6]]),
    ],
)
def test_a_data_set_of_whole_numbers_is_not_taken_for_triplets(tmp_path, text, expected):
    assert contents(tmp_path, text)[0] == expected


def test_repeated_triplets_under_any_header_add_up(tmp_path):
    text = "node_a,node_b,stiffness\n1,1,2\n1,1,3\n2,2,4\n2,1,1\n"
    assert contents(tmp_path, text)[0] == [[5, 0], [1, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "met,in,out\nATP,0.5,1\nADP,2,3\nTotal,2.5,4\n",
        "in;out;met\n0,5;1;ATP\n2;3;ADP\n2,51;4;Grand total:\n;;\n",
        "met,in,out\nATP,0.5,1\nADP,2,3\nSUM,,4\n",
        "in,out\n0.5,1\n2,3\nTotal,4\n",
        "in,out\n0.5,1\n2,3\nTotal,2.5,4\n",
        ",0.5,1\n,2,3\nTotal,2.5,4\n",
    ],
)
def test_a_row_of_totals_is_left_out_with_a_note(tmp_path, monkeypatch, text):
    for entries in 2**20, 1:
        monkeypatch.setattr(tiles, "TILE_ENTRIES", entries)
        loaded = read(saved(tmp_path, text))
        assert loaded.matrix.local.toarray().tolist() == NUMBERS
        assert "left out, since it sums the rows above it" in remarks(loaded)[-1]


@pytest.mark.parametrize(
    "text, shape, note",
    [
        ("met,in,out\nATP,0.5,1\nADP,2,3\nTotal,2.5,9\n", (3, 2), "the row 'Total' was read as data"),
        ("met,in,Total\nATP,0.5,1\nADP,2,3\n", (2, 2), "the column 'Total' was read as data"),
        ("x,x\n0.5,1\n", (1, 2), "2 columns have the same name, 'x'"),
        ("ATP,0.5,1\nADP,2,3\n", (2, 2), "line 1 was read as data"),
        ("é,b\n0.5,1\n".encode("cp1252"), (1, 2), "not UTF-8"),
    ],
)
def test_what_could_mislead_is_noted(tmp_path, text, shape, note):
    loaded = read(saved(tmp_path, text))
    assert loaded.matrix.shape == shape and any(note in line for line in loaded.notes)


@pytest.mark.parametrize(
    "text, message",
    [
        ("met,in,out\nATP,0.5,1\n\nADP,2,three\n", "line 4, column 3: 'three' is not a number"),
        ('met,in,out\n"A\nB",0.5,1\nADP,,3\n', "line 4, column 2: the cell is empty"),
        ("met,in,out\nATP,0.5,1\nADP,2\n", "line 3: 1 numbers where 2 are expected"),
        ("met,in,kind\nATP,0.5,x\nADP,2,y\n", "line 2, column 3: 'x' is not a number; only one column may"),
        ("in,share\n0.5,5%\n2,7%\n", "line 2, column 2: '5%' is not a number"),
        ("met,in,out\nATP,NA,NA\nADP,2,3\n", "line 2, column 2: 'NA' is not a number"),
        ("in,mass\n0.5,5 kg\n2,7 kg\n", "line 2, column 2: '5 kg' is not a number"),
        ("a,b,1\nb,c,2\n", "an edge list of names needs --laplacian"),
        ("Export\n24\na;b\nx;3\n", "not a matrix"),
        ("in,smoker\n0.5,yes\n2,no\n", "line 2, column 2: 'yes' is not a number"),
        ('a,b\n"1,234.5",1\n2,3\n', "line 2, column 1: '1,234.5' is not a number; remove thousands"),
        ("a;b\n1 234;1\n2;3\n", "line 2, column 1: '1 234' is not a number; remove thousands"),
        ('a,b\n1,"1,234"\n2,3\n', "line 2: the comma in '1,234' may be a decimal mark"),
        ('row,col,value\n1,1,"1,234"\n2,2,3\n', "line 2: the comma in '1,234'"),
        ("0.5 1\n2 x\n", "line 2, column 2: 'x' is not a number"),
        ("in,out\n0.5,1\n2,3\nTotal,9\n", "line 4, column 1: 'Total' is not a number"),
        (",row,col,value\n0,1,1,5\n\n1,2,1.5,6\n", "line 4: column index 1.5 is out of range"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line_and_column(tmp_path, text, message):
    assert message in refusal(saved(tmp_path, text))


def test_a_graph_keeps_the_names_of_its_vertices(tmp_path):
    for text in ",a,b\na,0,2\nb,0,0\n", "who,a,b\na,0,2\nb,0,0\n", ",source,target,weight\n0,a,b,2\n":
        assert contents(tmp_path, text, laplacian=True) == ([[0, 2], [0, 0]], ["a", "b"], ["a", "b"])
    assert contents(tmp_path, "30 -4\n", laplacian=True)[1:] == (["-4", "30"], ["-4", "30"])
    assert contents(tmp_path, 'a,"b\nc",2\n', laplacian=True)[:2] == ([[0, 2], [0, 0]], ["a", "b\nc"])
    assert "line 2: numbers hold both" in refusal(saved(tmp_path, 'a,b,1.5\nb,c,"1,200"\n'), laplacian=True)
    assert contents(tmp_path, ",u,v\n0,5,6\n1,6,7\n", laplacian=True)[1] == ["5", "6", "7"]
    assert "same order" in refusal(saved(tmp_path, ",a,b\nb,0,2\na,2,0\n"), laplacian=True)
    assert "line 3, column 2" in refusal(saved(tmp_path, ",a,b\na,0,2\nb,?,0\n"), laplacian=True)


NAME = st.text("ab1 ,;|\t\n\"'=#%é", max_size=5).map(lambda middle: f"x{middle}y")


@given(
    rows=st.lists(NAME, min_size=2, max_size=4),
    columns=st.lists(NAME, min_size=1, max_size=6),
    place=st.integers(0, 6),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_what_the_csv_module_writes(tmp_path_factory, rows, columns, place, separator, quoting):
    numbers, text = random_array((len(rows), len(columns))).tolist(), io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    for name, cells in zip(["what", *rows], [columns, *numbers], strict=True):
        writer.writerow([*cells[:place], name, *cells[place:]])
    assert contents(tmp_path_factory.getbasetemp(), text.getvalue()) == (numbers, rows, columns)


@pytest.mark.parametrize("labels", [None, ["=1+1", "a,\nb", "#3", "-4", "'@x"]])
def test_a_basis_that_a_spreadsheet_saved_again_reads_back(tmp_path, labels):
    basis, path = random_array((5, 3)), tmp_path / "basis.csv"
    write_basis(path, basis, np.array([0, 5]), Communicator(), labels)
    assert read(path, format="dense").row_names == (labels or [*"01234"])
    again = saved(tmp_path, path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    np.testing.assert_array_equal(basis_in(again, 5), basis)
