"""Starts the ranks, runs a command, and ends them all with one message if anything fails."""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NoReturn

from distnull.cli.arguments import parse
from distnull.cli.signals import StopRequest
from distnull.errors import DistnullError, InputError
from distnull.parallel.machine import limit_blas_threads
from distnull.parallel.worker import has_abandoned_work
from distnull.progress import printable

BAD_INPUT = 2
CRASH = 1


def main(argv: Sequence[str] | None = None) -> int:
    started = time.perf_counter()
    # Idle OpenBLAS threads would spin on the cores that the kernels' threads need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    # A terminal in an ASCII locale should get question marks, not a crash.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")
    try:
        arguments: Any = parse(argv)
    except InputError as error:
        arguments = error
    limit_blas_threads(getattr(arguments, "threads", None))
    stop = StopRequest(resumable=bool(getattr(arguments, "checkpoint", None)))
    from distnull.cli.watchdog import Watchdog
    from distnull.parallel import launch

    try:
        comm = launch.world()
    except InputError as error:
        speaks = launch.is_first_to_refuse()
        if getattr(arguments, "command", None) != "info":
            return _refuse_to_start(error, speaks)
        if not speaks:
            return 0
        # This is when `info` is needed most, and it does no harm in one process.
        comm, arguments.obstacle = launch.wrap(None), str(error)
    try:
        if isinstance(arguments, InputError):
            raise arguments
        # Only now, since PETSc installs signal handlers of its own when it starts.
        with closing(Watchdog(stop, comm.rank, started)) as watchdog:
            from distnull.cli import commands

            code = commands.run(arguments, comm, watchdog)
    except DistnullError as error:
        if comm.rank == 0:
            _complain(str(error))
        code = BAD_INPUT
    except Exception as error:
        code = _report_failure(error, comm.rank, comm.size)
        launch.abort(code)
        return code
    # A launcher kills the others when one rank exits with an error, so let rank 0 finish printing first.
    abandoned = comm.any(has_abandoned_work())
    comm.close()
    if abandoned:
        _exit_now(code)
    return code


def _exit_now(code: int) -> NoReturn:
    """For a stopped run that has left a factorization running in a thread, which Python would await.

    Collective: a normal exit makes other collective calls than these, so all ranks must leave alike.
    """
    if mpi := sys.modules.get("mpi4py.MPI"):
        if petsc := sys.modules.get("petsc4py.PETSc"):
            petsc._finalize()
        if not mpi.Is_finalized():
            mpi.Finalize()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


def _refuse_to_start(error: InputError, speaks: bool) -> int:
    if not speaks:
        # With no MPI to wait in, give that rank time to speak before the launcher ends it.
        time.sleep(2)
    else:
        _complain(str(error))
    return BAD_INPUT


def _report_failure(error: Exception, rank: int, size: int) -> int:
    """For an error that may be this rank's alone."""
    if isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    # If several ranks fail, the lowest aborts the job before the others speak.
    time.sleep(min(rank, 1) + 2 * rank / size)
    if os.environ.get("DISTNULL_DEBUG"):
        traceback.print_exception(error)
    where = f" on rank {rank}" if size > 1 else ""
    if isinstance(error, MemoryError):
        _complain(f"out of memory{where}; use more ranks or nodes (`distnull plan` says how many)")
        return BAD_INPUT
    _complain(f"unexpected {type(error).__name__}{where}: {error} (DISTNULL_DEBUG=1 shows where)")
    return CRASH


def _complain(message: str) -> None:
    clear_line = "\r\033[K" if sys.stderr.isatty() else ""
    print(f"{clear_line}distnull: {printable(' '.join(message.splitlines()))}", file=sys.stderr, flush=True)
