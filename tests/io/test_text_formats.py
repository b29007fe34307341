"""Matrix Market, SMS and Harwell-Boeing, clean and as people save them."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import dense, random_array, read, refusal, remarks, saved
from hypothesis import given
from hypothesis import strategies as st

from distnull.io.text import decoding

EXPECTED = np.array([[1.5, 0, -250.0, 0], [0, 0, 0, 0], [0, 0.125, 0, 4]])
TRIPLETS = "1 1 1.5\n1 3 -2.5e2\n3 2 0.125\n3 4 4\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
HARWELL_BOEING = (
    "A title                                                                 KEY\n"
    "             4             1             1             2             0\n"
    "RRA                        3             4             4             0\n"
    "(5I3)           (4I3)           (3E12.4)\n"
    "  1  2  3  4  5\n"
    "  1  3  1  3\n"
    "  0.1500e+01  0.1250e+00 -0.2500e+03\n"
    "  0.4000e+01\n"
)
CLEAN = {
    "coordinate": f"{BANNER}% a comment\n3 4 4\n{TRIPLETS}",
    "array": "%%MatrixMarket matrix array real general\n3 4\n1.5\n0\n0\n0\n0\n0.125\n-2.5e2\n0\n0\n0\n0\n4\n",
    "sms": f"3 4 M\n{TRIPLETS}0 0 0\n",
    "harwell-boeing": HARWELL_BOEING,
    "triplets": TRIPLETS,
    "dense": "1.5 0 -2.5e2 0\n0 0 0 0\n0 0.125 0 4\n",
}
SAVINGS = {
    "as it is": str.encode,
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda s: s.encode("utf-16-be"),
    "UTF-32": lambda s: s.encode("utf-32"),
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "CR": lambda s: s.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "DOS end mark": lambda s: s + "\x1a",
    "blank lines": lambda s: "\n" + s.replace("\n", "\n \n"),
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda s: s.replace(" ", "\t"),
    "indented": lambda s: s.replace("\n", " \n  "),
    "no-break spaces": lambda s: s.replace(" ", "\xa0"),
    "typeset minus": lambda s: s.replace("-", "\u2212"),
    "D exponents": lambda s: s.replace("e2", "D+02").replace("e+0", "D+0"),
    "one percent sign": lambda s: s.replace("%%", "%"),
    "accents": lambda s: f"% Poincaré\n{s}",
    "accents in a code page": lambda s: f"# Poincaré…\n{s}".encode("cp1252"),
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz of UTF-16": lambda s: lzma.compress(s.encode("utf-16")),
}
SPREADSHEETS = {
    "commas": lambda s: s.replace(" ", ","),
    "commas and spaces": lambda s: s.replace(" ", ", "),
    "padded": lambda s: s.replace(" ", ",").replace("\n", ",,\n,,,\n"),
    "semicolons and decimal commas": lambda s: s.replace(" ", ";").replace(".", ","),
    "tabs and decimal commas": lambda s: s.replace(" ", "\t").replace(".", ","),
    "quoted": lambda s: '"' + s.replace(" ", '","').replace("\n", '"\n"')[:-1],
    "quoted decimal commas": lambda s: (
        '"' + s.replace(" ", '","').replace("\n", '"\n"').replace(".", ",")[:-1]
    ),
    "comments at line ends": lambda s: s.replace("5\n", "5 # checked, 1.0\n"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_resaved_file_reads_as_the_clean_one(tmp_path, saving):
    for name, content in CLEAN.items():
        path = saved(tmp_path, SAVINGS[saving](content), "my matrix é.dat")
        np.testing.assert_array_equal(dense(path), EXPECTED, name)


@pytest.mark.parametrize("saving", SPREADSHEETS)
def test_a_file_from_a_spreadsheet_reads_as_the_clean_one(tmp_path, saving):
    for name in CLEAN.keys() - {"harwell-boeing"}:
        np.testing.assert_array_equal(
            dense(saved(tmp_path, SPREADSHEETS[saving](CLEAN[name]))), EXPECTED, name
        )


@given(
    size=st.integers(1, 7),
    kind=st.sampled_from(["real", "integer", "complex"]),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    as_array=st.booleans(),
    block=st.integers(1, 60),
)
def test_matrix_market_from_scipy(tmp_path_factory, size, kind, symmetry, as_array, block):
    matrix = random_array((size, size + (symmetry == "general")), kind == "complex", 0.6, seed=block)
    matrix = np.round(9 * matrix).astype(int) if kind == "integer" else matrix
    if symmetry != "general":
        matrix = matrix + {"symmetric": matrix.T, "skew-symmetric": -matrix.T}.get(symmetry, matrix.T.conj())
    path = tmp_path_factory.getbasetemp() / "scipy.mtx"
    if as_array and kind == "complex" and symmetry == "skew-symmetric":
        # SciPy 1.10 writes this one case with its diagonal, against the specification.
        as_array = False
    scipy.io.mmwrite(path, matrix if as_array else sp.coo_matrix(matrix), symmetry=symmetry, precision=17)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "BLOCK_BYTES", block)
        np.testing.assert_allclose(dense(path), matrix, rtol=1e-15)


def test_pattern_entries_are_one_and_repeated_entries_add_up(tmp_path):
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n"
    assert dense(saved(tmp_path, pattern)).tolist() == [[0, 1], [1, 1]]
    assert dense(saved(tmp_path, f"{BANNER}1 1 2\n1 1 2\n1 1 3\n")).tolist() == [[5]]


def test_a_symmetric_file_that_lists_both_triangles_is_not_doubled(tmp_path):
    both = BANNER.replace("general", "symmetric") + "3 3 3\n2 1 5\n1 2 5\n1 3 7\n"
    assert dense(saved(tmp_path, both)).tolist() == [[0, 5, 7], [5, 0, 0], [7, 0, 0]]
    assert "row 1, column 2 breaks" in refusal(saved(tmp_path, both.replace("1 2 5", "1 2 6")))


@pytest.mark.parametrize("body, value", [("1 1\n2 2\n", 1), ("1 1 7\n2 2 7\n1 2 0\n", 7)])
def test_a_size_line_with_no_banner_is_recognized_and_noted(tmp_path, body, value):
    loaded = read(saved(tmp_path, f"2 3 {body.count(chr(10))}\n{body}"))
    assert loaded.matrix.local.toarray().tolist() == [[value, 0, 0], [0, value, 0]]
    assert "--format triplets" in remarks(loaded)[0]


@pytest.mark.parametrize(
    "content, message",
    [
        (f"{BANNER}3 4 5\n{TRIPLETS}", "cut short: the header declares 5 entries, and 4 follow"),
        (f"{BANNER}3 4 3\n{TRIPLETS}", "too many entries: the header declares 3 entries, and 4 follow"),
        (f"{BANNER}3 3 4\n\n% x\n{TRIPLETS}", "line 8: column index 4 is out of range"),
        (f"{BANNER}3 3 1\n0 1 1\n", "line 3: row index 0 is out of range"),
        (f"{BANNER}3 3 1\n1.5 1 1\n", "line 3: row index 1.5"),
        (f"{BANNER}3 4 5\n{TRIPLETS}2 2 NaN\n", "line 7: '2 2 NaN' holds NaN or infinity"),
        (f"{BANNER}3 4 5\n{TRIPLETS}2 2 1e999\n", "line 7: '2 2 1e999' holds NaN or infinity"),
        (f"{BANNER}3 4 5\n{TRIPLETS}2 2 #N/A\n", "line 7: '#N/A' is not a number"),
        (f"{BANNER}3 4 5\n{TRIPLETS}2 2", "line 7: 2 numbers where 3 are expected"),
        (f"{BANNER}1 1 2\n1 1 1e308\n1 1 1e308\n", "row 1, column 1 is inf"),
        (f"{BANNER}3 4\n", "line 2: '3 4' is not the size line"),
        (f"{BANNER}-3 4 0\n", "negative"),
        (f"{BANNER}99999999999 3 0\n", "exceeds the limit of 2147483647"),
        (f"{BANNER}3 3 99999999999999999\n", "GiB a rank"),
        (BANNER, "empty"),
        (BANNER.replace("real", "quaternion") + "1 1 0\n", "line 1: the banner has 'quaternion'"),
        (BANNER.replace("general", "symmetric") + "1 2 0\n", "line 2: a symmetric matrix must be square"),
        (BANNER.replace("general", "skew-symmetric") + "1 1 1\n1 1 1\n", "row 1, column 1 breaks"),
        (CLEAN["array"][:-2], "declares 12 entries, and 11 follow"),
        (CLEAN["array"] + "1\n", "declares 12 entries, and 13 follow"),
        (CLEAN["array"].replace("3 4", "90000000 90000000"), "GiB a rank"),
        (f"3 4 M\n{TRIPLETS}", "cut short: no closing line"),
        (CLEAN["sms"] + "1 1 1\n", "line 7: an entry follows the closing line"),
        (f"2 4 M\n{TRIPLETS}0 0 0\n", "line 4: row index 3 is out of range"),
        (HARWELL_BOEING[:-13], "cut short before the last value"),
        (HARWELL_BOEING + "  0.4000e+01\n", "line 9: more data"),
        (HARWELL_BOEING.replace("  1  3  1  3", "  1  4  1  3"), "line 6: row index 4 is out of range"),
        (HARWELL_BOEING.replace("  2  3  4  5", "  3  2  4  5"), "pointers do not rise"),
        (HARWELL_BOEING.replace("0.4000e+01", "       NaN"), "line 8: value nan is NaN or infinity"),
        (HARWELL_BOEING.replace("0.4000e+01", "      four"), "line 8: 'FOUR' is not a number"),
        (HARWELL_BOEING.replace("RRA", "RRE"), "line 3: the matrix is stored as unassembled elements"),
        (HARWELL_BOEING.replace("RRA", "RSA"), "must be square"),
    ],
)
def test_a_bad_file_is_refused_with_place_and_cause(tmp_path, monkeypatch, content, message):
    assert message in refusal(saved(tmp_path, content))
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 9)
    assert message in refusal(saved(tmp_path, gzip.compress(content.encode("utf-16"))))


def test_harwell_boeing_from_scipy(tmp_path):
    matrix = random_array((30, 30), density=0.3)
    scipy.io.hb_write(str(tmp_path / "a"), sp.csc_matrix(matrix))
    np.testing.assert_array_equal(dense(tmp_path / "a"), matrix)


@pytest.mark.parametrize(
    "kind, value_format, values, expected",
    [
        ("PSA", "", "", [[1, 1], [1, 1]]),
        ("iua", "(3I2)", "10-220\n", [[10, 0], [-2, 20]]),
        ("RUA", "(3D8.1)", "1.0D 00 -2.0-100-3.0D+01\n", [[1, 0], [-2e-100, -30]]),
        ("RSA", "(1P,3E8.1)", "    10.0 2.0E+00    30.0\n", [[1, 2], [2, 3]]),
        ("RZA", "(3F4.1)", " 0.0 2.0 0.0\n", [[0, -2], [2, 0]]),
        ("CHA", "(4F4.1)", " 1.0 0.0 2.0-3.0\n 4.0 0.0\n", [[1, 2 + 3j], [2 - 3j, 4]]),
    ],
)
@pytest.mark.parametrize("right_side", [False, True])
def test_harwell_boeing_types_and_fortran_fields(tmp_path, kind, value_format, values, expected, right_side):
    header = f"\n 4 1 1 1 {int(right_side)}\n{kind} 2 2 3 0\n(3I1) (3I1) {value_format}\n"
    content = header + "F 1 0\n" * right_side + "134\n122\n" + values + " 9.0 9.0\n" * right_side
    assert dense(saved(tmp_path, content)).tolist() == expected
