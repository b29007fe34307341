"""A damaged file is read or refused in one line. It never crashes, warns or takes long."""

import gzip
import io
import json
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import dense, petsc_bytes, random_array, read, refusal, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT
from test_metabolic_models import JSON
from test_text_formats import BANNER, CLEAN

from distnull.errors import InputError
from distnull.io.formats import matrix_market
from distnull.io.formats.names import FORMATS
from distnull.io.input import contents, expansion
from distnull.io.text import decoding

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

MATRIX = random_array((3, 4), density=0.6)


def bytes_of(save, *arguments, **keywords):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


MATLAB = bytes_of(scipy.io.savemat, {"Problem": {"A": sp.csc_matrix(MATRIX), "name": "x"}, "n": 1.0})
SEEDS = [
    *(content.encode() for content in CLEAN.values()),
    b'source,target,weight\n"a b",c,1\nc,d,2\n',
    b"1,1,1,1,2\n1,2,1,1,1\n1,2,1,2,3\n2,1,1,1,1\n2,1,1,2,1\n2,1,2,1,4\n",
    petsc_bytes(MATRIX),
    bytes_of(np.save, MATRIX),
    MATLAB,
    b'met,"in,1",out\nATP,0.5,1\n"A\nDP",2,3\nTotal,2.5,4\n',
    json.dumps(JSON).encode(),
    *(path.read_bytes() for path in sorted((ROOT / "tests/data/bases-format-2").glob("sparse.[mn]*"))),
]
TOKENS = [
    *(bytes([byte]) for byte in b' \n\r\t,;"-.01ei%#{\0\xff'),
    b"",
    b"9" * 12,
    b"1e308",
    b"nan",
    b"\xff" * 4,
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 4), st.sampled_from(TOKENS)), min_size=1, max_size=3
)


@settings(max_examples=400)
@given(st.sampled_from(SEEDS), EDITS, st.booleans(), st.none() | st.sampled_from(FORMATS))
def test_an_edited_file_is_read_or_refused(tmp_path_factory, seed, edits, laplacian, format):
    content = bytearray(seed)
    for place, length, token in edits:
        start = int(place * len(content))
        content[start : start + length] = token
    path = saved(tmp_path_factory.getbasetemp(), bytes(content), "edited")
    with pytest.MonkeyPatch.context() as patch:
        # An edit may declare a large size that is still possible.
        patch.setattr(contents, "BYTES_PER_DIMENSION", 2**20)
        try:
            assert np.isfinite(read(path, laplacian=laplacian, format=format).matrix.local.data).all()
        except InputError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable()


@pytest.mark.parametrize("content", [petsc_bytes(MATRIX), CLEAN["sms"].encode()[:-1]], ids=["petsc", "sms"])
def test_no_cut_goes_unremarked(tmp_path, content):
    for length in range(len(content)):
        with suppress(InputError):
            loaded = read(saved(tmp_path, content[:length]))
            assert loaded.notes or length < 5, length


def test_a_wrong_tag_in_a_mat_file_does_not_reach_scipy(tmp_path):
    """SciPy's reader dies of a segmentation fault on both."""
    content = bytes_of(scipy.io.savemat, {"A": MATRIX, "b": 1.0})
    np.testing.assert_array_equal(dense(saved(tmp_path, content)), MATRIX)
    type_of_values, complex_flag = (176, 0), (145, 8)
    for place, byte in (type_of_values, complex_flag):
        edited = content[:place] + bytes([byte]) + content[place + 1 :]
        assert "element at byte 136" in refusal(saved(tmp_path, edited))


@pytest.mark.parametrize(
    "head, line, message",
    [
        (f"{BANNER}2 2 1\n", "1 1 1\n", "declares 1, and far more follow"),
        ("%%MatrixMarket matrix array real general\n2 2\n", "1\n", "declares 4, and far more follow"),
        ("2 2 M\n0 0 0\n", "1 1 1\n", "line 3: an entry follows"),
    ],
    ids=range(3),
)
def test_reading_stops_at_a_surplus_of_entries(tmp_path, monkeypatch, head, line, message):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 60)
    monkeypatch.setattr(matrix_market, "MOST_SURPLUS", 10)
    assert message in refusal(saved(tmp_path, head + line * 200 + "never read"))


def test_compressed_text_may_hold_what_it_declares(tmp_path, monkeypatch):
    for name in "MOST_BYTES", "MOST_PADDING_BYTES":
        monkeypatch.setattr(expansion, name, 2**19)
    zeros = b"%%MatrixMarket matrix array real general\n400 400\n" + b"0.0\n" * 400**2
    assert read(saved(tmp_path, gzip.compress(zeros))).matrix.shape == (400, 400)


def test_a_quote_that_never_closes_is_refused(tmp_path):
    assert "damaged" in refusal(saved(tmp_path, 'a,"' + "x" * 200_000), laplacian=True)


@pytest.mark.parametrize("sizes", ["1e308 1e308 1", "1 1 1e308", "-1e308 1 1"])
def test_an_absurd_size_gives_a_short_message(tmp_path, sizes):
    assert len(refusal(saved(tmp_path, f"{BANNER}{sizes}\n"))) < 120
