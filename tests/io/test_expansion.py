"""Compressed data are refused once they pass a limit. The limits are scaled down here."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from filesupport import dense, random_array, read, refusal, saved
from test_damaged_files import bytes_of

from distnull.errors import InputError
from distnull.io.formats import matlab_tags, npz
from distnull.io.input import expansion
from distnull.io.input.source import open_source
from distnull.io.read import load_matrix

LIMIT = 2**18
EXCESS = 6 * LIMIT
MTX = b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1\n"
NPY = bytes_of(np.save, np.eye(2))


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for module in expansion, matlab_tags, npz:
        monkeypatch.setattr(module, "MOST_PADDING_BYTES", LIMIT // 2)
    for name, value in {"MOST_BYTES": LIMIT, "MOST_LINE_BYTES": LIMIT, "MOST_RATIO": 10}.items():
        monkeypatch.setattr(expansion, name, value)
    monkeypatch.setattr(expansion, "LOOK_AHEAD_FROM", expansion.BLOCK_BYTES)


def in_zip(content, method=zipfile.ZIP_DEFLATED, name="a"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def in_tar(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("a")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": in_zip,
    "zip-bzip2": lambda content: in_zip(content, zipfile.ZIP_BZIP2),
    "zip-lzma": lambda content: in_zip(content, zipfile.ZIP_LZMA),
    "tar.gz": lambda content: gzip.compress(in_tar(content)),
    "gz.tar": lambda content: in_tar(gzip.compress(content)),
    "gz.gz": lambda content: gzip.compress(gzip.compress(content)),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_every_kind_of_compression_is_limited(tmp_path, pack):
    assert dense(saved(tmp_path, pack(MTX + b"\n" * 1000))).tolist() == [[1, 0], [0, 0]]
    assert "unpack it first" in refusal(saved(tmp_path, pack(MTX + b"\n" * EXCESS)))


@pytest.mark.parametrize(
    "head, unit, message",
    [
        (b"", b"7", "a line of over 0.25 MiB"),
        (b"", b"0,1,0,1,0,1,0\n", f"more than {LIMIT // 8} cells"),
        (b"", b"0,1,0,1,0,1,0\r", f"more than {LIMIT // 8} cells"),
        (b"", b"0" * 99 + b"\n", "GiB of text"),
        (MTX, b" \r\n", "blanks or comments in a row"),
        (MTX, b"% a rather_long_comment\n", "blanks or comments in a row"),
        (b"1,2\n", b",,,\n", "blanks or comments in a row"),
        ("1,2\n".encode("utf-16"), "\n".encode("utf-16")[2:], "blanks or comments in a row"),
        (NPY, b"\0", "holds more than its header declares"),
        (in_tar(MTX), b"\0", "holds more than its header declares"),
        (b"\x89HDF\r\n\x1a\n", b"\0", "GiB; unpack"),
    ],
    ids=range(11),
)
def test_the_refusal_comes_before_the_end_of_the_file(tmp_path, head, unit, message):
    cut_short = gzip.compress(head + unit * (EXCESS // len(unit)))[:-8]
    assert message in refusal(saved(tmp_path, cut_short))


def test_a_limit_is_found_ahead_of_the_reader_and_stays_found(tmp_path):
    source = open_source(saved(tmp_path, gzip.compress((b"0" * 99 + b"\n") * (EXCESS // 100))), None)
    for count in 2**17, 1:
        with pytest.raises(InputError, match="GiB of text"):
            source.read_at(0, count)


def test_what_is_ordinary_or_declared_may_be_large(tmp_path):
    table = random_array((200, 200))
    np.testing.assert_array_equal(
        dense(saved(tmp_path, gzip.compress(bytes_of(np.savetxt, table), 1))), table
    )
    identity = np.eye(500)
    for content in (
        gzip.compress(bytes_of(np.save, identity)),
        bytes_of(np.savez_compressed, identity),
        bytes_of(scipy.io.savemat, {"A": identity}, do_compression=True),
    ):
        assert max(expansion.MOST_RATIO * len(content), LIMIT) < identity.nbytes
        np.testing.assert_array_equal(dense(saved(tmp_path, content)), identity)
    # It is the cells that count, and not their 25 bytes each.
    text = bytes_of(np.savetxt, np.eye(170))
    assert len(text) > 2 * LIMIT and read(saved(tmp_path, gzip.compress(text))).matrix.local.nnz == 170


def test_limited_data_can_be_read_in_any_order(tmp_path):
    content = np.random.default_rng(0).bytes(LIMIT)
    with open_source(saved(tmp_path, gzip.compress(content)), None).open() as stream:
        for start in 200_000, 5, 260_000, 70_000, 2 * LIMIT, 0:
            stream.seek(start)
            assert stream.read(70_000) == content[start : start + 70_000]
        assert stream.seek(-3, io.SEEK_END) == LIMIT - 3 and stream.read() == content[-3:]


@pytest.mark.parametrize("name, message", [("a", "a line of over"), ("a.npy", "holds more than")])
def test_bzip2_in_a_zip_archive_is_not_expanded_at_once(tmp_path, name, message):
    content = (NPY if name == "a.npy" else b"") + b"7" * 2**24
    archive = bytearray(in_zip(content, zipfile.ZIP_BZIP2, name))
    # The directory understates the size.
    struct.pack_into("<I", archive, archive.rindex(b"PK\1\2") + 24, len(NPY))
    path = saved(tmp_path, bytes(archive))
    tracemalloc.start()
    try:
        assert message in refusal(path) and tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_an_npz_file_is_limited(tmp_path):
    assert "a.npy holds more than" in refusal(saved(tmp_path, in_zip(NPY + bytes(LIMIT), name="a.npy")))
    places = np.zeros(LIMIT, np.int32)
    repeated = sp.coo_array((np.ones(LIMIT), (places, places)), shape=(2, 2))
    assert "compressed=False" in refusal(saved(tmp_path, bytes_of(sp.save_npz, repeated)))
    assert dense(saved(tmp_path, bytes_of(sp.save_npz, repeated, compressed=False)))[0, 0] == LIMIT


@pytest.mark.parametrize("added_to_tag", [0, EXCESS])
def test_a_matlab_variable_may_not_hold_more_than_its_tag_or_its_shape_says(tmp_path, added_to_tag):
    plain = bytes_of(scipy.io.savemat, {"A": np.eye(2)})
    tag = struct.pack("=2I", matlab_tags.MATRIX, len(plain) - 136 + added_to_tag)
    packed = zlib.compress(tag + plain[136:] + bytes(EXCESS))
    content = plain[:128] + struct.pack("=2I", matlab_tags.COMPRESSED, len(packed)) + packed
    assert "the variable at byte 136 holds more than" in refusal(saved(tmp_path, content))


def test_a_matlab_struct_is_limited(tmp_path):
    content = bytes_of(scipy.io.savemat, {"job": {"A": np.eye(500)}}, do_compression=True)
    assert "-nocompression" in refusal(saved(tmp_path, content))


@pytest.mark.collective
def test_every_rank_is_refused(comm, shared_path):
    path = shared_path / "padded"
    comm.on_root(lambda: path.write_bytes(gzip.compress(MTX + b"1 1 1\n" * 100 + b"\n" * EXCESS)))
    with pytest.raises(InputError, match="blanks or comments"):
        load_matrix(path, comm)
