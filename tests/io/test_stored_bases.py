"""Bases that earlier versions wrote open whole. Those of format 1 were written by release 0.1."""

import numpy as np
import pytest
from filesupport import lopsided, spread_basis_in
from support import ROOT

from distnull.io.basis import load_basis_rows
from distnull.io.write import write_basis
from distnull.parallel.comm import Communicator

DATA = ROOT / "tests" / "data"
REAL = np.arange(1, 11).reshape(5, 2) / 7
FORMAT_1 = {"real": REAL, "complex": REAL * (1 - 2j)}
FORMAT_2 = [[1, 0], [-2, 0.5], [0, 1], [0, 0], [3, 0]]


@pytest.mark.collective
@pytest.mark.parametrize("version, count", [(1, 11), (2, 10)])
def test_every_stored_basis_opens_whole(comm, version, count):
    paths, offsets = sorted((DATA / f"bases-format-{version}").iterdir()), lopsided(5, comm)
    assert len(paths) == count
    for path in paths:
        kind = path.stem.partition("-")[0]
        np.testing.assert_array_equal(spread_basis_in(path, comm, offsets), FORMAT_1.get(kind, FORMAT_2))
        is_sparse = kind == "sparse" and path.suffix != ".csv"
        assert (load_basis_rows(path, comm, offsets) is not None) == is_sparse


@pytest.mark.parametrize("kind", FORMAT_1)
@pytest.mark.parametrize("extension", [".npy", ".mat", ".mtx", ".petsc"])
def test_a_dense_basis_with_no_names_is_still_format_1(tmp_path, kind, extension):
    path = tmp_path / f"{kind}{extension}"
    write_basis(path, FORMAT_1[kind], np.array([0, 5]), Communicator())
    assert path.read_bytes() == (DATA / "bases-format-1" / path.name).read_bytes()
