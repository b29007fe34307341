"""The command ``smallest``, from the point where its matrix has been read. Collective."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from distnull.api.reading import source_of
from distnull.api.singular_values import SingularValues, report_fields
from distnull.api.smallest import smallest_of
from distnull.cli import outputs, reports, summary
from distnull.cli.supervision import Supervisor
from distnull.io.plot import write_values_plot
from distnull.io.read import LoadedMatrix
from distnull.io.write import write_basis
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.units import warnings_among
from distnull.result import usage


def run(arguments: Namespace, options: Options, loaded: LoadedMatrix, supervisor: Supervisor) -> int:
    comm = loaded.matrix.comm
    supervisor.known = {name: supervisor.known.get(name) for name in report_fields()}
    with supervisor.stage("solve", "prepare", "a matrix of {} x {}".format(*loaded.matrix.shape)):
        result = smallest_of(source_of(loaded), arguments.k, options, supervisor.started)
    supervisor.warn(warnings_among(result.notes))
    if files := outputs.of_answer(arguments):
        with supervisor.stage("write", "write", ", ".join(files)), comm.profile.phase("io"):
            _write(arguments, result, comm)
    supervisor.note(result.notes)
    supervisor.finish(result.status)
    report = {
        **result.report(),
        **usage(comm),
        "seconds": supervisor.seconds,
        "notes": supervisor.known["notes"],
    }
    reports.deliver(arguments, comm, report, summary.of_values)
    return reports.EXIT_CODES[result.status]


def _write(arguments: Namespace, result: SingularValues, comm: Communicator) -> None:
    if arguments.output is not None:
        write_basis(arguments.output, result.vectors, comm.offsets(len(result.rows)), comm, result.labels)
    if arguments.plot is not None:
        title = f"{Path(arguments.matrix).name}: the smallest singular values, {result.status}"
        norm = result.norm or 0.0
        comm.on_root(
            lambda: write_values_plot(arguments.plot, title, result.values, result.rcond * norm, norm)
        )
