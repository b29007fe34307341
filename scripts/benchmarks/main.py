"""Runs distnull and its peers in turn on the same cores, and checks each answer.

    scripts/benchmark.py all --results results.json     everything in docs/performance.md
    scripts/benchmark.py homology                       a class of matrices, with the solvers that suit it
    scripts/benchmark.py GL7d13 --solvers cholesky auto ranks-2 --repeat 3
    scripts/benchmark.py all --choices                  auto against every --method and --preconditioner
    scripts/benchmark.py all --without blocks           auto against itself without one route

Every run is a process of its own. The time leaves out reading the matrix. Files are found through
DISTNULL_DATA. Run it with the Python of the environment that scripts/benchmarks/install made.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import choices, peers
from benchmarks.cases import CASES, CLASSES, DISTNULL, Case
from benchmarks.checks import check
from distnull.parallel.comm import Communicator
from distnull.parallel.machine import peak_bytes, share

_ENTRY_POINT = Path(__file__).parent.parent / "benchmark.py"
_TIMEOUT = 1800
# Under `all`: for a peer, and for distnull.
_SHORT_TIMEOUTS = 30, 600
# Without --repeat, a run is repeated until it has had this many tries or this much time.
_TRIES, _SECONDS_OF_TRIES = 3, 1.2
# Open MPI 4 and 5 need leave to run as root and to start more ranks than there are cores.
_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# CHOLMOD's four OpenMP threads would only hinder the BLAS's own, so the peers go without, as distnull does.
_PEER_SETTINGS = {"OMP_THREAD_LIMIT": "1"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="+", choices=["all", *CLASSES, *CASES], metavar="NAME")
    parser.add_argument("--solvers", nargs="+", choices=[*peers.PEERS, *DISTNULL])
    parser.add_argument("--repeat", type=int, help="report the best of this many runs")
    parser.add_argument("--timeout", type=float, help="seconds for each run")
    parser.add_argument("--results", type=Path, help="put the results in this JSON file, beside its others")
    parser.add_argument("--reports", type=Path, help="keep the JSON reports in this folder")
    parser.add_argument("--choices", action="store_true", help="look for options that beat the planner")
    parser.add_argument("--without", nargs="+", metavar="ROUTE", help="show what each of these routes gains")
    parser.add_argument("--as-peer", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_peer:
        _run_as_peer(CASES[arguments.names[0]], *arguments.as_peer)
        return
    if arguments.choices or arguments.without:
        sys.exit(choices.compare([name for name, _ in _work(arguments)], arguments.without))
    if arguments.reports:
        arguments.reports.mkdir(parents=True, exist_ok=True)
    print("| Matrix | Solver | Seconds | MB per rank | ‖AV‖/‖A‖ | Answer |\n|---|---|---|---|---|---|")
    for name, solvers in _work(arguments):
        for record in _benchmark(name, solvers, arguments):
            formats = ("seconds", ".2f"), ("memory_mb", ".0f"), ("residual", ".0e")
            figures = ["" if record.get(key) is None else format(record[key], form) for key, form in formats]
            answer = f"{record['answer']} {record.get('status') or ''}".strip()
            print(f"| {' | '.join([name, record['solver'], *figures, answer])} |", flush=True)
            if arguments.results:
                _store(record, arguments.results)


def _work(arguments: argparse.Namespace) -> Iterator[tuple[str, list[str]]]:
    for given in CLASSES if "all" in arguments.names else arguments.names:
        names, solvers = CLASSES.get(given, ([given], ["auto"]))
        for name in names:
            yield name, arguments.solvers or [*solvers, *CASES[name].peers]


def _benchmark(name: str, solvers: list[str], arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    case = CASES[name]
    if case.path is None:
        yield {"case": name, "solver": solvers[0], "answer": f"DISTNULL_DATA has no {case.matrix}"}
        return
    matrix = case.load()
    for solver in solvers:
        record = {"case": name, "solver": solver, "shape": matrix.shape, "nullity": case.nullity}
        if solver in peers.PEERS and not peers.is_installed(solver):
            yield {**record, "answer": "not installed"}
            continue
        with tempfile.TemporaryDirectory() as folder:
            # A generator's temporary arrays would count toward the solver's peak memory.
            stored = Path(folder, "matrix.npz")
            sp.save_npz(stored, matrix, compressed=False)
            basis = Path(folder, "basis.npz" if case.basis == "sparse" else "basis.npy")
            best = _best_run(_command(name, solver, stored, basis), solver, arguments)
            if isinstance(best, str):
                yield {**record, "answer": best}
                continue
            residual, answer = check(case, matrix, best, basis)
        if arguments.reports:
            (arguments.reports / f"{name}-{solver}.json").write_text(json.dumps(best))
        figures = {"seconds": best["seconds"]["solve"], "memory_mb": best["peak_memory_mb"]}
        details = {key: best.get(key) for key in ("status", "method", "preconditioner", "basis_nnz")}
        yield {**record, **figures, "residual": residual, "answer": answer, **details}


def _command(name: str, solver: str, stored: Path, basis: Path) -> list[str]:
    if solver in peers.PEERS:
        return [sys.executable, str(_ENTRY_POINT), name, "--as-peer", solver, str(stored), str(basis)]
    case, (ranks, flags) = CASES[name], DISTNULL[solver]
    if solver.startswith("paper") and case.paper:
        flags = [*flags, "--krylov-dim", str(case.paper[0]), "--block-size", str(case.paper[1])]
    if case.rcond:
        flags = [*flags, "--rcond", str(case.rcond)]
    if case.basis != "none":
        flags = [*flags, "-o", str(basis)]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    path = str(stored if case.is_generated else case.path)
    solve = ["-m", "distnull", "solve", path, "--json", "--quiet", "--basis", case.basis]
    return [*launcher, sys.executable, *solve, *case.flags, *flags]


def _best_run(command: list[str], solver: str, arguments: argparse.Namespace) -> dict[str, Any] | str:
    """The fastest run's report, or why there is none."""
    timeout = _SHORT_TIMEOUTS[solver in DISTNULL] if "all" in arguments.names else _TIMEOUT
    settings = _MPI_SETTINGS if solver in DISTNULL else _PEER_SETTINGS
    began, reports = time.perf_counter(), []
    for _ in range(arguments.repeat or _TRIES):
        report = _run(command, {**settings, **os.environ}, arguments.timeout or timeout)
        if isinstance(report, str):
            return report
        reports.append(report)
        if not arguments.repeat and time.perf_counter() - began > _SECONDS_OF_TRIES:
            break
    return min(reports, key=lambda report: report["seconds"]["solve"])


def _run(command: list[str], environment: dict[str, str], timeout: float) -> dict[str, Any] | str:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()
            return f"no answer in {timeout:.0f} s"
    return json.loads(stdout) if stdout.startswith("{") else f"failed: {stderr.strip().splitlines()[-1:]}"


def _run_as_peer(case: Case, peer: str, stored: str, output: str) -> None:
    # A peer that needs too much must fail by itself, not take the machine with it.
    limit = share(Communicator()).memory * 2 // 3
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    matrix = sp.load_npz(stored)
    peers.import_libraries(peer)
    began = time.perf_counter()
    basis = peers.PEERS[peer](matrix, case)
    report = {"seconds": {"solve": time.perf_counter() - began}, "peak_memory_mb": peak_bytes() / 2**20}
    if case.basis == "sparse":
        sp.save_npz(output, sp.csc_matrix(basis), compressed=False)
    elif case.basis == "orthonormal":
        np.save(output, basis)
    print(json.dumps({**report, "nullity": basis.shape[1]}))


def _store(record: dict[str, Any], path: Path) -> None:
    """After every run, so that an interrupted benchmark keeps what it has."""
    earlier = json.loads(path.read_text())["runs"] if path.exists() else []
    runs = {(run["case"], run["solver"]): run for run in [*earlier, record]}
    lines = ",\n".join(json.dumps(run) for run in runs.values())
    path.write_text(f'{{"format": 1, "runs": [\n{lines}\n]}}\n')
