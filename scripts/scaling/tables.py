"""A study's results as Markdown."""

from __future__ import annotations

from scaling import sizes
from scaling.model import Machine, Projection
from scaling.study import Run, Study, Timing

Row = dict[str, str]


def measured_section(study: Study, runs: list[Run], left_out: list[str]) -> str:
    warnings = [f"Left out: {reason}." for reason in left_out]
    if not study.is_weak and len({run.report["nullity"] for run in runs}) > 1:
        warnings.append("The runs disagree on the nullity.")
    return "\n\n".join(
        [
            f"# {study.title}",
            "## Measured",
            f"Seconds leave out reading and writing. Threads a rank: {study.threads}. "
            "Every rank repeats the small eigenproblem, so its share limits what more ranks can gain.",
            _table([_timing_row(study, run, runs[0]) for run in runs]),
            _table([_run_row(run) for run in runs]),
            *warnings,
        ]
    )


def projected_section(projection: Projection | None) -> str:
    if projection is None:
        return "A projection needs a run on several ranks."
    rows = [_timing_row(projection.study, timing, projection.first) for timing in projection.timings()]
    assumptions = "\n".join(f"- {text}" for text in projection.assumptions())
    return "\n\n".join(["## Projection, not measured", _table(rows), "It assumes:", assumptions])


def sizes_section(machine: Machine, rank_counts: list[int]) -> str:
    rows = []
    for name, size in sizes.SIZES.items():
        for route, project, posed in (
            ("peels", sizes.by_elimination, size),
            ("dense core", sizes.by_elimination, size.with_planted_core()),
            ("filter", sizes.by_filter, size),
        ):
            for ranks in rank_counts:
                phases, memory = project(posed, ranks, machine)
                seconds = {"seconds": sum(phases.values()), **phases}
                row = {"size": name, "route": route, "ranks": str(ranks)}
                row |= {phase: f"{value:.1f}" for phase, value in seconds.items()}
                rows.append(
                    row | {"GB a rank": f"{memory / 2**30:.1f}", "limit": max(phases, key=phases.__getitem__)}
                )
    return f"## Projection of the default solve, not measured\n\n{_table(rows)}"


def _timing_row(study: Study, timing: Timing, first: Timing) -> Row:
    return {
        "ranks": str(timing.ranks),
        "seconds": f"{timing.seconds:.3f}",
        "speed-up": f"{study.speed_up(timing, first):.2f}",
        "efficiency": f"{study.efficiency(timing, first):.0%}",
        **{phase: f"{seconds:.3f}" for phase, seconds in timing.phases.items()},
        "eigenproblem share": f"{timing.phases['eigenproblem'] / timing.seconds:.1%}",
    }


def _run_row(run: Run) -> Row:
    names = (
        "ranks",
        "nnz",
        "nullity",
        "method",
        "preconditioner",
        "column_groups",
        "matvecs",
        "peak_memory_mb",
    )
    return {name: str(run.report[name]) for name in names}


def _table(rows: list[Row]) -> str:
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    heading = {name: name for name in widths}
    rule = {name: ":".rjust(width, "-") for name, width in widths.items()}
    lines = (" | ".join(row[name].rjust(widths[name]) for name in widths) for row in (heading, rule, *rows))
    return "\n".join(f"| {line} |" for line in lines)
