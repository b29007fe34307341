"""Preconditioners that the user passes in. Each acts on this rank's rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from distnull.errors import InputError
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.complex import on_real_form
from distnull.linalg.matrix import Matrix, call_foreign
from distnull.operators.operator import FOREIGN_COST, InPlace, Operator, Outer, plain_operator
from distnull.parallel.comm import Communicator
from distnull.parallel.launch import is_petsc


def custom_operator(matrix: Matrix, psd: bool, outer: Any, inner: Any, is_complex: bool) -> Operator:
    """``outer`` applies K, or is a pair that applies P⁻¹ and P⁻ᵀ. ``inner`` applies M. Either may be None."""
    rows, columns = matrix.local_shape
    operator = plain_operator(matrix, psd and inner is None, name="custom")
    operator = replace(operator, compiled=False, cost=operator.cost + FOREIGN_COST * matrix.shape[1])
    if inner is not None:
        weigh = _in_place(matrix.comm, inner, rows, is_complex)

        def dual(x: np.ndarray) -> np.ndarray:
            image = matrix.image(x)
            weigh(image)
            return image

        operator = replace(operator, dual=dual, product=lambda x, out: matrix.backward(dual(x), out))
    if isinstance(outer, tuple):
        halves = (_in_place(matrix.comm, half, columns, is_complex) for half in outer)
        return replace(operator, outer=Outer.from_halves(*halves))
    if outer is not None:
        return replace(operator, outer=Outer(_in_place(matrix.comm, outer, columns, is_complex)))
    return operator


def _in_place(comm: Communicator, given: Any, real_rows: int, is_complex: bool) -> InPlace:
    function = _as_function(comm, given, real_rows // 2 if is_complex else real_rows)
    function = on_real_form(function) if is_complex else function
    return lambda x: call_foreign(comm, function, x, x, "the preconditioner")


def _as_function(comm: Communicator, given: Any, rows: int) -> ArrayMap:
    if is_petsc(given, "PC"):
        from distnull.linalg import petsc

        size = given.getOperators()[1].getLocalSize()
        _check_shape(comm, size, rows)
        return petsc.columnwise(comm, given.apply, rows, rows)
    if hasattr(given, "shape"):
        _check_shape(comm, tuple(given.shape), rows)
        return lambda block: given @ block
    return lambda block: np.column_stack([given(np.ascontiguousarray(column)) for column in block.T])


def _check_shape(comm: Communicator, shape: tuple[int, ...], rows: int) -> None:
    with comm.together():
        if shape != (rows, rows):
            raise InputError(f"the preconditioner has shape {shape}, but this rank needs {(rows, rows)}")
