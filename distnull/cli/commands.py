"""One function for each command. All are collective, and only rank 0 prints."""

from __future__ import annotations

import platform
import sys
from argparse import Namespace
from dataclasses import fields, replace

from distnull.api.admission import admitted
from distnull.api.integer import solve_for_any_basis
from distnull.api.negligible import drop_negligible_terms
from distnull.api.reading import load, source_of
from distnull.api.solve import solve
from distnull.api.verify import verify_source
from distnull.cli import least_squares, outputs, reports, smallest, summary
from distnull.cli.supervision import Supervisor
from distnull.cli.watchdog import Watchdog
from distnull.errors import InputError
from distnull.io.basis import basis_warnings_among
from distnull.io.read import LoadedMatrix
from distnull.io.text.dialect import Dialect
from distnull.options import Options
from distnull.parallel import machine
from distnull.parallel.comm import Communicator
from distnull.problem.monitor import Halt
from distnull.problem.source import Source
from distnull.problem.units import warnings_among
from distnull.result import Result, usage
from distnull.version import __version__


def run(arguments: Namespace, comm: Communicator, watchdog: Watchdog) -> int:
    if arguments.command == "info":
        return _info(arguments, comm)
    for pattern in outputs.temporary_patterns(arguments):
        watchdog.remove_at_end(pattern)
    if arguments.command == "generate":
        return _generate(arguments, comm)
    options = _options(arguments)
    if getattr(arguments, "ranks", None) is not None and arguments.ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {arguments.ranks}")
    dialect = Dialect(**{field.name: getattr(arguments, field.name) for field in fields(Dialect)})
    outputs.check(arguments, comm)
    supervisor = Supervisor(arguments, options, comm, watchdog)
    options.callback = supervisor.watch
    with supervisor.stage("read", "read", arguments.matrix), comm.profile.phase("io"):
        loaded = load(
            arguments.matrix, comm, arguments.format, arguments.variable, arguments.laplacian, dialect
        )
    supervisor.known["shape"] = loaded.matrix.shape
    supervisor.warn(loaded.warnings)
    supervisor.note(loaded.notes)
    if arguments.command == "smallest":
        return smallest.run(arguments, options, loaded, supervisor)
    if arguments.command in ("lstsq", "project"):
        return least_squares.run(arguments, options, loaded, dialect, supervisor)
    return (_plan if arguments.command == "plan" else _answer)(arguments, options, loaded, supervisor)


def _answer(arguments: Namespace, options: Options, loaded: LoadedMatrix, supervisor: Supervisor) -> int:
    """solve, rank and verify."""
    comm, sparse = loaded.matrix.comm, None
    with supervisor.stage("solve", "prepare", _size(loaded)):
        if arguments.command == "verify":
            result = verify_source(source_of(loaded), arguments.basis_file, options, supervisor.started)
        else:
            source = admitted(source_of(loaded), options)
            result = solve_for_any_basis(source, options, supervisor.started)
            sparse = _sparse_form(arguments, result, source, options, supervisor.started)
            if sparse is not None and options.basis != "integer":
                drop_negligible_terms(sparse, source, options, supervisor.started)
    supervisor.warn([*basis_warnings_among(result.notes), *warnings_among(result.notes)])
    if result.status != "stopped" and (files := outputs.of_answer(arguments)):
        with supervisor.stage("write", "write", ", ".join(files)), comm.profile.phase("io"):
            outputs.write(arguments, result, sparse, loaded, comm)
    supervisor.note(result.notes)
    supervisor.finish(result.status)
    report = {
        **result.report(),
        **usage(comm),
        "seconds": supervisor.seconds,
        "notes": supervisor.known["notes"],
    }
    if arguments.command == "rank" and result.status != "certified" and not (arguments.json or comm.rank):
        print(f"distnull: {summary.of_doubtful_rank(report)}", file=sys.stderr, flush=True)
    reports.deliver(
        arguments, comm, report, summary.of_rank if arguments.command == "rank" else summary.of_result
    )
    return reports.EXIT_CODES[result.status]


def _sparse_form(
    arguments: Namespace, result: Result, source: Source, options: Options, started: float
) -> Result | None:
    """The result for ``--dependencies``. Beside an orthonormal basis it takes a solve of its own."""
    if getattr(arguments, "dependencies", None) is None or result.status == "stopped":
        return None
    if options.basis in ("sparse", "integer"):
        return result
    if result.status == "unconverged":
        return None
    sparse = solve(source, replace(options, basis="sparse", checkpoint=None), started)
    result.matvecs += sparse.matvecs
    if (sparse.status, sparse.nullity) == (result.status, result.nullity):
        return sparse
    result.message = (
        f"the basis is {result.status}, but the solve for its dependencies is not: {sparse.message}"
    )
    result.status = "unconverged"
    return None


def _plan(arguments: Namespace, options: Options, loaded: LoadedMatrix, supervisor: Supervisor) -> int:
    from distnull.api.plan import plan_source

    comm = loaded.matrix.comm
    try:
        with supervisor.stage("solve", "prepare", _size(loaded)):
            report = plan_source(source_of(loaded), options, supervisor.started, arguments.ranks).report()
    except Halt as halt:
        supervisor.finish("unconverged")
        if comm.rank == 0:
            print(f"distnull: {halt} before the plan was complete", file=sys.stderr, flush=True)
        return reports.EXIT_CODES["unconverged"]
    supervisor.warn(warnings_among(report["notes"]))
    supervisor.finish("planned")
    reports.deliver(arguments, comm, report, summary.of_plan)
    return 0


def _generate(arguments: Namespace, comm: Communicator) -> int:
    from distnull.gallery import generate
    from distnull.io.atomic import check_writable
    from distnull.io.write import write_matrix

    def work() -> None:
        check_writable(arguments.output)
        matrix = generate(arguments.spec)
        write_matrix(arguments.output, matrix)
        print(f"{arguments.output}: {matrix.shape[0]} x {matrix.shape[1]}, {matrix.nnz} nonzeros", flush=True)

    comm.on_root(work)
    return 0


def _info(arguments: Namespace, comm: Communicator) -> int:
    import numpy
    import scipy.linalg
    from threadpoolctl import threadpool_info

    from distnull.api.libraries import optional_libraries
    from distnull.kernels.library import instruction_set

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    versions, missing = optional_libraries()
    report = {
        "version": __version__,
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "blas": ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})) or None,
        "kernel": instruction_set(),
        **versions,
        "ranks": comm.size,
        "threads": machine.share(comm).threads,
    }
    obstacle = getattr(arguments, "obstacle", None)
    report["notes"] = [f"a solve would be refused here: {obstacle}"] * bool(obstacle) + missing
    reports.deliver(arguments, comm, report, summary.of_info)
    return 0


def _options(arguments: Namespace) -> Options:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    return Options(**{name: value for name, value in given.items() if value is not None})


def _size(loaded: LoadedMatrix) -> str:
    return "a matrix of {} x {}".format(*loaded.matrix.shape)
