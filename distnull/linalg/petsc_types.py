"""The integers and scalars of the PETSc that this Python has, found without starting MPI."""

from __future__ import annotations

import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

# This loads the module and does not initialize it, which would spoil it for the process that does so.
_QUESTION = """
import numpy, petsc4py.lib
PETSc = petsc4py.lib.ImportPETSc()
print(numpy.dtype(PETSc.IntType), numpy.dtype(PETSc.ScalarType))
"""


class PetscTypes(NamedTuple):
    integer: np.dtype = np.dtype(np.int32)
    scalar: np.dtype = np.dtype(np.float64)


def petsc_types() -> PetscTypes:
    """Those of PETSc's default build, if there is none or it is broken."""
    if petsc := sys.modules.get("petsc4py.PETSc"):
        return PetscTypes(np.dtype(petsc.IntType), np.dtype(petsc.ScalarType))
    return _of_installed_build() if find_spec("petsc4py") else PetscTypes()


@cache
def _of_installed_build() -> PetscTypes:
    # It must find the same petsc4py as this process would.
    program = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}{_QUESTION}"
    try:
        answer = subprocess.run(
            [sys.executable, "-c", program],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        return PetscTypes()
    return PetscTypes(*map(np.dtype, answer.stdout.split()[-2:]))
