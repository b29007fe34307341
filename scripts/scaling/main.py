"""Runs a scaling study of distnull, and turns its reports into tables, plots and a projection."""

from __future__ import annotations

import argparse
import math
import shlex
import sys
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path

from scaling.launch import LAUNCHERS, launch
from scaling.model import Machine, Projection
from scaling.sizes import RANK_COUNTS
from scaling.study import Study, StudyError
from scaling.tables import measured_section, projected_section, sizes_section


def main(words: list[str]) -> int:
    split = words.index("--") if "--" in words else len(words)
    arguments = parser().parse_args(words[:split])
    try:
        if arguments.command == "run":
            run(arguments, words[split + 1 :])
        elif arguments.command == "project":
            machine = Machine(arguments.latency, arguments.bandwidth, dense_rate=arguments.dense_rate)
            print(sizes_section(machine, arguments.ranks))
        else:
            figures = {field.name: getattr(arguments, field.name) for field in fields(Machine)}
            report(Study.load(arguments.folder), Machine(**figures))
    except (StudyError, OSError) as error:
        print(f"scaling.py: {error}", file=sys.stderr)
        return 2
    return 0


def run(arguments: argparse.Namespace, solve_options: list[str]) -> None:
    study = Study(arguments.folder, arguments.matrix, arguments.threads, solve_options).begin()
    launch(study, arguments.ranks, arguments.repeats, arguments.launcher, arguments.launcher_options)
    if arguments.launcher == "sbatch":
        print(f"When the jobs have ended: {shlex.join([sys.argv[0], 'report', str(study.folder)])}")
    else:
        report(study, Machine())


def report(study: Study, machine: Machine) -> None:
    runs, left_out = study.results()
    projection = Projection(study, runs, machine) if runs[-1].ranks > 1 else None
    text = f"{measured_section(study, runs, left_out)}\n\n{projected_section(projection)}\n"
    (study.folder / "scaling.md").write_text(text, encoding="utf-8")
    print(text, end="")
    if not find_spec("matplotlib"):
        raise StudyError("the plots need matplotlib: install the [plot] extra")
    from scaling.plots import draw

    draw(study, runs, projection)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(description=__doc__)
    commands = top.add_subparsers(dest="command", required=True)

    text = "make the runs that FOLDER lacks; what follows -- goes to distnull solve (default: Lanczos)"
    add = commands.add_parser("run", help=text, description=text).add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--matrix", required=True, help="a file or gallery spec; {500p} in it is 500 times the ranks")
    add("--ranks", type=counts, required=True, help="such as 1,2,4")
    add("--threads", type=count, default=1, help="for each rank (default: 1)")
    add("--repeats", type=count, default=1, help="runs of each size, of which the fastest counts")
    add("--launcher", choices=LAUNCHERS, default="mpiexec")
    add("--launcher-options", type=shlex.split, default=[], help="as in --launcher-options='--time=10'")

    text = "write scaling.md, measured.png and projected.png in FOLDER"
    add = commands.add_parser("report", help=text, description=text).add_argument
    add("folder", type=Path, metavar="FOLDER")
    for field in fields(Machine):
        add(f"--{field.name.replace('_', '-')}", type=positive, default=field.default, **field.metadata)

    text = "project the default solve at the sizes of GL7d14 and GL7d15, from a model of its counts"
    add = commands.add_parser("project", help=text, description=text).add_argument
    add("--ranks", type=counts, default=list(RANK_COUNTS), help="such as 2,16,256")
    for field in fields(Machine):
        if field.name in ("latency", "bandwidth", "dense_rate"):
            add(f"--{field.name.replace('_', '-')}", type=positive, default=field.default, **field.metadata)
    return top


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive, not {text}")
    return float(text)


def count(text: str) -> int:
    positive(text)
    return int(text)


def counts(text: str) -> list[int]:
    return sorted({count(part) for part in text.split(",")})
