"""The main lines of a result's report in words, for the command line's summary and for ``repr``."""

from __future__ import annotations

from typing import Any


def overview(report: dict[str, Any]) -> dict[str, str]:
    nullity, (lower, upper) = report["nullity"], report["nullity_bounds"]
    length, kind = report["rank"] + nullity, report["basis_kind"]
    basis = kind if kind == "none" else f"{kind}, {length} x {nullity}"
    if kind in ("sparse", "integer"):
        entries = report["basis_nnz"]
        basis = "none" if entries is None else f"{basis}, {counted(entries, 'nonzero')}"
    threshold = report["norm"] and report["rcond"] * report["norm"]
    counts = _between(nullity, lower, upper), _between(report["rank"], length - upper, length - lower)
    if is_unfinished(report):
        counts = f"unknown ({counted(nullity, 'vector')} so far)", "unknown"
    return {
        "nullity": counts[0],
        "status": f"{report['status']}: {report['message']}",
        "rank": counts[1],
        "basis": basis,
        "residual": f"{number(report['residual'])} (threshold {number(threshold)})",
    }


def is_unfinished(report: dict[str, Any]) -> bool:
    """Whether its count is only of the vectors at hand."""
    return (
        report["status"] in ("stopped", "unconverged")
        and tuple(report["nullity_bounds"]) != (report["nullity"],) * 2
    )


def number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3g}"


def counted(count: int | None, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _between(value: int, lower: int, upper: int) -> str:
    return f"{value}" + (f" (between {lower} and {upper})" if lower < upper else "")
