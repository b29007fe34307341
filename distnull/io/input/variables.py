"""Picks the matrix in a file that holds several named arrays."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from distnull.errors import InputError
from distnull.io.formats.names import BASIS_NAME
from distnull.io.input.contents import Dense, Entries, Request
from distnull.io.messages import listing, quoted

# An S is a stoichiometric matrix when one of these stands beside it.
COBRA_FIELDS = ("rxns", "mets", "lb", "ub")

T = TypeVar("T", Entries, Dense)
Shapes = Mapping[str, tuple[int, ...]]


def choose_variable(shapes: Shapes, request: Request, others: Collection[str] = ()) -> str:
    """One of the numeric arrays in ``shapes``. Fields are 'struct.field'; ``others`` names all the rest."""
    if request.variable is not None:
        shapes = _asked_for(shapes, request.variable)
    if request.for_basis and BASIS_NAME in shapes:
        return BASIS_NAME
    if request.for_vectors:
        # The rules below would prefer the matrix that is stored beside its right-hand side.
        shapes = {name: shape for name, shape in shapes.items() if name.rpartition(".")[2] == "b"} or shapes
        if len(arrays := [name for name, shape in shapes.items() if shape not in ((), (1, 1))]) > 1:
            raise InputError(
                f"the file holds several arrays: {_described(shapes, arrays)}; name the vectors b"
            )
    known = [name for name in shapes if name == "Problem.A" or _is_cobra(name, {*shapes, *others})]
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    chosen = known or matrices or [name for name, shape in shapes.items() if shape != (1, 1)] or list(shapes)
    if not chosen:
        raise InputError("the file holds no numeric matrix")
    if len(chosen) > 1:
        advice = f"name the basis {BASIS_NAME}" if request.for_basis else "pick one with --variable"
        raise InputError(f"the file holds several matrices: {_described(shapes, chosen)}; {advice}")
    return chosen[0]


def with_cobra_names(entries: T, variable: str, strings: Callable[[str], list[str] | None]) -> T:
    """Name the rows and columns of an S by ``mets`` and ``rxns``. ``strings`` reads a variable, if it can."""
    if variable.rpartition(".")[2] != "S":
        return entries
    found = [strings(variable[:-1] + field) for field in ("mets", "rxns")]
    for axis, (field, kind) in enumerate([("mets", "rows"), ("rxns", "columns")]):
        if (names := found[axis]) is not None and len(names) != entries.shape[axis]:
            size = f"{len(names)} names for {entries.shape[axis]} {kind}"
            entries.notes.append(f"{field} was ignored, since it has {size}")
            found[axis] = None
    return replace(entries, row_names=found[0], column_names=found[1])


def _asked_for(shapes: Shapes, variable: str) -> Shapes:
    """The array of that name, or else the fields of that struct, or else the fields of that name."""
    wanted = variable.strip("/").replace("/", ".")
    if wanted in shapes:
        return {wanted: shapes[wanted]}
    found = {name: shape for name, shape in shapes.items() if f".{wanted}." in f".{name}."}
    if not found:
        held = _described(shapes, shapes) or "none"
        raise InputError(f"--variable {quoted(variable)} is not among the file's matrices: {held}")
    return found


def _is_cobra(name: str, names: Collection[str]) -> bool:
    return name.rpartition(".")[2] == "S" and any(name[:-1] + field in names for field in COBRA_FIELDS)


def _described(shapes: Shapes, names: Collection[str]) -> str:
    return listing(f"{name} ({' x '.join(map(str, shapes[name]))})" for name in names)
