"""Solves for a basis of whole numbers. The exact arithmetic runs on rank 0. Every function is collective."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np
import scipy.sparse as sp

from distnull.api.solve import solve
from distnull.certify.exact import is_exactly_null
from distnull.errors import InputError, InsufficientMemoryError
from distnull.linalg import whole
from distnull.methods.integer.elimination import ExactElimination, TooLong
from distnull.methods.integer.reconstruction import guesses
from distnull.options import Options
from distnull.overview import counted
from distnull.parallel import machine
from distnull.planning.steps import Step
from distnull.problem.exact import DecimalMatrix, as_real_decimals, exact_matrix
from distnull.problem.memory import format_bytes
from distnull.problem.monitor import Halt, Monitor
from distnull.problem.source import Source
from distnull.result import Result, usage

_SECONDS_BETWEEN_PAUSES = 0.1


def solve_for_any_basis(source: Source, options: Options, started: float) -> Result:
    """``solve``, which for whole numbers proves the nullity with a sparse basis, and then replaces that."""
    if options.basis != "integer":
        return solve(source, options, started)
    began, comm = time.perf_counter(), source.comm
    matrix = exact_matrix(source, options)
    result = solve(as_real_decimals(source, options), replace(options, basis="sparse"), started)
    if result.status in ("stopped", "unconverged"):
        _leave_no_basis(result)
    else:
        try:
            _make_whole(result, matrix, source, options, started)
        except Halt as halt:
            _leave_no_basis(result)
            _halt(result, halt, has_checkpoint=options.checkpoint is not None)
        except InputError as error:
            if result.status == "certified":
                raise
            _leave_no_basis(result)
            result.notes.append(str(error))
    result.basis_kind = "integer"
    result.peak_memory_mb = usage(comm)["peak_memory_mb"]
    result.seconds["solve"] = comm.max(time.perf_counter() - began)
    return result


class _Conversion:
    """On rank 0. Its steps end with ``found``: a basis that is proved null, and its free columns."""

    def __init__(self, matrix: DecimalMatrix, rounded: sp.sparray, free_columns: np.ndarray) -> None:
        self._matrix, self._rounded, self._free_columns = matrix, sp.csc_array(rounded), free_columns
        self.found: tuple[sp.csc_array, np.ndarray] | None = None
        self.outcome = "read off the sparse basis"

    def steps(self) -> Iterator[None]:
        for basis in guesses(self._rounded):
            yield
            if is_exactly_null(self._matrix, basis):
                self.found = basis, self._free_columns
                return
        self.outcome, elimination = "made by exact elimination", ExactElimination(self._matrix)
        try:
            yield from elimination.eliminate()
            free, nullity = elimination.free_columns, len(self._free_columns)
            if len(free) != nullity:
                raise InputError(
                    f"there is no integer basis: the matrix has {counted(len(free), 'exact null vector')}, "
                    f"but its nullity at the threshold is {nullity}; lower rcond, or ask for a sparse basis"
                )
            yield from elimination.substitute()
            basis = elimination.basis()
        except TooLong as cause:
            raise InputError(
                f"the integer basis does not fit 64 bits: {cause}; ask for a sparse basis"
            ) from None
        if not is_exactly_null(self._matrix, basis):
            raise AssertionError("exact elimination gave vectors that are not null")
        self.found = basis, free


def _make_whole(
    result: Result, matrix: DecimalMatrix | None, source: Source, options: Options, started: float
) -> None:
    began, comm, rounded, free = time.perf_counter(), source.comm, result.gather(), result.free_columns
    if free is None:
        raise InputError("there is no sparse basis to make whole")
    conversion = None if matrix is None else _Conversion(matrix, rounded, free)
    steps = conversion.steps() if conversion else iter(())
    monitor = Monitor(comm, options, started, result.threads, 0.0)
    monitor.phase, monitor.count_found, monitor.matvecs = "integer", lambda: result.nullity, result.matvecs
    share = machine.share(comm, options.threads, options.max_memory)
    while comm.on_root(lambda: _advance(steps, share)):
        monitor.pause()
    basis, free = conversion.found if conversion and conversion.found else (None, None)
    result.basis = sp.csc_array(whole.scattered(comm, basis, result._offsets).local)
    result.free_columns, result.basis_nnz = comm.broadcast(free), int(comm.sum(result.basis.nnz))
    result.residual = 0.0
    outcome = conversion.outcome if conversion else ""
    step = comm.broadcast(asdict(Step("integer basis", outcome, None, time.perf_counter() - began)))
    taken = sum(entry["seconds"] is not None for entry in result.steps)
    result.steps = [*result.steps[:taken], step, *result.steps[taken:]]
    if result.status == "certified":
        result.message = "the basis is exactly null, and no null vector is missing"


def _advance(steps: Iterator[None], share: machine.Share) -> bool:
    """Work until the next pause, and say whether more is left. Not collective."""
    if machine.resident_bytes() > share.memory:
        raise InsufficientMemoryError(
            f"not enough memory for the integer basis, which one rank makes: {share.memory_source} allows "
            f"{format_bytes(share.memory)}; a sparse basis needs less"
        )
    pause = time.perf_counter() + _SECONDS_BETWEEN_PAUSES
    return any(time.perf_counter() > pause for _ in steps)


def _leave_no_basis(result: Result) -> None:
    """Vectors in floating point must not pass for whole ones."""
    result.basis = result.free_columns = result.basis_nnz = result.residual = None


def _halt(result: Result, halt: Halt, has_checkpoint: bool) -> None:
    known = "the nullity is proved, but " if result.status == "certified" else ""
    resumable = has_checkpoint and halt.resumable
    remedy = "the same command continues from the checkpoint" if resumable else halt.remedy
    result.status, result.failure_probability = "stopped" if resumable else "unconverged", None
    result.message = f"{known}{halt} before the integer basis; {remedy}"
