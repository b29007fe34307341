"""Communicators for results, which may outlive the matrix or the communicator that they came from."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_KEPT: list[Intracomm] = []


def lasting(comm: Intracomm) -> Intracomm:
    """An mpi4py communicator of the same ranks as ``comm`` that is never freed. Collective.

    Freeing is collective, so the garbage collector cannot do it. There is one for each group of ranks,
    not for each result, since MPI allows only a few thousand.
    """
    from mpi4py import MPI

    for kept in (MPI.COMM_WORLD, MPI.COMM_SELF, *_KEPT):
        if MPI.Comm.Compare(comm, kept) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    # Dup would also copy the attributes that PETSc keeps on its own communicators.
    _KEPT.append(comm.Split(0, comm.rank))
    return _KEPT[-1]
