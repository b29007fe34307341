"""Holds the user to ``--psd``, and measures what a guess at it needs. Every function is collective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distnull.errors import InputError
from distnull.linalg import blocks
from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.operators.filter import Indefinite, Unusable
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Leaves room for entries that were rounded to a few digits in a text file.
_MAX_ASYMMETRY = 1e-6


@contextmanager
def checking_semidefinite(problem: Problem, search: Search) -> Iterator[None]:
    """Refuse an unsymmetric matrix now, and an indefinite one or a bad preconditioner while the body runs."""
    allowed = max(_MAX_ASYMMETRY, 100 * max(problem.eps, problem.product_roundoff))
    if search.options.psd and problem.matrix.shape[1] and asymmetry(problem.matrix, search.random) > allowed:
        raise InputError("--psd was given, but the matrix is unsymmetric; drop --psd")
    try:
        yield
    except Indefinite:
        raise InputError("--psd was given, but the matrix is indefinite; drop --psd") from None
    except Unusable as error:
        raise InputError(str(error)) from None


def has_positive_diagonal(matrix: Matrix) -> bool:
    """As a stored square matrix shows it."""
    if not isinstance(matrix, SparseMatrix) or matrix.shape[0] != matrix.shape[1]:
        return False
    return not matrix.comm.any(np.any(matrix.rows.diagonal() <= 0))


def asymmetry(matrix: Matrix, random: RandomBlocks) -> float:
    """About ‖A - Aᵀ‖ over ‖A‖, in the Frobenius norm, from products with A alone."""
    probes = random.centred(Purpose.MEASURE, 4)
    images = matrix.times(probes)
    form, size = blocks.inner(matrix.comm, probes, images), blocks.column_norms(matrix.comm, images).max()
    return float(np.abs(form - form.T).max() / size) if size else 0.0
