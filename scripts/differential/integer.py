"""Holds integer bases and dependencies against exact arithmetic, and attached null spaces against the SVD.

python -m differential.integer 2000           in the folder scripts/, and under mpiexec on any ranks
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from itertools import combinations
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import distnull
from differential.judge import warnings_as_errors

Rng = np.random.Generator
# The largest minor of a matrix bounds the entries of each of its integer bases.
_SURELY_FITS = 2.0**62


def _sparse(rng: Rng, m: int, n: int) -> np.ndarray:
    return rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.uniform(0.1, 0.5))


def _product(rng: Rng, m: int, n: int) -> np.ndarray:
    inner, most = rng.integers(1, 9), rng.choice([2, 10, 300])
    return rng.integers(-2, 3, (m, inner)) @ rng.integers(-most, most + 1, (inner, n))


def _boundary(rng: Rng, m: int, n: int) -> np.ndarray:
    """Of random triangles, which often have torsion."""
    edges = {edge: row for row, edge in enumerate(combinations(range(7), 2))}
    matrix = np.zeros((len(edges), n), np.int64)
    for column in range(n):
        corners = sorted(rng.choice(7, 3, replace=False).tolist())
        matrix[[edges[edge] for edge in combinations(corners, 2)], column] = 1, -1, 1
    return matrix


def _long_columns(rng: Rng, m: int, n: int) -> np.ndarray:
    """Like a metabolic model with its biomass reactions."""
    matrix = _sparse(rng, m, n)
    matrix[:, :2] = rng.integers(-(10**5), 10**5, matrix[:, :2].shape)
    return matrix


def _chain(rng: Rng, m: int, n: int) -> np.ndarray:
    """Its null vector grows or falls by a constant ratio, up to and beyond 64 bits."""
    return np.eye(n, n + 1, dtype=np.int64) * rng.integers(1, 12) - np.eye(n, n + 1, 1, np.int64) * 3


_STRUCTURES = (_sparse, _product, _boundary, _long_columns, _chain)


def draw(seed: int) -> tuple[np.ndarray, Any, dict[str, Any]]:
    """The fractions whose null space is asked for, the matrix as the user gives it, and the options."""
    rng = np.random.default_rng([seed, 22])
    digits = _STRUCTURES[rng.integers(len(_STRUCTURES))](rng, *rng.integers(1, 26, 2))
    places = rng.integers(0, 4, int(digits.shape[1])) * (rng.random() < 0.4)
    exact = digits.astype(object) * np.array([Fraction(1, 10**count) for count in places.tolist()])
    given = digits / 10.0**places if places.any() else digits
    options = {
        "left": rng.random() < 0.3,
        "normalize": rng.random() < 0.15,
        "method": str(rng.choice(["auto", "auto", "eliminate", "qr", "dense", "filter"])),
    }
    given = given.T if options["left"] else given
    return exact, sp.csr_array(given) if rng.random() < 0.7 else given, options


def exact_rank(matrix: np.ndarray) -> int:
    rows, rank = matrix.copy(), 0
    for column in range(rows.shape[1]):
        if len(found := rank + np.flatnonzero(rows[rank:, column] != 0)):
            rows[[rank, found[0]]] = rows[[found[0], rank]]
            rows[found[1:]] -= np.outer(rows[found[1:], column] / rows[rank, column], rows[rank])
            rank += 1
    return rank


def fault_in(exact: np.ndarray, basis: Any, free: np.ndarray, dependencies: dict[Any, Any]) -> str:
    vectors = basis.toarray().astype(object)
    if basis.dtype != np.int64 or vectors.shape[1] != exact.shape[1] - exact_rank(exact):
        return f"the basis has {vectors.shape[1]} vectors of {basis.dtype}"
    if np.any(exact @ vectors != 0):
        return "AZ is not zero"
    if not np.array_equal(np.sign(vectors[free]), np.eye(len(free))):
        return "the free rows are not diagonal and positive"
    if any(math.gcd(*vector) != 1 for vector in vectors.T):
        return "a vector has a common factor"
    if list(dependencies) != free.tolist():
        return "the dependent columns are not the free ones"
    for dependent, terms in dependencies.items():
        total = sum(coefficient * exact[:, term] for term, coefficient in terms.items())
        if terms.keys() & dependencies.keys() or np.any(total != exact[:, dependent]):
            return f"the dependency of column {dependent} does not hold"
    return ""


def run_integer(seed: int, comm: Any = None) -> tuple[str, str]:
    """How it ended, and why that is wrong, if it is."""
    exact, given, options = draw(seed)
    rounded = exact.astype(float)
    values = la.svdvals(rounded)
    rank = exact_rank(exact)
    has_gap = not rank or values[rank - 1] > 1e-11 * values[0]
    try:
        with warnings_as_errors():
            result = distnull.null_space(given, basis="integer", comm=comm, threads=1, **options)
    except distnull.InputError as error:
        if "64 bits" not in str(error):
            return "refused", str(error) * bool(has_gap)
        scale = math.lcm(*(entry.denominator for entry in exact.flat))
        hadamard = np.prod(np.sort(np.maximum(1, scale * la.norm(rounded, axis=1)))[-rank:])
        return "too long", str(error) * bool(hadamard < _SURELY_FITS)
    if result.status != "certified":
        return result.status, result.message * bool(has_gap)
    basis = result.basis if comm is None else sp.vstack(comm.allgather(result.basis))
    assert result.free_columns is not None
    fault = fault_in(exact, basis, result.free_columns, result.dependencies())
    del options["method"]
    if (
        not fault
        and (verified := distnull.verify(given, basis, comm=comm, **options)).status != result.status
    ):
        fault = f"verify says: {verified.message}"
    return result.status, fault


def run_attached(seed: int, comm: Any = None) -> tuple[str, str]:
    """GMRES must reach the least-squares solution of least norm, for any right-hand side."""
    from mpi4py import MPI
    from petsc4py import PETSc

    rng, comm = np.random.default_rng([seed, 5]), comm or MPI.COMM_SELF
    n = int(rng.integers(2, 25))
    rank, is_symmetric = int(rng.integers(1, n + 1)), rng.random() < 0.4
    right = la.qr(rng.standard_normal((n, n)))[0]
    # GMRES needs the null space to lie well outside the range.
    left = right if is_symmetric else la.qr(right + 0.1 * rng.standard_normal((n, n)) / n**0.5)[0]
    left = left * np.sign(np.sum(left * right, axis=0))
    matrix = left[:, :rank] * rng.uniform(1, 10, rank) @ right[:, :rank].T
    matrix, given = (matrix + matrix.T) / 2 if is_symmetric else matrix, rng.standard_normal(n)
    cuts = np.r_[0, np.sort(rng.integers(0, n + 1, comm.size - 1)), n]
    own = slice(*cuts[comm.rank : comm.rank + 2])
    local = sp.csr_array(matrix[own])
    size = (local.shape[0], n)
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    mat = PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
    mat.assemble()
    results = distnull.attach_null_spaces(mat, 1e-12, threads=1)
    ksp, (x, b) = PETSc.KSP().create(comm), mat.createVecs()
    ksp.setOperators(mat)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-11, max_it=200)
    b.array[:] = given[own]
    ksp.solve(b, x)
    error = la.norm(np.concatenate(comm.allgather(x.array_r)) - np.linalg.pinv(matrix, 1e-10) @ given)
    found, reason = [(result.status, result.nullity) for result in results], ksp.getConvergedReason()
    for held in (ksp, x, b, mat):
        held.destroy()
    is_right = found == [("certified", n - rank)] * 2 and reason > 0 and error < 1e-8
    return "attached", "" if is_right else f"{found}, reason {reason}, error {error:.2g}"


def main(count: int) -> int:
    from mpi4py import MPI

    comm, counts = MPI.COMM_WORLD, Counter[str]()
    parts: list[Callable[[int, Any], tuple[str, str]]] = [run_integer, run_attached]
    for seed in range(count):
        for run in parts:
            ending, fault = run(seed, comm if comm.size > 1 else None)
            counts.update({ending: 1, "wrong": bool(fault)})
            if fault and not comm.rank:
                print(f"WRONG {run.__name__}({seed}): {ending}: {fault}", flush=True)
    if not comm.rank:
        print(", ".join(f"{number} {ending}" for ending, number in counts.items()))
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
