"""A guess about a table or an edge list is safe, or warns and names the flag that settles it."""

import numpy as np
import pytest
from filesupport import edges_of, read, refusal, saved

import distnull
from distnull.io.text.dialect import Dialect

NUMBERS = [[0.5, 1], [2, 3]]
WITH_BOLT = [[0.5, 1], [7, 8], [2, 3]]
TRIPLETS = "1,1,5\n2,1,6\n1,2,7\n3,2,8\n"
AS_TRIPLETS, AS_TABLE = [[5, 7], [6, 0], [0, 8]], [[1, 1, 5], [2, 1, 6], [1, 2, 7], [3, 2, 8]]
OCTAVE = "# name: A\n# type: matrix\n# rows: 1\n# columns: 2\n"
COSTS = "900,40,940\n800,75,875\n850,60,910\n990,30,1020\n"


def matrix_of(loaded):
    return loaded.matrix.local.toarray().tolist()


def plain(*edges):
    return dict.fromkeys(map(tuple, map(str.split, edges)), 1)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("pay,tips,both\n" + COSTS, [[900, 40, 940], [800, 75, 875], [850, 60, 910], [990, 30, 1020]]),
        ("height,mass\n170,60\n180,85\n165,70\n", [[170, 60], [180, 85], [165, 70]]),
        ("a,b,c\n1,0,1\n1,1,0\n1,0,1\n1,1,0\n", [[1, 0, 1], [1, 1, 0]] * 2),
        ("user,item,rating\n" + TRIPLETS, AS_TRIPLETS),
        ("userId,movieId,rating\n1,7,5\n", [[0, 0, 0, 0, 0, 0, 5]]),
        ("row,col,re,im\n1,1,5,6\n", [[5 + 6j]]),
        ("part,a,b\nnut,0.5,1\n**bolt**,7,8\npin,2,3\n", WITH_BOLT),
        ("part,a,b\nnut,0.5,1\n# checked, twice\npin,2,3\n", NUMBERS),
        ("a,b\n0.5,1\n#7,8\n2,3\n", NUMBERS),
        ("a,b\n0.5,1\n####,\n2,3\n", NUMBERS),
        (OCTAVE + " 1 2\n", [[1, 2]]),
        ("land,2031,2030\nA,0.5,1\nB,2,3\n", NUMBERS),
        ("land,a,b\nunit,kg,m\nA,0.5,1\nB,2,3\n", NUMBERS),
        (",True,False\nA,0.5,1\nB,2,3\n", NUMBERS),
        ("a,b,c\nTrue,FALSE,2\nfalse,TRUE,3\n", [[1, 0, 2], [0, 1, 3]]),
        ("True False\nFalse True\n", [[1, 0], [0, 1]]),
        ("A,True,False\nB,False,True\n", [[1, 0], [0, 1]]),
        ("1.125,2\n3,4.375\n", [[1.125, 2], [3, 4.375]]),
        ("1.125\t200.000\n3.000\t4.375\n", [[1.125, 200], [3, 4.375]]),
        ("1,125;2,5\n300;4\n", [[1.125, 2.5], [300, 4]]),
    ],
)
def test_a_plain_table_needs_no_flag(tmp_path, text, expected):
    loaded = read(saved(tmp_path, text))
    assert (matrix_of(loaded), loaded.warnings) == (expected, [])


@pytest.mark.parametrize(
    "text, flag, value, expected",
    [
        (TRIPLETS, "format", "triplets", AS_TRIPLETS),
        ("p,q,k\n" + TRIPLETS, "format", "dense", AS_TABLE),
        ("shop_id,part_id,k\n1,4,2\n", "format", "triplets", [[0, 0, 0, 2]]),
        (
            "a,b,c\n1,1,5\n9,1,6\n1,9,7\n9,9,8\n",
            "format",
            "dense",
            [[1, 1, 5], [9, 1, 6], [1, 9, 7], [9, 9, 8]],
        ),
        ("2 2 3\n1 1 5\n2 2 6\n1 2 7\n", "format", "mtx", [[5, 7], [0, 6]]),
        ("1,1,1,1,2\n" * 6, "format", "dense", [[1, 1, 1, 1, 2]] * 6),
        ("row,col,value,time\n1,2,5,99\n", "columns", "row,col,value", [[0, 5]]),
        ("a,b,c\n0.5,1,\n2,3,\n", "columns", "a,b", NUMBERS),
        ("part,a,b\nnut,0.5,1\n#bolt,7,8\npin,2,3\n", "row_names", "part", WITH_BOLT),
        ("part,a,b\nnut,0.5,1\n% lost,7,8\npin,2,3\n", "row_names", 0, WITH_BOLT),
        ("part,a,b\n#1,0.5,1\n#2,2,3\n", "row_names", "part", NUMBERS),
        ("part,a,b\n10,0.5,1\n#bolt,7,8\n11,2,3\n", "row_names", "part", WITH_BOLT),
        ("part,a,b\nnut,0.5,1\npin,2,3\nSum,2.5,4\n", "row_names", "part", [*NUMBERS, [2.5, 4]]),
        ("v a b\np 0.5 1\np 2 3\n", "row_names", 0, NUMBERS),
        ("a,share,b\n0.5,1/2,1\n2,3/4,3\n", "row_names", "share", NUMBERS),
        (",a,b\n0.25,0.5,1\n0.75,2,3\n", "row_names", 0, NUMBERS),
        ("label,a,b\n1,0.5,1\n1,2,3\n", "row_names", "none", [[1, 0.5, 1], [1, 2, 3]]),
        ("id,a,b\n7,0.5,1\n-9,2,3\n", "row_names", "id", NUMBERS),
        ("dose,10,20\nA,0.5,1\nB,2,3\n", "header", "yes", NUMBERS),
        ("Doses\ndose,10,20\nA,0.5,1\nB,2,3\n", "header", True, NUMBERS),
        ("2030,2031\n0.5,1\n2,3\n", "header", "yes", NUMBERS),
        ("rent,1900,1950\nfood,2,3\n", "header", False, [[1900, 1950], [2, 3]]),
        ("x,y,7\n0.5,1,2\n", "header", "yes", [[0.5, 1, 2]]),
        ("a;b\n1.200;980\n", "thousands", ".", [[1200, 980]]),
        ("a;b\n1.200;980\n", "decimal", ".", [[1.2, 980]]),
        ("a,b\n1.200,980\n", "thousands", ".", [[1200, 980]]),
        ("a;b\n1,200;980\n", "thousands", ",", [[1200, 980]]),
        ("1,200\t5\n", "thousands", ",", [[1200, 5]]),
        ("1,200 5\n", "decimal", ",", [[1.2, 5]]),
        ("i j v\n1 2 1,200\n", "thousands", ",", [[0, 1200]]),
        ("1 200\t0.5\n3 400\t2\n", "thousands", " ", [[1200, 0.5], [3400, 2]]),
        ("mass\n1,5\n2,5\n", "decimal", ",", [[1.5], [2.5]]),
        ("Masses\n1,5\n2,5\n", "decimal", ".", [[1, 5], [2, 5]]),
        ("a b\n4 0.5 1\n2 2 3\n", "row_names", 0, NUMBERS),
        ("Small table\n4 0.5 1\n2 2 3\n", "row_names", "none", [[4, 0.5, 1], [2, 2, 3]]),
        ('"1" -0.5 1\n"2" 2 3\n', "row_names", 0, [[-0.5, 1], [2, 3]]),
        ('"30","10"\n0.5,1\n2,3\n', "header", "yes", NUMBERS),
        ("#,a,b\n1,0.5,1\n2,2,3\n", "row_names", 0, NUMBERS),
        ("part,a,b\nnut,0.5,1\n%,7,8\npin,2,3\n", "row_names", 0, WITH_BOLT),
    ],
)
def test_a_doubtful_table_warns_until_the_flag_is_given(tmp_path, text, flag, value, expected):
    path = saved(tmp_path, text)
    assert any("--" + flag.replace("_", "-") in warning for warning in read(path).warnings)
    settled = read(path, **{flag: value})
    assert (matrix_of(settled), settled.warnings) == (expected, [])


@pytest.mark.parametrize(
    "text",
    ["part,a,b\nnut,-,-\npin,2,3\n", "nut,0.5\npin,2,3\nrod,4,5\n", "part,a,b\npin,2,3\n#bolt,NA,8\n"],
)
def test_a_bad_row_is_not_skipped_in_silence(tmp_path, text):
    assert "line " in read(saved(tmp_path, text)).warnings[0]


@pytest.mark.parametrize(
    "text, flags, rows, columns",
    [
        ("state,1,2\n1,0.5,1\n2,2,3\n", {"header": "yes", "row_names": "state"}, ["1", "2"], ["1", "2"]),
        ("state,1,2\n1,0.5,1\n2,2,3\n", {"row_names": "state"}, ["1", "2"], ["1", "2"]),
        ("who,b,note,a\nx,1,,0.5\ny,3,late,2\n", {"columns": "a, b"}, ["x", "y"], ["a", "b"]),
        (
            "who,b,note,a\nx,1,,0.5\ny,3,late,2\n",
            {"columns": [3, "b"], "row_names": "none"},
            None,
            ["a", "b"],
        ),
        ('"b" "a"\n"x" 1 0.5\n"y" 3 2\n', {"columns": "a,b"}, ["x", "y"], ["a", "b"]),
        ('"p,q",0,z\n0.5,1,9\n2,3,9\n', {"columns": '"p,q",0'}, None, ["p,q", "0"]),
        ("1 9 0.5\n3 9 2\n", {"columns": np.array([2, 0])}, None, None),
        ("# a,b\n0.5,1\n2,3\n", {"header": "yes"}, None, ["a", "b"]),
        ("# z b a\n9 1 0.5\n9 3 2\n", {"columns": "a,b"}, None, ["a", "b"]),
        ("a,b,id\n0.5,1,7\n2,3,9\n", {"row_names": 2}, ["7", "9"], ["a", "b"]),
    ],
)
def test_flags_pick_the_header_the_names_and_the_columns(tmp_path, text, flags, rows, columns):
    loaded = read(saved(tmp_path, text), **flags)
    assert (matrix_of(loaded), loaded.row_names, loaded.column_names) == (NUMBERS, rows, columns)
    assert loaded.warnings == []


@pytest.mark.parametrize(
    "text, mark",
    [
        ('"1,234,567.5",-12\n', ","),
        ("12,34,567.5\t-12\n", ","),
        ("1.234.567,5;-12\n", "."),
        ("1'234'567.5 -12\n", "'"),
        ("1\u202f234\u202f567,5;-12\n", "\u202f"),
    ],
)
def test_grouped_digits(tmp_path, text, mark):
    assert matrix_of(read(saved(tmp_path, text), thousands=mark)) == [[1234567.5, -12]]


@pytest.mark.parametrize(
    "text, flags, message",
    [
        ("state,1,2\n1,0.5,1\n", {}, "pass --header yes"),
        *((f"a;b\n1;2\n{row}\n3;4\n", {}, "line 3, column 1") for row in ("####;5", "#WERT!;5", "#NV;#NV")),
        (".\t.\n.5\t1\n", {}, "'.' is not a number"),
        (OCTAVE + "1 2\n\n" + OCTAVE + "3 4\n", {}, "declare a 1 x 2 matrix, and the lines give 2 x 2"),
        (
            "# type: sparse matrix\n# nnz: 4\n# rows: 3\n# columns: 5\n" + TRIPLETS,
            {"format": "triplets"},
            "declare a 3 x 5 matrix, and the lines give 3 x 2",
        ),
        ("**a**\tb\tc\n1\t2\t#3\n4\t5\tx\n", {"header": "yes"}, "line 1: this comment may be the header"),
        ("5 %,1\n7 %,2\n", {}, "'5 %' is not a number"),
        ("a,b\n0.5,1\n", {"header": "no"}, "line 1, column 1: 'a' is not a number"),
        ("a,b\nkg,m\n0.5,1\n", {"header": "yes"}, "line 2, column 1: 'kg' is not a number"),
        ("My own small table\n7 9\n0.5 1\n", {"header": "yes"}, "does not name the 2 columns"),
        ("a,b\n0.5,1\n", {"columns": "a,c"}, "no column 'c'; the headings are 'a', 'b'"),
        ("0.5,1\n", {"row_names": 2}, "no column '2'"),
        ("a,a\n0.5,1\n", {"columns": "a"}, "several columns are headed 'a'"),
        ("a,b\n0.5,1\n", {"columns": "a,0"}, "a column twice"),
        ("a,b\n0.5,1\n", {"columns": "a,b", "row_names": "a"}, "the same column"),
        ("n,a,b\nx,0.5,1\ny,7,2,3\n", {"columns": "a,b"}, "line 3: 4 cells where 3 are expected"),
        ("a;b\n1.5;2\n", {"thousands": "."}, "line 2, column 1: '1.5' is not a finite number as"),
        ("a;b\n1,5;2\n", {"decimal": "."}, "line 2, column 1: '1,5' is not a finite number as"),
        ("3;0.5\n", {"columns": "1", "format": "triplets"}, "triplets are lines of row, column"),
        ("a;b\n#x;2\n", {"columns": "0,1"}, "all lines below the header are comments"),
        ("a b c d\n", {"laplacian": True, "columns": "0"}, "the two ends"),
        ("a b\nb c\n", {"laplacian": True, "row_names": 0}, "--row-names does not apply"),
        ("a\tb\t2\n\tb\t3\n", {"laplacian": True}, "line 2: ' b 3' is not an edge"),
        ("3,,4\n1,2,\n", {"laplacian": True}, "line 1: '3,,4' is not an edge"),
        ("a binds b\n", {"laplacian": True}, "--columns"),
    ],
)
def test_what_goes_against_a_flag_is_refused(tmp_path, text, flags, message):
    assert message in refusal(saved(tmp_path, text), **flags)


@pytest.mark.parametrize(
    "flags",
    [
        *({"header": value} for value in ("maybe", 0, None)),
        *({"row_names": value} for value in (-1, True, "", 1.5)),
        *({"columns": value} for value in ("", "a,,b", [], 3, [None], {"a"})),
        *({"thousands": value} for value in ("", "1", ",,", 3)),
        {"decimal": ";"},
        {"thousands": ",", "decimal": ","},
    ],
    ids=str,
)
def test_a_bad_flag_is_refused_by_name(flags):
    with pytest.raises(distnull.InputError, match="--" + next(iter(flags)).replace("_", "-")):
        Dialect(**flags)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("origin,destination\nA,B\n", plain("A B")),
        ("from,to\n7,2\n1,2\n2,3\n", plain("7 2", "1 2", "2 3")),
        ("from,to\n#a,#b\nc,d\n", plain("#a #b", "c d")),
        ("from,to\n1,2\n#a,#b\n", plain("1 2", "#a #b")),
        ('from,to\n"#a",b\n# checked, twice\n', plain("#a b")),
        ("#a b\nb #a\n", plain("#a b", "b #a")),
        ("#FromNodeId ToNodeId\na b\nb c\n", plain("a b", "b c")),
        ("# FromNodeId\tToNodeId\n1\t2\n#5\t6\n2\t3\n", plain("1 2", "2 3")),
        ("\tsource\ttarget\n0\ta\tb\n", plain("a b")),
        (",source,target\n0,a,b\n1,b,c\n", plain("a b", "b c")),
        ("source,target,kind\na,b,friend\n", plain("a b")),
        ("source,target\na,b,2\nb,c,3\n", {("a", "b"): 2, ("b", "c"): 3}),
        ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"\n', plain("a b", "b c")),
        ("a|b|2\nb|c|3\n", {("a", "b"): 2, ("b", "c"): 3}),
        ("x|a x|b\nx|b x|c\n", plain("x|a x|b", "x|b x|c")),
        ("a;b;1,5\nb;c;2,5\n", {("a", "b"): 1.5, ("b", "c"): 2.5}),
        ("A, J;B, K\nB, K;C, L\n", {("A, J", "B, K"): 1, ("B, K", "C, L"): 1}),
        ("a,b\nb,c;d\n", plain("a b", "b c;d")),
        ("u,v,weight (kg)\na,b,2\n", {("a", "b"): 2}),
        ("from,to,weight\na,b,True\nb,c,False\n", plain("a b")),
        ("False True False\nTrue False False\nFalse False False\n", plain("1 2", "2 1")),
        (b"a\x81 b\na\x8d b\n", plain("a\x81 b", "a\x8d b")),
    ],
)
def test_a_plain_edge_list_needs_no_flag(tmp_path, text, expected):
    loaded = read(saved(tmp_path, text), laplacian=True)
    assert (edges_of(loaded), loaded.warnings) == (expected, [])


@pytest.mark.parametrize(
    "text, flag, value, expected",
    [
        ("boss,clerk\na,b\nb,c\n", "header", "yes", plain("a b", "b c")),
        ("0,1\na,b\nb,c\n", "header", "yes", plain("a b", "b c")),
        ("from to\n1 5 6\n2 6 7\n", "columns", "1,2", plain("5 6", "6 7")),
        ("from,to\n1,a,b\n2,b,c\n", "columns", "1,2", plain("a b", "b c")),
        ("a b 1,5\nb c 2,5\n", "decimal", ",", {("a", "b"): 1.5, ("b", "c"): 2.5}),
        ("a;b,x\na;b,y\n", "columns", "0,1", plain("a b,x", "a b,y")),
        ("x,a;b\ny,a;b\nx,a;c\n", "columns", "0,1", plain("x,a b", "y,a b", "x,a c")),
        ("x a;b\ny a;b\n", "columns", "0,1", {("x a", "b"): 1, ("y a", "b"): 1}),
        ("A J|B\nA K|C\n", "columns", "0,1", plain("A J|B", "A K|C")),
        ("x y\na b\n", "header", "no", plain("x y", "a b")),
        ("source,target\nsource,a\n", "header", "no", plain("source target", "source a")),
        ("a b\nb c\n1 2\n", "header", "no", plain("a b", "b c", "1 2")),
        ("7,2\n1,2\n2,3\n", "header", "no", plain("7 2", "1 2", "2 3")),
        ("7,2\n1,2\n2,3\n", "header", "yes", plain("1 2", "2 3")),
        ("3 2\n1 2 1\n2 3 1\n", "header", "yes", plain("1 2", "2 3")),
        ("#a,b\nb,c\nc,d\n", "header", "no", plain("#a b", "b c", "c d")),
        ("from,to\n#a,b\n", "columns", "from,to", plain("#a b")),
        ("a b\n#a c\nb c\n", "columns", "0,1", plain("a b", "#a c", "b c")),
        ("a\tbinds\tb\nb\tbinds\tc\n", "columns", "0,2", plain("a b", "b c")),
        ("1 2 1 99\n", "columns", "0,1,2", plain("1 2")),
        ("from,to,year\n1,2,1999\n", "columns", "from,to", plain("1 2")),
        ("from,to,kind,score\na,b,x,2\n", "columns", "from,to,score", {("a", "b"): 2}),
        ("a\tb\t2\nb\tc\t\n", "columns", "0,1,2", {("a", "b"): 2, ("b", "c"): 1}),
        ("from,to\na,NA\n", "columns", "0,1", plain("a NA")),
        ("0 1 0\n0 0 1\n1 0 0\n", "format", "dense", plain("1 2", "2 3", "3 1")),
        ("1\t2\t1,200\n2\t3\t1\n", "thousands", ",", {("1", "2"): 1200, ("2", "3"): 1}),
        ("a;b;1.200\n", "thousands", ".", {("a", "b"): 1200}),
        ("1.000;1\n1;2\n2;3\n", "thousands", ".", plain("1000 1", "1 2", "2 3")),
    ],
)
def test_a_doubtful_edge_list_warns_until_the_flag_is_given(tmp_path, text, flag, value, expected):
    path = saved(tmp_path, text)
    assert any(f"--{flag}" in warning for warning in read(path, laplacian=True).warnings)
    settled = read(path, laplacian=True, **{flag: value})
    assert (edges_of(settled), settled.warnings) == (expected, [])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("#boss clerk\na b\nc d\n", plain("a b", "c d")),
        ("% of pay,clerk\na,b\nc,d\n", plain("a b", "c d")),
        ("# by hand\n#boss,clerk,pay\n#a,b,1\nb,#a,1\n", plain("#a b", "b #a")),
        ("# by hand\nboss clerk\na b\n", plain("a b")),
    ],
)
def test_a_stated_header_may_start_like_a_comment(tmp_path, text, expected):
    loaded = read(saved(tmp_path, text), laplacian=True, header="yes", columns=range(2))
    assert (edges_of(loaded), loaded.warnings) == (expected, [])


def test_a_comma_that_is_called_the_decimal_mark_does_not_split_a_number(tmp_path):
    loaded = read(saved(tmp_path, "246,524\n3,5\n"), decimal=",")
    assert matrix_of(loaded) == [[246.524], [3.5]] and "one column" in loaded.notes[0]


@pytest.mark.parametrize(
    "form",
    [
        "%%MatrixMarket matrix coordinate real general\n1 2 2\n1 1 {}\n1 2 {}\n",
        "%%MatrixMarket matrix array real general\n1 2\n{}\n{}\n",
        "1 2 M\n1 1 {}\n1 2 {}\n0 0 0\n",
    ],
    ids=["coordinate", "array", "sms"],
)
def test_a_format_without_flags_warns_of_commas_and_names_no_flag(tmp_path, form):
    (warning,) = read(saved(tmp_path, form.format("1,200", 980))).warnings
    assert "'1,200'" in warning and "--" not in warning + refusal(saved(tmp_path, form.format("1,2", "1.2")))
    for numbers in ("1.200", 980), ("1,200", "0,5"):
        assert read(saved(tmp_path, form.format(*numbers))).warnings == []


def test_a_size_line_that_is_confirmed_brings_the_isolated_vertices(tmp_path):
    loaded = read(saved(tmp_path, "5 2\n1 2\n2 3\n"), laplacian=True, header="yes")
    assert loaded.vertex_ids.tolist() == [1, 2, 3, 4, 5]


def test_integers_ascend_whatever_else_the_lines_hold(tmp_path):
    loaded = read(saved(tmp_path, "from,to,kind\n10,9,x\n9,-1,y\n"), laplacian=True)
    assert (loaded.row_names, edges_of(loaded)) == (["-1", "9", "10"], plain("10 9", "9 -1"))


def test_a_warning_reaches_python(tmp_path):
    with pytest.warns(distnull.ReadingWarning, match="'1.200' on line 2 .* thousands="):
        distnull.read_matrix(saved(tmp_path, "a;b\n1.200;980\n"))


@pytest.mark.parametrize(
    "text", ["a;b\n1.200;0\n980;1\n", "%%MatrixMarket matrix coordinate real general\n2 1 1\n1 1 1,200\n"]
)
@pytest.mark.filterwarnings("ignore::distnull.UncertifiedWarning")
def test_verify_passes_on_a_warning_about_the_basis(tmp_path, text):
    with pytest.warns(distnull.ReadingWarning, match="^in the basis: .* may set thousands apart") as caught:
        result = distnull.verify([[0, 1]], saved(tmp_path, text))
    assert str(caught[0].message) in result.notes and "--" not in str(caught[0].message)
