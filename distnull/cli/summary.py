"""The short, human form of each report."""

from __future__ import annotations

from typing import Any

from distnull.overview import counted, is_unfinished, number, overview
from distnull.problem.memory import format_bytes
from distnull.progress import printable

Report = dict[str, Any]


def of_result(report: Report) -> str:
    rows = {
        **overview(report),
        "matrix": _matrix(report) + " once normalized" * report["normalized"],
        "gap": number(report["gap"]),
        "method": f"{_method(report)}, {report['matvecs']} products" + ", resumed" * report["resumed"],
        "cost": _cost(report),
    }
    return _table(rows, report["notes"])


def of_values(report: Report) -> str:
    """Of the smallest singular values. Those within the threshold share a line."""
    values, norm = report["values"], report["norm"]
    # A norm or a value beyond float64's range is None.
    threshold = norm and report["rcond"] * norm
    null = sum(value is not None and value <= (threshold or 0) for value in values)
    rows = {
        "status": f"{report['status']}: {report['message']}",
        "matrix": _matrix(report) + " once normalized" * report["normalized"],
    }
    if threshold is not None:
        rows["threshold"] = f"{number(threshold)}, with {counted(null, 'value')} of {len(values)} within it"
    if rcond := report["rcond_in_gap"]:
        below = sum(value <= rcond * norm for value in values)
        rows["gap"] = f"the widest follows value {below}, and --rcond {rcond:.2g} falls in it"
    rows |= {"method": f"{_method(report)}, {report['matvecs']} products", "cost": _cost(report)}
    lines = [f"{'index':<9} {'value':<13} over the norm"]
    if null:
        lines.append(f"{'1' + f'-{null}' * (null > 1):<9} {f'<= {values[null - 1]:.1e}':<13} null")
    for index, value in enumerate(values[null:], null + 1):
        ratio = f"{value / norm:.2e}" if value and norm else "n/a"
        lines.append(f"{index:<9} {'n/a' if value is None else f'{value:.6g}':<13} {ratio}")
    return "\n".join([_table(rows, report["notes"]), "", *lines])


def of_solution(lines: dict[str, str], report: Report) -> str:
    method = f"{_method(report)}, {report['matvecs']} products"
    return _table({**lines, "matrix": _matrix(report), "method": method}, report["notes"])


def of_rank(report: Report) -> str:
    return "" if is_unfinished(report) else str(report["rank"])


def of_doubtful_rank(report: Report) -> str:
    rows = overview(report)
    return f"rank {rows['rank']}, {rows['status']}"


def of_interruption(report: Report) -> str:
    return _table(
        {"nullity": "unknown", "status": f"{report['status']}: {report['message']}"}, report["notes"]
    )


def of_plan(report: Report) -> str:
    unknown = report["seconds"] is None
    rows = {
        "nullity": "unknown" if report["nullity"] is None else f"about {report['nullity']}",
        "matrix": _matrix(report),
        "gap": number(report["gap"]),
        "method": _method(report),
        "memory": "unknown" if unknown else f"about {_megabytes(report['memory_mb'])} per rank",
        "time": "unknown"
        if unknown
        else f"about {report['seconds']:.1f} s on {counted(report['ranks'], 'rank')}",
    }
    if (report["ranks_needed"] or 0) > report["ranks"]:
        rows["memory"] += f", which does not fit; {report['ranks_needed']} ranks would do"
    return _table(rows, report["notes"])


def of_steps(report: Report) -> str:
    """A forecast has predictions alone."""
    columns = {"predicted_seconds": "predicted", **({"seconds": "actual"} if "status" in report else {})}
    lines = [["step", *columns.values(), "outcome"]]
    for step in report["steps"]:
        times = ["" if step[key] is None else f"{step[key]:.3g} s" for key in columns]
        lines.append([step["name"], *times, step["outcome"]])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def of_info(report: Report) -> str:
    rows = {
        name: "not found" if value is None else value for name, value in report.items() if name != "notes"
    }
    return _table(rows, report["notes"])


def _table(rows: dict[str, Any], notes: list[str]) -> str:
    lines = [*rows.items(), *(("note", note) for note in notes)]
    return "\n".join(f"{name:<9} {printable(str(text))}" for name, text in lines)


def _matrix(report: Report) -> str:
    rows, columns = report["shape"]
    return f"{rows} x {columns}, {counted(report['nnz'], 'nonzero')}, norm {number(report['norm'])}"


def _cost(report: Report) -> str:
    return (
        f"{sum(report['seconds'].values()):.2f} s and {_megabytes(report['peak_memory_mb'])} per rank, "
        f"on {counted(report['ranks'], 'rank')} of {counted(report['threads'], 'thread')}"
    )


def _method(report: Report) -> str:
    return report["method"] + (
        "" if report["preconditioner"] == "none" else f" with {report['preconditioner']}"
    )


def _megabytes(size: float) -> str:
    return format_bytes(size * 2**20)
