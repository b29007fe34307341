"""Writes HDF5, plain or as MATLAB 7.3. Rank 0 lays the file out, and the ranks fill its large datasets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from distnull.io.formats.hdf5 import MATLAB_COMPLEX, h5py
from distnull.io.formats.names import (
    ANNDATA_BY_ROWS,
    BASIS_NAME,
    FREE_COLUMNS_NAME,
    LABELS_NAME,
)
from distnull.io.output.basis import Basis, Run
from distnull.io.output.file import OutputFile

MATLAB_USER_BLOCK = 512

# By its path in the file: a dataset's shape, its type and its values.
Datasets = dict[str, tuple[tuple[int, ...], Any, Run]]


def write_basis(file: OutputFile, basis: Basis) -> None:
    """A sparse basis is a group of compressed rows, with the attributes that AnnData gives one."""
    datasets: Datasets
    if basis.is_sparse:
        datasets = _compressed_rows(basis, BASIS_NAME, ("data", "indices", "indptr"), np.int32, np.int64)
    else:
        datasets = {BASIS_NAME: (basis.shape, basis.dtype, basis.by_rows())}

    def describe(root: h5py.File) -> None:
        root.attrs["distnull_format"] = basis.version
        if basis.is_sparse:
            marks = {"encoding-type": ANNDATA_BY_ROWS, "encoding-version": "0.1.0", "shape": basis.shape}
            root[BASIS_NAME].attrs.update(marks)
        if basis.free_columns is not None:
            root[FREE_COLUMNS_NAME] = basis.free_columns
        if basis.labels is not None:
            # HDF5 ends a string at its first zero byte.
            names = [str(label).replace("\0", " ").encode(errors="replace") for label in basis.labels]
            root.create_dataset(LABELS_NAME, data=np.array(names, object), dtype=h5py.string_dtype())

    _write(file, datasets, describe, matlab=False)


def write_for_matlab(file: OutputFile, name: str, basis: Basis) -> None:
    """All but the text header, for which room is left. MATLAB stores every array transposed."""
    datasets: Datasets
    is_sparse = basis.is_sparse and not basis.is_integer
    if is_sparse:
        datasets = _compressed_rows(basis.transposed(), name, ("data", "ir", "jc"), np.uint64, np.uint64)
    else:
        datasets = {name: (basis.shape[::-1], basis.dtype, basis.by_columns())}

    def describe(root: h5py.File) -> None:
        _set_class(root[name], b"int64" if basis.is_integer else b"double")
        if is_sparse:
            root[name].attrs["MATLAB_sparse"] = np.uint64(basis.shape[0])
        if basis.free_columns is not None:
            root[FREE_COLUMNS_NAME] = basis.free_columns[None] + 1.0
            _set_class(root[FREE_COLUMNS_NAME], b"double")
        if basis.labels is not None:
            # A padded matrix of characters, since a cell array would take a dataset for each name.
            names = np.array([str(label).encode("utf-16-le", "replace") + b" \0" for label in basis.labels])
            names = names.astype(f"S{names.itemsize + names.itemsize % 2}")
            units = names.view("<u2").reshape(len(names), -1)[:, :-1]
            root[LABELS_NAME] = np.where(units, units, ord(" ")).astype("<u2").T
            root[LABELS_NAME].attrs["MATLAB_int_decode"] = np.int32(2)
            _set_class(root[LABELS_NAME], b"char")

    _write(file, datasets, describe, matlab=True)


def _set_class(node: h5py.HLObject, name: bytes) -> None:
    """As a C string with no room for its end, like MATLAB's. Of h5py's kind, matio loses the last letter."""
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(len(name))
    attribute = h5py.h5a.create(node.id, b"MATLAB_class", kind, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(name), mtype=kind)


def _compressed_rows(basis: Basis, group: str, names: tuple[str, ...], index: Any, pointer: Any) -> Datasets:
    parts = [
        ((basis.stored,), basis.dtype, basis.stored_values()),
        ((basis.stored,), index, basis.column_indices()),
        ((basis.shape[0] + 1,), pointer, basis.row_pointers()),
    ]
    return {f"{group}/{name}": part for name, part in zip(names, parts, strict=True)}


def _write(file: OutputFile, datasets: Datasets, describe: Callable[[h5py.File], None], matlab: bool) -> None:
    def lay_out(stream: BinaryIO) -> list[int | None]:
        with h5py.File(stream, "w", userblock_size=MATLAB_USER_BLOCK if matlab else None) as root:
            for path, (shape, dtype, _) in datasets.items():
                stored = MATLAB_COMPLEX if matlab and np.dtype(dtype).kind == "c" else dtype
                dataset = root.create_dataset(path, shape, stored)
                if dataset.size:
                    # The first write gives a dataset its place in the file, all in one piece.
                    dataset[(-1,) * len(shape)] = np.zeros((), stored)
            describe(root)
            return [root[path].id.get_offset() if root[path].size else None for path in datasets]

    for offset, (_, dtype, run) in zip(file.prepare(lay_out), datasets.values(), strict=True):
        if offset is not None:
            file.position = offset
            file.append_values(run, dtype)
