"""The files that a command writes. They are checked before it starts, so that no result is lost."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from distnull.errors import InputError
from distnull.io.atomic import check_writable, temporary_pattern
from distnull.io.plot import check_plot, write_plot
from distnull.io.read import LoadedMatrix
from distnull.io.write import check_destination, write_basis, write_components, write_dependencies
from distnull.parallel.comm import Communicator
from distnull.result import Result

_ANSWER_FLAGS = {
    "output": "-o",
    "dependencies": "--dependencies",
    "components": "--components",
    "plot": "--plot",
}
_FLAGS = {**_ANSWER_FLAGS, "report": "--report"}


def of_answer(arguments: Namespace) -> list[str]:
    return list(_given(arguments, _ANSWER_FLAGS).values())


def temporary_patterns(arguments: Namespace) -> list[str]:
    return [temporary_pattern(path) for path in _given(arguments, _FLAGS).values()]


def check(arguments: Namespace, comm: Communicator) -> None:
    inputs = list(_given(arguments, ("matrix", "basis_file", "vectors_file")).values())
    given = _given(arguments, _FLAGS)
    seen: dict[str, str] = {}
    for name, path in given.items():
        if (other := seen.setdefault(os.path.realpath(path), name)) != name:
            raise InputError(f"{_FLAGS[other]} and {_FLAGS[name]} must name different files")
    if "components" in given and not arguments.laplacian:
        raise InputError("--components needs --laplacian")
    for name, path in given.items():
        if name == "output":
            check_destination(path, comm, inputs=inputs)
        else:
            comm.on_root(partial(check_plot if name == "plot" else check_writable, path, inputs))


def write(
    arguments: Namespace, result: Result, sparse: Result | None, loaded: LoadedMatrix, comm: Communicator
) -> None:
    """Write each file that was asked for, or add a note to ``result`` that says why not."""
    for name, path in _given(arguments, _ANSWER_FLAGS).items():
        if name == "plot":
            comm.on_root(partial(_write_plot, path, arguments.matrix, result))
        elif name == "output" and result.basis is not None:
            offsets = comm.offsets(len(result.rows))
            write_basis(path, result.basis, offsets, comm, result.labels, result.free_columns)
        elif name == "dependencies" and sparse is not None and sparse.basis is not None:
            offsets, free = comm.offsets(len(sparse.rows)), sparse.free_columns
            write_dependencies(path, sparse.basis, offsets, free, comm, sparse.labels, left=arguments.left)
        elif name == "components" and result.components is not None:
            comm.on_root(partial(_write_components, path, loaded, result))
        else:
            missing = "the components are not certain" if name == "components" else "there is no sparse basis"
            result.notes.append(f"{path} was not written, since {missing}")


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, str]:
    return {name: path for name in names if (path := getattr(arguments, name, None)) is not None}


def _write_plot(path: str, matrix: str, result: Result) -> None:
    title = f"{Path(matrix).name}: nullity {result.nullity}, {result.status}"
    history = [*result.history, (result.matvecs, result.nullity)]
    write_plot(
        path, title, history, result.small_singular_values, result.gap, result.rcond * (result.norm or 0)
    )


def _write_components(path: str, loaded: LoadedMatrix, result: Result) -> None:
    vertices = loaded.vertex_ids
    assert vertices is not None and result.components is not None
    write_components(path, vertices, result.components)
