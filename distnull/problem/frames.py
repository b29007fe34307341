"""Takes the numbers out of a pandas frame, and the names off any matrix that has them."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.parallel import launch
from distnull.problem.precision import integer_parts


def is_frame(matrix: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(matrix, pandas.DataFrame)


def attached(matrix: Any, key: str) -> Any:
    """What ``read_matrix`` left on the matrix under that name, or None."""
    if is_frame(matrix):
        return None
    return matrix.getAttr(key) if launch.is_petsc(matrix, "Mat") else getattr(matrix, key, None)


def names_of(matrix: Any, shape: tuple[int, int]) -> dict[str, Any]:
    """``row_names`` and ``column_names``: a frame's own, or those that ``read_matrix`` attached."""
    keys = ("row_names", "column_names")
    found = [matrix.index, matrix.columns] if is_frame(matrix) else [attached(matrix, key) for key in keys]
    # A matrix may have been resized since it was read.
    return {
        key: names
        for key, names, size in zip(keys, found, shape, strict=True)
        if hasattr(names, "__len__") and len(names) == size
    }


def entries(frame: Any) -> Any:
    """An array or a sparse matrix. NumPy would turn mixed, nullable or sparse columns into objects."""
    dtypes = set(frame.dtypes)
    if not frame.size:
        return np.zeros(frame.shape)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes)
    if plain and len(dtypes) == 1 and not frame.isna().any(axis=None):
        return frame.to_numpy()
    rows, values = zip(*(_nonzeros(name, column) for name, column in frame.items()), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((_joined(values), np.concatenate(rows), starts), shape=frame.shape)


def _nonzeros(name: Any, column: Any) -> tuple[np.ndarray, np.ndarray]:
    column = column.infer_objects()
    if column.dtype.kind not in "biufc":
        raise InputError(
            f"the frame's column {name!r} holds {column.dtype}, not numbers; make it the index with "
            "set_index, or encode it with pandas.get_dummies"
        )
    if hasattr(column.array, "sp_index") and column.array.fill_value == 0:
        rows, values = column.array.sp_index.indices, column.array.sp_values
        missing = rows[np.isnan(values)]
    else:
        missing = np.flatnonzero(column.isna())
        dense = np.zeros(0) if missing.size else column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
        rows = np.flatnonzero(dense)
        values = dense[rows]
    if missing.size:
        raise InputError(
            f"the frame's column {name!r} has a missing value (NaN) in row {column.index[missing[0]]}; "
            "use dropna or fillna"
        )
    # Beside a column of floats, a long integer would be rounded unseen. Repeated entries add up.
    parts = integer_parts(values)
    return np.tile(rows, len(parts)), np.concatenate(parts)


def _joined(columns: tuple[np.ndarray, ...]) -> np.ndarray:
    joined = np.concatenate(columns)
    # SciPy's sparse matrices have no half precision.
    return joined.astype(np.float32) if joined.dtype == np.float16 else joined
