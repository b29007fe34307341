"""Draws a seeded problem: a matrix of some structure, its true singular values, and a solve's options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator

from differential import generators_core, generators_qr, generators_square
from distnull import gallery
from distnull.linalg import multigrid
from distnull.options import METHODS

Rng = np.random.Generator
# Above this many columns no solve can fall back on the SVD.
LARGE = 6000


@dataclass(frozen=True)
class Problem:
    structure: str
    matrix: sp.csr_matrix  # whose right null space is wanted, in double precision
    values: np.ndarray  # one singular value for each column
    given: Any  # what the solver gets
    options: dict[str, Any]


@dataclass(frozen=True)
class _Request:
    rng: Rng
    values: np.ndarray  # to plant, where the structure allows; the largest is 1
    is_complex: bool
    psd: bool

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def small(self) -> np.ndarray:
        return self.values[self.values < 1e-3]


def draw(seed: int, large_share: float = 0.02) -> Problem:
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(["f8", "f4", "c16", "c8", "g", "i4"], p=[0.5, 0.2, 0.12, 0.06, 0.04, 0.08]))
    large, free = rng.random() < large_share, rng.random() < 0.3
    # The default and the iterative methods are drawn twice as often.
    method = str(
        rng.choice([name for name in (*METHODS, "auto", "lanczos", "filter") if _applies(name, large, free)])
    )
    preconditioner = "auto"
    if not free and method in ("lanczos", "filter"):
        preconditioner = str(rng.choice(["auto", "none", "ichol", "factor"], p=[0.55, 0.15, 0.15, 0.15]))
    eps = float(np.finfo(np.float32 if dtype in ("f4", "c8") else float).eps)
    rcond = None if rng.random() < 0.35 else float(10 ** rng.uniform(np.log10(300 * eps), -3))
    n = int(np.exp(rng.uniform(np.log(4), np.log(60 if large else 200))))
    copies = LARGE // n + 1 if large else 1
    # Without a factorization or the SVD, no method is meant for a bulk that is ill-conditioned.
    direct = method == "dense" or (not free and preconditioner in ("auto", "factor"))
    structure = str(rng.choice(list(_INTEGER if dtype.kind == "i" else _STRUCTURES if direct else _TAME)))
    psd = structure in _SEMIDEFINITE or (structure in _EITHER and rng.random() < 0.3)
    if psd and (method, preconditioner) == ("filter", "ichol") and multigrid.is_available():
        preconditioner = ("ichol", "multigrid")[seed % 2]
    values = _spectrum(rng, n, rcond or eps * n * copies, 10 if direct else 2)
    block = _STRUCTURES[structure](_Request(rng, values, dtype.kind == "c", psd))
    if dtype.kind != "i":
        block = (
            block * 10 ** rng.uniform(-1, 1) * (1 if eps > 1e-10 else 10.0 ** rng.choice([0, 0, -120, 120]))
        )
    stored = sp.csr_matrix(block).astype(dtype)
    truth = _singular_values(stored)
    if large:
        stored, truth = _among_regular_blocks(rng, stored, truth, copies)
    options: dict[str, Any] = {
        "method": method,
        "preconditioner": preconditioner,
        "rcond": rcond,
        "seed": seed,
    }
    options.update(psd=psd and rng.random() < 0.7, left=rng.random() < 0.15, scale=rng.random() < 0.85)
    options["psd"] |= preconditioner == "multigrid"
    options["basis"] = str(rng.choice(["orthonormal", "sparse", "none"], p=[0.5, 0.25, 0.25]))
    given = sp.csr_matrix(stored.conj().T) if options["left"] else stored
    exact = stored.astype(complex if dtype.kind == "c" else float)
    return Problem(structure, exact, truth, _operator(given) if free else given, options)


def _applies(method: str, large: bool, free: bool) -> bool:
    return not (large and method == "dense") and not (free and method in ("eliminate", "qr", "markov"))


def _spectrum(rng: Rng, n: int, threshold: float, most_decades: float) -> np.ndarray:
    """A bulk, null values below the threshold, and often a few just above it. One time in four, no gap."""
    gap = 300 if rng.random() < 0.75 else 1
    floor = min(gap * threshold, 1)
    decades = min(rng.choice([0, 0.3, 1, 2, most_decades]) * rng.random(), -np.log10(floor))
    values = 10 ** -rng.uniform(0, decades, n)
    if rng.random() < 0.25:
        values = rng.choice(values[:3], n)
    nullity = min(n - 1, int(rng.choice([0, 1, 2, 5, n // 4, n // 2, n - 1])))
    values[:nullity] = threshold / gap * 10 ** -rng.uniform(0, 2, nullity) * (rng.random() < 0.5)
    near = min(n - 1 - nullity, int(rng.choice([0, 0, 1, 3])))
    values[nullity : nullity + near] = np.minimum(floor * 10 ** rng.uniform(0, 1.5, near), 1)
    values[-1] = 1
    return values


def _unitary(request: _Request, rows: int, columns: int) -> np.ndarray:
    block = request.rng.standard_normal((rows, columns))
    if request.is_complex:
        block = block + 1j * request.rng.standard_normal((rows, columns))
    return la.qr(block, mode="economic")[0]


def _rotated(request: _Request, unitary: Callable[[int], Any]) -> Any:
    right = unitary(request.n)
    left = right if request.psd else unitary(request.n)
    return left @ sp.diags(request.rng.permutation(request.values)) @ right.conj().T


def _dense(request: _Request) -> Any:
    square = _rotated(request, lambda n: _unitary(request, n, n))
    return (
        square
        if request.psd
        else _unitary(request, int(request.n * request.rng.uniform(1, 3)), request.n) @ square
    )


def _block_unitary(request: _Request, n: int) -> sp.csr_matrix:
    sizes = np.diff(np.r_[np.arange(0, n, request.rng.integers(2, 4)), n])
    return sp.block_diag([_unitary(request, size, size) for size in sizes], format="csr")


def _blocks(request: _Request) -> Any:
    return _rotated(request, lambda n: _block_unitary(request, n))


def _sparse(request: _Request) -> Any:
    def two_layers(n: int) -> sp.csr_matrix:
        return _block_unitary(request, n)[:, request.rng.permutation(n)] @ _block_unitary(request, n)

    return _rotated(request, two_layers)


def _diagonal(request: _Request) -> Any:
    return sp.diags(request.rng.permutation(request.values))


def _wide(request: _Request) -> Any:
    kept = request.values[request.n // 3 :]
    return kept[:, None] * _unitary(request, request.n, len(kept)).conj().T


def _identity_plus_low_rank(request: _Request) -> Any:
    values = np.r_[request.small[: request.n - 1], request.rng.uniform(1, 30)]
    directions = _unitary(request, request.n, len(values))
    return np.eye(request.n) + (directions * (values - 1)) @ directions.conj().T


def _planted(request: _Request) -> Any:
    n, rng = request.n, request.rng
    nullity = min(len(request.small), n - 1)
    return gallery.planted(int((n - nullity) * rng.uniform(1, 4)), n, nullity, int(rng.integers(1000)))


def _scaled(request: _Request) -> Any:
    matrix, rng = _planted(request), request.rng
    rows, columns = (sp.diags(10 ** rng.uniform(0, rng.random(), size)) for size in matrix.shape)
    return rows @ matrix @ columns


def _edges(request: _Request) -> tuple[np.ndarray, np.ndarray]:
    heads, tails = request.rng.integers(request.n, size=(2, int(request.n * request.rng.uniform(0.5, 3))))
    return np.r_[0, heads], np.r_[1, tails]


def _graph(request: _Request) -> Any:
    """A few edges have the planted small values for weights."""
    heads, tails = _edges(request)
    weights, small = np.ones(len(heads)), request.rng.permutation(request.small)[: min(3, len(heads) - 1)]
    weights[1 : 1 + len(small)] = small
    adjacency = sp.csr_matrix((weights, (heads, tails)), (request.n,) * 2)
    return laplacian(adjacency + adjacency.T)


def _incidence(request: _Request) -> Any:
    heads, tails = _edges(request)
    identity = sp.identity(request.n, format="csr")
    return identity[heads] - identity[tails]


def _star(request: _Request) -> Any:
    adjacency = sp.lil_matrix((request.n,) * 2)
    adjacency[0, 1:] = 1
    return laplacian(sp.csr_matrix(adjacency + adjacency.T))


def _chain(request: _Request) -> Any:
    return generators_square.chain(request.rng, request.n, request.small)


def _square(request: _Request) -> Any:
    return generators_square.unsymmetric(request.rng, request.values, request.is_complex)


def _growth(request: _Request) -> Any:
    """Perfect pivots, and yet a singular value that falls as 2⁻ⁿ."""
    n = min(request.n, 80)
    if request.rng.random() < 0.5:
        return sp.eye(n) - 2 * sp.eye(n, k=1)
    return np.eye(n) - np.triu(np.ones((n, n)), 1)


_INTEGER = {"planted": _planted, "incidence": _incidence, "star": _star, "growth": _growth}
_EITHER = {"dense": _dense, "blocks": _blocks, "sparse": _sparse, "diagonal": _diagonal}
_EITHER["identity plus low rank"] = _identity_plus_low_rank
_SEMIDEFINITE = {"graph": _graph, "star": _star}
_STRUCTURES = {**_INTEGER, **_EITHER, **_SEMIDEFINITE, "wide": _wide, "scaled": _scaled}
_TAME = dict(_STRUCTURES)
# These aim at the direct routes, and can be ill-conditioned throughout.
_STRUCTURES.update(generators_qr.STRUCTURES)
_STRUCTURES |= {
    name: lambda request, make=make: make(request.rng, request.values, request.is_complex)
    for name, make in generators_core.GENERATORS.items()
}
_STRUCTURES.update(chain=_chain, square=_square)


def _singular_values(matrix: sp.csr_matrix) -> np.ndarray:
    values = la.svdvals(matrix.astype(complex if matrix.dtype.kind == "c" else float).toarray())
    return np.r_[values, np.zeros(matrix.shape[1] - len(values))]


def _among_regular_blocks(
    rng: Rng, block: sp.csr_matrix, values: np.ndarray, copies: int
) -> tuple[sp.csr_matrix, np.ndarray]:
    """A direct sum, shuffled. Its singular values are those of its blocks, so the SVD still gives them."""
    size, count = abs(block).max(), copies * block.shape[1] // 3
    regular = sp.csr_matrix(
        np.array([[4, 1, 0], [1, 4, 1], [0, 1, 4]]) * (size if block.dtype.kind == "i" else size / 5)
    )
    regular = regular.astype(block.dtype)
    whole = sp.block_diag([block, *[regular] * count], format="csr")
    columns = rng.permutation(whole.shape[1])
    rows = columns if whole.shape[0] == whole.shape[1] else rng.permutation(whole.shape[0])
    return whole[rows][:, columns], np.r_[values, np.tile(_singular_values(regular), count)]


def _operator(matrix: sp.csr_matrix) -> LinearOperator:
    """It computes in the precision of its entries."""
    dtype = matrix.dtype if matrix.dtype.kind in "fc" else np.dtype(float)
    adjoint = sp.csr_matrix(matrix.conj().T)

    def forward(x: np.ndarray) -> np.ndarray:
        return matrix @ x.astype(dtype)

    def backward(y: np.ndarray) -> np.ndarray:
        return adjoint @ y.astype(dtype)

    return LinearOperator(matrix.shape, forward, backward, forward, dtype, backward)
