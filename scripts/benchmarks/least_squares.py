"""Times lstsq, projector and pinv beside SciPy's lsmr and SuiteSparseQR, and prints a Markdown table.

    python scripts/benchmarks/least_squares.py                 every case, in about three minutes
    python scripts/benchmarks/least_squares.py stokes --limit 60

Times are CPU seconds on one thread, each in a process of its own. Right-hand sides are Gaussian. The accuracy
is ‖Aᵀr‖/(‖A‖(‖r‖ + ‖A‖‖x‖)) with r = b - Ax, and for a projection ‖Az‖/(‖A‖‖g‖). lsmr runs until it is as
accurate as distnull was. Sparse QR does not give the shortest solution, and neither proves a gap.
"""

# ruff: noqa: E402
from __future__ import annotations

import argparse
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

# Before NumPy starts. This folder's own modules would hide others of their names.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path[0] = str(Path(__file__).parent.parent)

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

import distnull
from benchmarks.cases import CASES

# Each has a case of the main benchmark, a task, and whether sparse QR has a chance.
ROWS = {
    "chessboard": ("ch8-8-b5-rank", "lstsq", False),
    "chessboard-projection": ("ch8-8-b5-rank", "projector", False),
    "fixed_effects": ("fixed_effects", "lstsq", True),
    "stokes": ("stokes", "lstsq", True),
    "elasticity": ("elasticity", "lstsq", True),
    "survey_network": ("survey_network", "lstsq", True),
    "GL7d13-100": ("GL7d13", "pinv", False),
    "Maragal_3-100": ("Maragal_3", "pinv", False),
    "stokes-100": ("stokes-90", "pinv", False),
}
_MANY = 100
# Of the many calls of lsmr, this many are timed.
_SAMPLED = 3
_LEAST_TOLERANCE = 1e-16


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    accuracy: float


def by_distnull(matrix: Any, block: np.ndarray, task: str, psd: bool) -> np.ndarray:
    if task == "lstsq":
        done = distnull.lstsq(matrix, block, psd=psd, threads=1)
        answer = done.x
    else:
        done = getattr(distnull, task)(matrix, psd=psd, threads=1)
        answer = done @ block
    if done.status != "certified":
        raise ArithmeticError(done.message)
    return answer


def by_lsmr(matrix: Any, block: np.ndarray, task: str, tolerance: float) -> np.ndarray:
    solved = matrix.T if task == "projector" else matrix
    x = np.column_stack([lsmr(solved, b, 0, tolerance, tolerance, 0, 10**7)[0] for b in block.T])
    return block - solved @ x if task == "projector" else x


def by_sparse_qr(matrix: Any, block: np.ndarray) -> np.ndarray:
    import sparseqr

    # This tolerance asks for SuiteSparseQR's default.
    return sparseqr.solve(sp.coo_matrix(matrix), block, tolerance=-2).reshape(-1, block.shape[1])


def accuracy(matrix: Any, block: np.ndarray, answer: np.ndarray, task: str, norm: float) -> float:
    def sizes(vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vectors, axis=0)

    if task == "projector":
        return float(np.max(sizes(matrix @ answer) / (norm * sizes(block))))
    residual = block - matrix @ answer
    return float(np.max(sizes(matrix.T @ residual) / (norm * (sizes(residual) + norm * sizes(answer)))))


def norm_of(matrix: Any) -> float:
    """From below, by the power method."""
    x = np.random.default_rng(1).standard_normal(matrix.shape[1])
    for _ in range(20):
        x = matrix.T @ (matrix @ (x / np.linalg.norm(x)))
    return float(np.linalg.norm(x) ** 0.5)


def timed(work: Callable[[], np.ndarray], judge: Callable[[np.ndarray], float], limit: int) -> str | Timing:
    """In a forked process, which may use ``limit`` seconds. A string says why there is no timing."""

    def run(sender: Connection) -> None:
        signal.setitimer(signal.ITIMER_PROF, limit)
        began = time.process_time()
        answer = work()
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        signal.setitimer(signal.ITIMER_PROF, 0)
        sender.send(Timing(seconds, peak / 1024, judge(answer)))

    context = get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=run, args=(sender,))
    process.start()
    process.join()
    if receiver.poll():
        return receiver.recv()
    return f"over {limit} s" if process.exitcode == -signal.SIGPROF else "failed"


def row(name: str, limit: int, has_peers: bool) -> list[str]:
    case, task, suits_qr = CASES[ROWS[name][0]], *ROWS[name][1:]
    if case.path is None:
        return [name, task, "needs DISTNULL_DATA", "", "", ""]
    matrix = sp.csr_array(case.load(), dtype=float)
    shape = matrix.shape[task == "projector"], _MANY if task == "pinv" else 1
    block, norm = np.random.default_rng(0).standard_normal(shape), norm_of(matrix)

    def judge(answer: np.ndarray) -> float:
        return accuracy(matrix, block[:, : answer.shape[1]], answer, task, norm)

    ours = timed(lambda: by_distnull(matrix, block, task, case.is_semidefinite), judge, 4 * limit)
    if isinstance(ours, str):
        return [name, task, ours, "", "", ""]
    cells = [name, task, _cell(ours), f"{ours.megabytes:.0f} MB", "", ""]
    if has_peers:
        # lsmr measures against its estimate of the Frobenius norm, which grows with its steps.
        tolerance, sample = max(ours.accuracy / 4, _LEAST_TOLERANCE), block[:, :_SAMPLED]
        theirs = timed(lambda: by_lsmr(matrix, sample, task, tolerance), judge, limit)
        cells[4] = _cell(theirs, shape[1] / sample.shape[1])
    if has_peers and suits_qr:
        is_there = find_spec("sparseqr") is not None
        cells[5] = _cell(timed(lambda: by_sparse_qr(matrix, block), judge, limit)) if is_there else "absent"
    return cells


def _cell(timing: str | Timing, factor: float = 1) -> str:
    text = timing if isinstance(timing, str) else f"{factor * timing.seconds:.2f} s ({timing.accuracy:.0e})"
    if factor == 1:
        return text
    return f"{text} for {_SAMPLED}" if isinstance(timing, str) else f"{text}, from {_SAMPLED} calls"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(ROWS))
    parser.add_argument("--limit", type=int, default=20, help="seconds after which a peer is ended")
    parser.add_argument("--alone", action="store_true", help="time no peers")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(ROWS):
        parser.error(f"there is no case {min(unknown)}")
    # Imports are not timed.
    distnull.pinv(np.eye(2))
    print("| Case | Call | distnull (accuracy) | Memory | lsmr | Sparse QR |\n|---|---|---|---|---|---|")
    for name in arguments.names or ROWS:
        print(f"| {' | '.join(row(name, arguments.limit, not arguments.alone))} |", flush=True)


if __name__ == "__main__":
    main()
