"""Algorithm 1 of the paper, run for a fixed number of products, and the paper's graphs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from distnull.methods.lanczos import algorithm as lanczos
from distnull.methods.survey import Survey
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.planning.facts import Facts
from distnull.planning.polynomial import Polynomial
from distnull.planning.steps import StepLog
from distnull.problem.reduction import Reduction
from distnull.problem.source import from_object


@dataclass(frozen=True)
class FixedRun:
    values: np.ndarray  # the Ritz values below the cut
    vectors: np.ndarray  # their Ritz vectors, in the coordinates of B
    images: np.ndarray  # the unperturbed operator times the vectors
    history: list[tuple[int, int]]  # products, and Ritz values below the cut


def fixed_run(
    matrix: Any,
    epsilon: float,
    block_size: int,
    products: int,
    cut: float,
    *,
    psd: bool = True,
    preconditioner: str = "none",
    look_every: int | None = None,
) -> FixedRun:
    """No restart, no stopping rule, full reorthogonalization. ``epsilon`` may be 0."""
    options = Options(psd=psd, scale=False, preconditioner=preconditioner, reorth="full")
    reduction = Reduction(from_object(matrix, Communicator()), options, 0.0, keep_zero_columns=True)
    problem, search = reduction.problem, reduction.search
    operator = Facts(problem, search, StepLog()).of(Polynomial).operator().symmetric()
    unit = problem.unit**operator.power if preconditioner == "none" else 1.0
    norm = Survey(problem, search, operator, probes=1).run(30).highest
    krylov = lanczos.perturbed_krylov(
        problem, search, operator, lanczos.Settings(epsilon * unit, norm, block_size, products, None)
    )
    krylov.reserve(products)
    history = []
    while krylov.size < products and not krylov.spans_everything:
        krylov.expand()
        if look_every and krylov.size % look_every == 0:
            history.append((krylov.size, int(np.sum(krylov.ritz_pairs().values < cut * unit))))
    pairs = krylov.ritz_pairs()
    small = np.flatnonzero(pairs.values < cut * unit)
    krylov.shrink(pairs, small, small[:0])
    images = np.empty_like(search.basis.vectors)
    operator.apply(search.basis.vectors, images)
    return FixedRun(pairs.values[small] / unit, search.basis.vectors, images / unit, history)


def filtered_laplacian(adjacency: Any, least_degree: int) -> sp.csr_matrix:
    """Delete the vertices of lower degree, once, and then those that this left isolated."""
    edges = sp.csr_matrix(sp.triu(abs(adjacency) + abs(adjacency).T, 1).sign())
    edges = edges + edges.T
    for least in (least_degree, 1):
        kept = np.flatnonzero(np.diff(edges.indptr) >= least)
        edges = edges[kept][:, kept]
    return sp.csr_matrix(laplacian(edges))
