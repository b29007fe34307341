"""A study's folder: what is solved, and the reports so far."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Report = dict[str, Any]

_DEFINITION = "study.json"
_GROWING_SIZE = re.compile(r"\{(\d+)p\}")
PHASES = ("products", "dense", "eigenproblem", "ghost exchange", "allreduce", "other")


class StudyError(Exception):
    """Its message is all that the user needs."""


@dataclass(frozen=True)
class Timing:
    """The seconds of a solve, measured or projected, and their split into ``PHASES``."""

    ranks: int
    seconds: float
    phases: dict[str, float]


@dataclass(frozen=True)
class Run(Timing):
    report: Report

    @classmethod
    def of(cls, report: Report) -> Run:
        seconds, given = report["seconds"]["solve"], report["phases"]
        # Reading and writing lie outside the solve, so the io phase has no share in it.
        phases = {
            "products": given["products"],
            "dense": given["orthogonalization"] + given["restart"],
            "eigenproblem": given["eigenproblem"],
            "ghost exchange": given["ghost_exchange"],
            "allreduce": given["allreduce"],
        }
        phases["other"] = max(0.0, seconds - sum(phases.values()))
        return cls(report["ranks"], seconds, phases, report)


@dataclass(frozen=True)
class Study:
    folder: Path
    matrix: str
    threads: int
    options: list[str]

    @classmethod
    def load(cls, folder: Path) -> Study:
        try:
            return cls(folder, **json.loads((folder / _DEFINITION).read_text()))
        except (FileNotFoundError, ValueError, TypeError):
            raise StudyError(f"{folder} holds no study: {_DEFINITION} is missing or damaged") from None

    def save(self) -> None:
        path = self.folder / _DEFINITION
        if any(self.folder.glob("ranks-*")) and path.exists() and Study.load(self.folder) != self:
            raise StudyError(f"{self.folder} holds a study of another matrix, threads or options")
        self.folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"matrix": self.matrix, "threads": self.threads, "options": self.options}))

    @property
    def is_weak(self) -> bool:
        return bool(_GROWING_SIZE.search(self.matrix))

    @property
    def title(self) -> str:
        return f"{'Weak' if self.is_weak else 'Strong'} scaling of {' '.join([self.matrix, *self.options])}"

    def solve_arguments(self, ranks: int) -> list[str]:
        matrix = _GROWING_SIZE.sub(lambda size: str(int(size[1]) * ranks), self.matrix)
        return [matrix, "--threads", str(self.threads), *self.options]

    def report_path(self, ranks: int, repeat: int) -> Path:
        return self.folder / f"ranks-{ranks}-run-{repeat}.json"

    def results(self) -> tuple[list[Run], list[str]]:
        """The fastest run of each rank count, ascending, and why other runs cannot be compared."""
        runs, left_out = [], []
        for name in sorted({path.name.split(".")[0] for path in self.folder.glob("ranks-*")}):
            try:
                runs.append(_read_run(self.folder / f"{name}.json"))
            except StudyError as reason:
                left_out.append(f"{name} {reason}")
        if not runs:
            raise StudyError("; ".join([f"{self.folder} holds no finished run", *left_out]))
        fastest = {run.ranks: run for run in sorted(runs, key=lambda run: (run.ranks, -run.seconds))}
        return list(fastest.values()), left_out

    def speed_up(self, timing: Timing, first: Timing) -> float:
        """Over ``first``. A weak study is credited with its larger problem."""
        return first.seconds / timing.seconds * (timing.ranks / first.ranks if self.is_weak else 1)

    def efficiency(self, timing: Timing, first: Timing) -> float:
        return self.speed_up(timing, first) * first.ranks / timing.ranks


def _read_run(path: Path) -> Run:
    try:
        # PETSc's -log_view would follow the report.
        report = json.loads(path.read_text().partition("\n")[0])
    except (FileNotFoundError, ValueError):
        raise StudyError("has no report: it failed or is still running") from None
    if report["status"] not in ("certified", "unverified"):
        raise StudyError(f"is {report['status']}")
    if report["resumed"]:
        raise StudyError("was resumed from a checkpoint")
    return Run.of(report)
