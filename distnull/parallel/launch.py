"""Finds out whether a launcher started this process, and starts MPI only if so."""

from __future__ import annotations

import os
import signal
import sys

from distnull.errors import InputError, importing
from distnull.parallel import launchers
from distnull.parallel.comm import Communicator
from distnull.parallel.signal_handlers import restoring_handlers


def launched_as() -> tuple[int, int]:
    """The least size and the rank that the launcher announced; 1 and 0 without one."""
    announced = launchers.announcement()
    return (1, 0) if announced is None else (announced.least_size, announced.rank)


def is_first_to_refuse() -> bool:
    """Whether no lower rank can have seen the error of ``world``, so that this one must print it."""
    announced = launchers.announcement()
    return announced is None or announced.rank == (0 if announced._replace(rank=0).least_size > 1 else 1)


def world() -> Communicator:
    """All launched ranks. Refuses to let them run as separate copies."""
    announced = launchers.announcement()
    if announced is None or announced.size == 1:
        launchers.leave_slurm_step()
        wanted = any(os.environ.get(name) for name in ("PETSC_OPTIONS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
        announced = launchers.Announcement(rank=0, size=1, ranks_on_node=1)
    else:
        wanted = True
    if announced.least_size == 1 and not (wanted and petsc_is_installed()):
        return Communicator()
    started = f"{announced.size or f'at least {announced.least_size}'} ranks"
    require_petsc(f"running on {started}")
    from mpi4py import MPI

    size = MPI.COMM_WORLD.size
    if size < announced.least_size or size != (announced.size or size):
        raise InputError(
            f"the launcher started {started} but MPI sees {size}: start distnull with the "
            f"mpiexec of {mpi_library()}, or give srun the matching --mpi= (pmix or pmi2)"
        )
    return wrap(MPI.COMM_WORLD)


def wrap(comm: object) -> Communicator:
    """The solver's view of an mpi4py or PETSc communicator. None means this process alone."""
    if comm is None:
        return Communicator()
    if not (hasattr(comm, "Dup") or hasattr(comm, "tompi4py")):
        raise InputError(f"comm must be an mpi4py or PETSc communicator, not {type(comm).__name__}")
    require_petsc("passing comm")
    from distnull.parallel.mpi import MpiCommunicator

    return MpiCommunicator(comm)


def petsc_is_installed() -> bool:
    return petsc_obstacle() is None


def petsc_obstacle(purpose: str = "running on several processes") -> str | None:
    """Starts MPI and PETSc, or says why that is not possible."""
    how_to_install = "install the [mpi] extra, load your site's modules, or use scripts/run"
    try:
        with importing("mpi4py and petsc4py", purpose, how_to_install):
            _start_petsc()
    except InputError as error:
        return str(error)
    return None


def require_petsc(purpose: str) -> None:
    if obstacle := petsc_obstacle(purpose):
        raise InputError(obstacle)


def _start_petsc() -> None:
    if "petsc4py.PETSc" not in sys.modules:
        from mpi4py import MPI  # noqa: F401

        # PETSc would abort the job on a dozen signals, even on the SIGPIPE that Python ignores.
        with restoring_handlers(signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}):
            from petsc4py import PETSc  # noqa: F401
    import distnull.parallel.mpi  # noqa: F401


def is_petsc(value: object, kind: str) -> bool:
    """Whether ``value`` is a ``PETSc.<kind>``, without importing PETSc to find out."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(value, getattr(petsc, kind))


def mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()).rstrip("\0")


def parallel_versions() -> dict[str, str | bool | None]:
    """What MPI and PETSc there are. Starts them."""
    if not petsc_is_installed():
        return dict.fromkeys(("mpi", "mpi4py", "petsc", "mumps"))
    import mpi4py
    from petsc4py import PETSc

    return {
        "mpi": mpi_library(),
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mumps": bool(PETSc.Sys.hasExternalPackage("mumps")),
    }


def abort(code: int) -> None:
    """End every rank, if there are others. For the command line only."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(code)
