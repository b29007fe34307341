"""Times the 20 singular values above the null space beside ARPACK and SLEPc, and prints a Markdown table.

    python scripts/benchmarks/smallest.py [CASE...] [--limit SECONDS]

Each run has one thread and a process of its own, and its time is in CPU seconds. GL7d13 needs DISTNULL_DATA.
SLEPc runs if slepc4py can be imported; Debian's needs SLEPC_DIR to name its folder in /usr/lib/slepcdir.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu, svds
from threadpoolctl import threadpool_limits

import distnull

ABOVE = 20
# Of the peers' residuals. The error of a value goes as its square.
TOLERANCE = 1e-6
SHIFT = 1e-8


class Case(NamedTuple):
    source: str
    nullity: int
    is_semidefinite: bool

    @property
    def k(self) -> int:
        return self.nullity + ABOVE


CASES = {
    "GL7d13": Case("matrices/GL7d13.mat", 961, False),
    "torus": Case("gallery:torus-150-150", 2, True),
    "elasticity": Case("gallery:elasticity-22-22-21", 6, True),
}
Solver = Callable[[Any, Case], np.ndarray]


def by_distnull(matrix: Any, case: Case) -> np.ndarray:
    result = distnull.smallest_singular(matrix, case.k, psd=case.is_semidefinite, threads=1)
    if result.status != "certified":
        raise RuntimeError(result.status)
    return result.vectors


def by_svds(matrix: Any, case: Case) -> np.ndarray:
    return svds(matrix, case.k, which="SM", tol=TOLERANCE**0.5, return_singular_vectors="vh")[2].T


def by_eigsh(matrix: Any, case: Case) -> np.ndarray:
    """Shift-invert, with SuperLU in its symmetric mode, which is far quicker than eigsh's own choice."""
    gram = sp.csc_matrix(_gram(matrix, case))
    shift = SHIFT * gram.diagonal().max()
    shifted = sp.csc_matrix(gram + shift * sp.identity(gram.shape[0]))
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    inverse = LinearOperator(gram.shape, factors.solve, dtype=float)
    return eigsh(gram, case.k, sigma=-shift, OPinv=inverse, tol=TOLERANCE)[1]


def by_slepc(matrix: Any, case: Case, inverts: bool) -> np.ndarray:
    """Krylov-Schur, with products alone or on a Cholesky factorization by CHOLMOD."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    gram = sp.csr_matrix(_gram(matrix, case)).sorted_indices()
    mat = PETSc.Mat().createAIJ(gram.shape, csr=(gram.indptr, gram.indices, gram.data))
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver, vector, found = SLEPc.EPS().create(), mat.createVecRight(), []
    solver.setOperators(mat)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setDimensions(case.k)
    if inverts:
        solver.setTarget(-SHIFT * gram.diagonal().max())
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        factorization = solver.getST().getKSP().getPC()
        factorization.setType("cholesky")
        factorization.setFactorSolverType("cholmod")
        solver.setTolerances(TOLERANCE)
    else:
        # A zero has no relative residual.
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setConvergenceTest(SLEPc.EPS.Conv.NORM)
        solver.setTolerances(TOLERANCE / 100)
    solver.solve()
    for index in range(min(solver.getConverged(), case.k)):
        solver.getEigenvector(index, vector)
        found.append(vector.array.copy())
    return np.array(found).reshape(-1, gram.shape[0]).T


def _gram(matrix: Any, case: Case) -> Any:
    return matrix if case.is_semidefinite else matrix.T @ matrix


SOLVERS: dict[str, Solver] = {
    "distnull": by_distnull,
    "`svds`": by_svds,
    "`eigsh`, shift-invert": by_eigsh,
    "SLEPc": partial(by_slepc, inverts=False),
    "SLEPc, shift-invert": partial(by_slepc, inverts=True),
}


def ritz_values(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """Ascending. Each bounds the singular value of its place from above, whoever found the vectors."""
    squares = la.eigvalsh(vectors.T @ (matrix.T @ (matrix @ vectors)), vectors.T @ vectors)
    return np.sqrt(np.maximum(squares, 0))


def timed(name: str, matrix: Any, case: Case, limit: float) -> tuple[float, np.ndarray] | str:
    """The CPU seconds and the values, or why there are none."""

    def work(pipe: Connection) -> None:
        import_module("slepc4py.SLEPc" if name.startswith("SLEPc") else "distnull.api.smallest")
        threadpool_limits(1)
        signal.setitimer(signal.ITIMER_PROF, limit)
        began = time.process_time()
        try:
            vectors = SOLVERS[name](matrix, case)
            seconds = time.process_time() - began
            signal.setitimer(signal.ITIMER_PROF, 0)
            pipe.send((seconds, ritz_values(matrix, vectors)))
        except Exception as error:
            pipe.send(f"failed ({type(error).__name__})")

    if name.startswith("SLEPc") and not find_spec("slepc4py"):
        return "not installed"
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=work, args=(sender,))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return f"over {limit:g} s" if process.exitcode == -signal.SIGPROF else "crashed"
    finally:
        process.join()


def wrong_count(values: np.ndarray, best: np.ndarray, case: Case) -> int:
    """How many of the k values lie above the lowest that anyone has found, or are absent."""
    allowed = np.where(np.arange(case.k) < case.nullity, 1e-3 * best[case.nullity], (1 + 1e-6) * best)
    return case.k - int(np.sum(values <= allowed[: len(values)]))


def row(name: str, matrix: Any, case: Case, limit: float) -> str:
    runs = [timed(solver, matrix, case, limit) for solver in SOLVERS]
    best = np.full(case.k, np.inf)
    for values in (run[1] for run in runs if not isinstance(run, str)):
        best[: len(values)] = np.minimum(best[: len(values)], values)
    cells = [name, "{} × {}".format(*matrix.shape), str(case.k)]
    for run in runs:
        wrong = 0 if isinstance(run, str) else wrong_count(run[1], best, case)
        cells.append(run if isinstance(run, str) else f"{run[0]:.1f} s" + f", {wrong} wrong" * (wrong > 0))
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--limit", type=float, default=12, help="CPU seconds for each run")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    print(f"| Matrix | Shape | k | {' | '.join(SOLVERS)} |\n{'|---' * (3 + len(SOLVERS))}|", flush=True)
    for name in arguments.cases or CASES:
        case, data = CASES[name], os.environ.get("DISTNULL_DATA")
        is_file = not case.source.startswith("gallery:")
        if is_file and not data:
            print(f"| {name} | needs DISTNULL_DATA |", flush=True)
            continue
        matrix = distnull.read_matrix(Path(data or "") / case.source if is_file else case.source)
        print(row(name, matrix, case, arguments.limit), flush=True)


if __name__ == "__main__":
    main()
