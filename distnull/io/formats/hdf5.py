"""HDF5 files, among them MATLAB's version 7.3, which stores every array transposed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distnull.errors import InputError, importing
from distnull.io.formats.names import ANNDATA_BY_COLUMNS, ANNDATA_BY_ROWS
from distnull.io.input.compressed import Stored, share_of_compressed
from distnull.io.input.contents import Dense, Entries, Request, Shape, Tile, matrix_shape
from distnull.io.input.source import Source
from distnull.io.input.variables import choose_variable, with_cobra_names
from distnull.io.messages import damaged
from distnull.io.tiles import spans
from distnull.problem.precision import integer_parts

with importing("h5py", "HDF5", "install h5py"):
    import h5py

MATLAB_COMPLEX = np.dtype([("real", float), ("imag", float)])
MATLAB_NUMERIC = ("double", "single", "logical", "int", "uint")


def read(source: Source, request: Request) -> Entries | Dense:
    with _opened(source) as file:
        paths: list[str] = []
        file.visit(paths.append)
        # MATLAB keeps the contents of cells and objects under names that start with '#'.
        nodes = {path.replace("/", "."): file[path] for path in paths if not path.startswith("#")}
        shapes = {name: shape for name, node in nodes.items() if (shape := _shape(node)) is not None}
        name = choose_variable(shapes, request, nodes)
        node, shape = nodes[name], shapes[name]

        def strings(other: str) -> list[str] | None:
            return None if request.rank else _strings(nodes.get(other))

        if isinstance(node, h5py.Group):
            return with_cobra_names(_sparse(node, shape, request), name, strings)
        dtype = _as_numbers(np.empty(0, node.dtype)).dtype
        dense = _dense(source, node.name, matrix_shape(shape, dtype, request), dtype.kind == "c")
        return with_cobra_names(dense, name, strings)


def _strings(node: h5py.HLObject) -> list[str] | None:
    """HDF5's own strings, or MATLAB's: a padded matrix of characters, or a cell array of references."""
    if not isinstance(node, h5py.Dataset) or not node.shape:
        return None
    if h5py.check_string_dtype(node.dtype):
        return node.asstr(errors="replace")[:].ravel().tolist()
    if _matlab_class(node) == "char":
        rows = [] if node.attrs.get("MATLAB_empty") else np.atleast_2d(node[:].T).astype("<u2")
        return [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows]
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in node[:].ravel()]
        if all(_matlab_class(cell) == "char" or cell.attrs.get("MATLAB_empty") for cell in cells):
            return ["".join(_strings(cell) or []) for cell in cells]
    return None


@contextmanager
def _opened(source: Source) -> Iterator[h5py.File]:
    # Given a Python file, HDF5 takes no lock, which parallel file systems often refuse.
    with source.open_for_seeking() as stream, damaged("HDF5 file"), h5py.File(stream, "r") as file:
        yield file


def _attribute(node: h5py.HLObject, name: str) -> str | None:
    text = node.attrs.get(name)
    return text.decode() if isinstance(text, bytes) else text


def _matlab_class(node: h5py.HLObject) -> str | None:
    return _attribute(node, "MATLAB_class")


def _shape(node: h5py.HLObject) -> tuple[int, ...] | None:
    """The shape of a numeric array as its author sees it, or None for anything else."""
    matlab_class = _matlab_class(node)
    if matlab_class is not None and not matlab_class.startswith(MATLAB_NUMERIC):
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if _is_sparse(node):
        return tuple(map(int, node.attrs["shape"]))
    if not isinstance(node, h5py.Dataset) or not node.shape or _is_sparse(node.parent):
        return None
    if node.attrs.get("MATLAB_empty"):
        return tuple(map(int, node[:32]))
    if _as_numbers(np.empty(0, node.dtype)).dtype.kind not in "biufc":
        return None
    return node.shape[::-1] if matlab_class else node.shape


def _as_numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype.names != MATLAB_COMPLEX.names:
        return array
    if any(len(integer_parts(array[part])) > 1 for part in MATLAB_COMPLEX.names or ()):
        raise InputError("complex integers above 2^53 cannot be read exactly; save the matrix as doubles")
    return array["real"] + 1j * array["imag"]


def _is_sparse(node: h5py.HLObject) -> bool:
    return "MATLAB_sparse" in node.attrs or _attribute(node, "encoding-type") in (
        ANNDATA_BY_ROWS,
        ANNDATA_BY_COLUMNS,
    )


def _sparse(group: h5py.Group, sizes: tuple[int, ...], request: Request) -> Entries:
    names = ("jc", "ir", "data") if "MATLAB_sparse" in group.attrs else ("indptr", "indices", "data")
    # In MATLAB's files, a matrix of zeros has neither indices nor values.
    pointers, indices, values = (_stored(group.get(name, np.empty(0))) for name in names)
    shape = request.check_size(sizes[0], sizes[1], max(indices.length, values.length))
    by_rows = _attribute(group, "encoding-type") == ANNDATA_BY_ROWS
    return share_of_compressed(shape, pointers, indices, values, request, by_rows=by_rows)


def _stored(dataset: h5py.Dataset) -> Stored:
    return Stored(len(dataset), lambda start, stop: _as_numbers(dataset[start:stop]))


def _dense(source: Source, path: str, shape: Shape, is_complex: bool) -> Dense:
    def tiles(start: int, stop: int) -> Iterator[Tile]:
        if 0 in shape or start == stop:
            return
        with _opened(source) as file:
            dataset = file[path]
            if _matlab_class(dataset):
                for low, high in spans(0, shape[1], stop - start):
                    yield start, low, _as_numbers(dataset[low:high, start:stop]).T
            else:
                for low, high in spans(start, stop, shape[1]):
                    yield low, 0, _as_numbers(dataset[low:high]).reshape(high - low, shape[1])

    return Dense(shape, is_complex, tiles)
