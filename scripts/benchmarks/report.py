"""Prints a Markdown table for each class of a benchmark's results, and draws the README's chart."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmarks.cases import CASES, CLASSES, DISTNULL
from benchmarks.checks import RIGHT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Run = dict[str, Any]
Results = dict[str, dict[str, Run]]  # by case, then by solver

NAMES = {
    "auto": "distnull",
    "ranks-1": "distnull, 1 core",
    "ranks-2": "distnull, 2 processes",
    "lanczos": "`--method lanczos`",
    "lanczos-ranks-1": "Lanczos, 1 core",
    "lanczos-ranks-2": "Lanczos, 2 processes",
    "filter": "`--method filter`",
    "paper": "The paper's settings",
    "paper-ranks-2": "The paper's settings, 2 processes",
    "cholesky": "Pivoted Cholesky",
    "svd": "SVD",
    "spqr": "Sparse QR",
    "spqr-q": "Sparse QR's Q",
    "bicgstab": "BiCGStab",
    "slepc": "SLEPc",
    "shift-invert": "Shift-invert ARPACK",
    "lobpcg": "LOBPCG",
    "csgraph": "csgraph",
    "inverse-iteration": "Inverse iteration",
}
_CHARTED = ("homology", "hard", "fields", "stiffness", "graphs", "ranks")
_OUR_DOT: dict[str, Any] = {"color": "#1f6fb4", "marker": "o", "markersize": 7, "linestyle": ""}
_PEER_DOT: dict[str, Any] = {"color": "#666666", "marker": "D", "markersize": 5, "linestyle": ""}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the file of scripts/benchmark.py --results")
    parser.add_argument("--chart", type=Path, help="draw the chart into this .png or .svg file")
    arguments = parser.parse_args()
    results: Results = {}
    for run in json.loads(arguments.results.read_text())["runs"]:
        results.setdefault(run["case"], {})[run["solver"]] = run
    for title, (names, _) in CLASSES.items():
        present = {name: results[name] for name in names if name in results}
        if present:
            lines = growth_table(present) if title == "growth" else table(present)
            print(f"## {title}\n", *lines, "", sep="\n")
    if arguments.chart:
        draw(results, arguments.chart)


def table(results: Results) -> Iterator[str]:
    """Seconds (MB) for each solver. The fastest right answer is bold."""
    solvers = [solver for solver in NAMES if any(solver in runs for runs in results.values())]
    yield from _heading("Seconds (MB)", "Shape", "Nullity", *(NAMES[solver] for solver in solvers))
    for name, runs in results.items():
        shape = " × ".join(map(str, next(iter(runs.values())).get("shape", [])))
        cells = (_cell(runs.get(solver), _fastest(list(runs.values()))) for solver in solvers)
        yield _row(name, shape, str(CASES[name].nullity), *cells)


def growth_table(results: Results) -> Iterator[str]:
    """For each pair of sizes and each solver, the figures of both and their ratios."""
    yield from _heading("Matrices", "Solver", "Small", "Large", "Time grows", "Memory grows")
    names = CLASSES["growth"][0]
    for small, large in zip(names[::2], names[1::2], strict=True):
        for solver, first in results.get(small, {}).items():
            second = results.get(large, {}).get(solver, {})
            ratios = [
                f"{second[key] / first[key]:.1f}×" if key in first and key in second else ""
                for key in ("seconds", "memory_mb")
            ]
            yield _row(f"`{small}`, `{large}`", NAMES[solver], _cell(first), _cell(second), *ratios)


def draw(results: Results, path: Path) -> None:
    """distnull's default solve beside the fastest right peer, for every charted case that has both."""
    from matplotlib.figure import Figure

    rows: list[tuple[Any, ...]] = []
    for name in (name for title in _CHARTED for name in CLASSES[title][0] if name in results):
        ours = results[name].get("auto")
        peer = _fastest([run for solver, run in results[name].items() if solver not in DISTNULL])
        if ours and peer:
            rows.append((name.replace("-rank", ", rank alone"), ours, peer))
    figure = Figure(figsize=(8, 1.2 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    # Dots, since a logarithmic axis has no zero for a bar to stand on.
    axes.set(xscale="log", xlabel="seconds (logarithmic; further left is faster)")
    axes.plot([], [], label="distnull, certified", **_OUR_DOT)
    axes.plot([], [], label="fastest peer", **_PEER_DOT)
    for place, (_, ours, peer) in enumerate(rows):
        _draw_pair(axes, place, ours, peer)
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.margins(x=0.12)
    peers = axes.secondary_yaxis("right")
    peers.set_yticks(range(len(rows)), [NAMES[row[2]["solver"]] for row in rows], color=_PEER_DOT["color"])
    peers.spines["right"].set_visible(False)
    peers.tick_params(length=0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="x", color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _draw_pair(axes: Axes, place: int, ours: Run, peer: Run) -> None:
    """Each time stands on the outer side of its dot. A run without the right answer gets no dot."""

    def write(text: str, run: Run, style: dict[str, Any], on_left: bool) -> None:
        offset, side = ((-7, 0), "right") if on_left else ((7, 0), "left")
        at, font = (run["seconds"], place), {"color": style["color"], "fontsize": 8}
        axes.annotate(text, at, offset, textcoords="offset points", ha=side, va="center", **font)

    is_faster = ours["answer"] == RIGHT and ours["seconds"] <= peer["seconds"]
    if ours["answer"] == RIGHT:
        axes.plot([ours["seconds"], peer["seconds"]], [place, place], color="0.8")
        axes.plot(ours["seconds"], place, **_OUR_DOT)
        write(_seconds(ours), ours, _OUR_DOT, on_left=is_faster)
    else:
        write(ours["answer"], peer, _OUR_DOT, on_left=False)
    axes.plot(peer["seconds"], place, **_PEER_DOT)
    write(_seconds(peer), peer, _PEER_DOT, on_left=not is_faster)


def _fastest(runs: list[Run]) -> Run | None:
    return min((run for run in runs if run["answer"] == RIGHT), key=lambda run: run["seconds"], default=None)


def _seconds(run: Run) -> str:
    return f"{run['seconds']:.3f}" if run["seconds"] < 0.1 else f"{run['seconds']:.2f}"


def _cell(run: Run | None, fastest: Run | None = None) -> str:
    if not run or "seconds" not in run:
        return run["answer"] if run else ""
    seconds = f"**{_seconds(run)}**" if run is fastest else _seconds(run)
    return f"{seconds} ({run['memory_mb']:.0f})" + ("" if run["answer"] == RIGHT else f", {run['answer']}")


def _heading(*cells: str) -> list[str]:
    return [_row(*cells), "|---" * len(cells) + "|"]


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
