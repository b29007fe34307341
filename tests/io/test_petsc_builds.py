"""A ``.petsc`` file has the indices and scalars of the installed PETSc, which can load no others."""

import numpy as np
import pytest
import scipy.sparse as sp
from filesupport import petsc_bytes, random_array
from support import HAVE_MPI, run_python

import distnull
from distnull.io.formats import petsc
from distnull.io.write import write_basis, write_matrix
from distnull.linalg.petsc_types import PetscTypes
from distnull.parallel.comm import even_offsets

ARRAY = random_array((7, 3), density=0.6)
WRITE_THEN_LOAD = """
import sys, numpy as np, distnull
result = distnull.null_space(distnull.read_matrix("gallery:planted-30-20-3"))
result.save("V.petsc")
assert "petsc4py.PETSc" not in sys.modules and "mpi4py.MPI" not in sys.modules
from petsc4py import PETSc
loaded = PETSc.Mat().load(PETSc.Viewer().createBinary("V.petsc"))
assert np.array_equal(loaded[:, :], result.basis)
result.save("again.petsc")
assert open("again.petsc", "rb").read() == open("V.petsc", "rb").read()
assert distnull.verify(distnull.read_matrix("gallery:planted-30-20-3"), "V.petsc").status == "certified"
"""


@pytest.mark.collective
@pytest.mark.parametrize("index", ["i4", "i8"])
@pytest.mark.parametrize("scalar", ["f8", "c16"])
def test_the_file_suits_the_build_and_reads_back(monkeypatch, comm, shared_path, index, scalar):
    monkeypatch.setattr(petsc, "petsc_types", lambda: PetscTypes(np.dtype(index), np.dtype(scalar)))
    offsets, path = even_offsets(len(ARRAY), comm.size), shared_path / "V.petsc"
    write_basis(path, sp.csc_array(ARRAY[slice(*offsets[comm.rank : comm.rank + 2])]), offsets, comm)
    assert path.read_bytes() == petsc_bytes(ARRAY, f">{index}", f">{scalar}")
    again = distnull.read_matrix(path)
    np.testing.assert_array_equal(again.toarray(), ARRAY)


def test_64_bit_indices_hold_any_count(monkeypatch, tmp_path):
    monkeypatch.setattr(petsc, "petsc_types", lambda: PetscTypes(np.dtype(np.int64)))
    monkeypatch.setattr(petsc, "LARGEST_32_BIT_COUNT", 2)
    write_matrix(tmp_path / "A.petsc", sp.csr_array(ARRAY))
    assert (tmp_path / "A.petsc").read_bytes() == petsc_bytes(ARRAY, ">i8")


@pytest.mark.skipif(not HAVE_MPI, reason="needs petsc4py")
def test_the_installed_petsc_loads_what_was_written_without_it(tmp_path):
    done = run_python("-c", WRITE_THEN_LOAD, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
