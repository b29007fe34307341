"""Counts what one rank stores, computes and sends as ranks are added.

Counts do not depend on the machine, so the ranks may share a few cores. Run it with the Python of the
environment that scripts/run made; it starts mpiexec itself.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import distnull
from distnull import gallery


class Case(NamedTuple):
    build: Callable[[int], Any]  # from a number of columns
    columns: int
    method: str


def mesh(columns: int) -> Any:
    """A shifted 7-point stencil on a cube, without its last four rows: the nullity is 4."""
    line = sp.diags([-1.0, 6.0, -1.0], [-1, 0, 1], (round(columns ** (1 / 3)),) * 2)
    return sp.csr_matrix(sp.kronsum(sp.kronsum(line, line), line))[:-4]


def chessboard(columns: int) -> Any:
    """The largest boundary matrix of four rooks, on a board of r × (r + 1), with at most so many columns."""
    too_large = (r for r in itertools.count(5) if math.comb(r, 3) * math.perm(r + 1, 3) > columns)
    side = next(too_large) - 1
    return gallery.chessboard(side, side + 1, 3)


def like_gl7d14(columns: int) -> Any:
    return gallery.planted(columns * 171375 // 47271, columns, columns * 7939 // 47271)


CASES = {
    "mesh": Case(mesh, 48**3, "filter"),
    "narrow": Case(lambda n: gallery.planted(4 * n, n, 4), 10_000, "filter"),
    "wide": Case(lambda n: gallery.planted(4 * n, n, n // 10), 3000, "lanczos"),
    "peels": Case(chessboard, 11_760, "auto"),
    "core": Case(like_gl7d14, 4000, "eliminate"),
    "filtered": Case(like_gl7d14, 4000, "filter"),
}
HEADINGS = (
    "Matrix", "Ranks", "Method", "Groups", "Arrays, MB", "Core GFlop",
    "Dense GFlop", "Messages", "MB sent", "Collectives", "MB in them",
)  # fmt: skip


def measure(path: Path, method: str) -> None:
    """One solve on the ranks that run this. Rank 0 writes the figures beside the matrix."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    matrix = distnull.read_matrix(path, comm)
    distnull.null_space(np.eye(2), comm=comm)  # so that imports are not counted
    tracemalloc.start()
    result = distnull.null_space(matrix, method=method, threads=1)
    arrays = comm.allreduce(tracemalloc.get_traced_memory()[1] + result.basis.nbytes, MPI.MAX)
    if comm.rank == 0:
        path.with_suffix(".json").write_text(json.dumps({**result.report(), "arrays": arrays}))


def table_row(name: str, path: Path, ranks: int) -> list[Any]:
    command = [sys.executable, "-m", "mpi4py", __file__, name, "--measure", str(path)]
    if subprocess.run(["mpiexec", "-n", str(ranks), *command]).returncode:
        sys.exit(f"{name} failed on {ranks} ranks")
    report = json.loads(path.with_suffix(".json").read_text())
    if report["status"] != "certified":
        sys.exit(f"{name} ended {report['status']} on {ranks} ranks")
    mean = {key: total / ranks for key, total in report["counts"].items()}
    return [
        name, ranks, report["method"], report["column_groups"], f"{report['arrays'] / 2**20:.1f}",
        f"{report['counts']['core_flops'] / 1e9:.3f}",
        f"{mean['dense_flops'] / 1e9:.3f}", round(mean["messages"]), f"{mean['bytes'] / 2**20:.1f}",
        round(mean["allreduces"]), f"{mean['allreduce_bytes'] / 2**20:.2f}",
    ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16, 32])
    parser.add_argument("--columns", type=int, help="about how many each matrix has")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if arguments.measure:
        measure(arguments.measure, CASES[arguments.cases[0]].method)
        return
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|")
    # In the working folder, which the ranks on other nodes can see too.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        for name in arguments.cases or CASES:
            path = Path(folder, f"{name}.npz").resolve()
            sp.save_npz(path, CASES[name].build(arguments.columns or CASES[name].columns), compressed=False)
            for ranks in arguments.ranks:
                print("|", " | ".join(map(str, table_row(name, path, ranks))), "|", flush=True)


if __name__ == "__main__":
    main()
