"""The commands ``lstsq`` and ``project``. Collective, and only rank 0 prints."""

from __future__ import annotations

from argparse import Namespace

from distnull.api.inversion import Task
from distnull.api.least_squares import overview, report_fields, sides, solve_for
from distnull.api.reading import source_of
from distnull.api.vectors import require_fit
from distnull.cli import reports, summary
from distnull.cli.supervision import Supervisor
from distnull.io.read import LoadedMatrix
from distnull.io.text.dialect import Dialect
from distnull.io.vectors import load_vectors
from distnull.io.write import write_basis
from distnull.options import Options
from distnull.problem.spaces import Columns
from distnull.problem.units import warnings_among
from distnull.result import usage


def run(
    arguments: Namespace, options: Options, loaded: LoadedMatrix, dialect: Dialect, supervisor: Supervisor
) -> int:
    comm, path = loaded.matrix.comm, arguments.vectors_file
    task = Task.SOLVE if arguments.command == "lstsq" else Task.PROJECT
    supervisor.known = {name: supervisor.known.get(name) for name in report_fields()}
    reading = supervisor.seconds["read"]
    with supervisor.stage("read", "read", path), comm.profile.phase("io"):
        given = load_vectors(path, comm, dialect)
        with comm.together():
            columns = Columns(given.matrix.local.toarray(), given.matrix.offsets)
    supervisor.seconds["read"] += reading
    supervisor.warn(given.warnings)
    supervisor.note(given.notes)
    with supervisor.stage("solve", "prepare", "a matrix of {} x {}".format(*loaded.matrix.shape)):
        source = source_of(loaded)
        side, names, headings = sides(source, options)[task], given.row_names, given.column_names
        if given.matrix.shape == (1, side.offsets[-1]) != (1, 1):
            columns, names, headings = columns.transposed(comm), headings, names
        require_fit(columns, names, side, path)
        solution = solve_for(source, options, supervisor.started, task, columns)
    supervisor.warn(warnings_among(solution.notes))
    supervisor.note(solution.notes)
    if solution.x is None and arguments.output is not None:
        supervisor.note([f"{arguments.output} was not written, since there is no answer"])
    elif arguments.output is not None:
        labels = names if solution.labels is None and task is Task.PROJECT else solution.labels
        with supervisor.stage("write", "write", arguments.output), comm.profile.phase("io"):
            write_basis(
                arguments.output, solution.x.local, solution.x.offsets, comm, labels, headings=headings
            )
    supervisor.finish(solution.status)
    report = {
        **solution.report(),
        "peak_memory_mb": usage(comm)["peak_memory_mb"],
        "seconds": supervisor.seconds,
        "notes": supervisor.known["notes"],
    }
    reports.deliver(arguments, comm, report, lambda plain: summary.of_solution(overview(plain), plain))
    return reports.EXIT_CODES[solution.status]
