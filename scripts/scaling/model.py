"""Projects a study's largest run to other rank counts, from the flops and bytes that it counted."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from scaling.study import Report, Run, Study, Timing

RANK_COUNTS = [2**power for power in range(2, 11)]
_PANEL_COLUMNS = 16
MOST_GROUPS = 128


def _figure(default: float | None, text: str) -> Any:
    return field(default=default, metadata={"help": f"{text} (default: {default or 'as measured'})"})


@dataclass(frozen=True)
class Machine:
    latency: float = _figure(2.0, "microseconds for a message")
    bandwidth: float = _figure(1.0, "GB/s for each rank")
    sparse_rate: float | None = _figure(None, "GFlop/s of a rank in products")
    dense_rate: float | None = _figure(None, "GFlop/s of a rank in dense work")
    block_columns: float | None = _figure(None, "the most columns that the solver multiplies at once")

    def transfer_seconds(self, messages: float, size: float) -> float:
        return messages * self.latency * 1e-6 + size / (self.bandwidth * 1e9)


class Projection:
    """``runs`` ascend, and the last, the base, has several ranks: one rank counts no messages."""

    def __init__(self, study: Study, runs: list[Run], machine: Machine) -> None:
        self.study, self.machine, self.first, self.base = study, machine, runs[0], runs[-1]
        report = self.base.report
        self._counts, self._groups = report["counts"], report["column_groups"]
        columns = machine.block_columns or _block_columns(report)
        self._busy_groups = math.ceil(columns / _PANEL_COLUMNS)
        self._sparse_flops = _flops_per_nonzero(study, self.base) * report["nnz"] * report["matvecs"]
        self._sparse_rate = machine.sparse_rate or _gigaflops(
            self._sparse_flops, self.base.phases["products"] * self.base.ranks
        )
        self._dense_rate = machine.dense_rate or _gigaflops(
            self._counts["dense_flops"], self.base.phases["dense"] * self.base.ranks
        )

    def timings(self) -> list[Timing]:
        return [self.at(ranks) for ranks in RANK_COUNTS]

    def at(self, ranks: int) -> Timing:
        growth = self._growth(ranks)
        phases = {
            "products": growth * self._sparse_flops / (1e9 * self._sparse_rate * self._busy_ranks(ranks)),
            "dense": growth * self._counts["dense_flops"] / (1e9 * self._dense_rate * ranks),
            "eigenproblem": self.base.phases["eigenproblem"],
            "ghost exchange": self._exchange_seconds(ranks),
            "allreduce": self._allreduce_seconds(ranks),
            "other": self._other_seconds(ranks),
        }
        return Timing(ranks, sum(phases.values()), phases)

    def assumptions(self) -> list[str]:
        machine, base = self.machine, self.base
        work = "Work grows in proportion to the ranks" if self.study.is_weak else "The work stays the same"
        return [
            f"Network: {machine.latency:g} microseconds a message and {machine.bandwidth:g} GB/s a rank, "
            "with no contention.",
            f"Counts are those of the run on {base.ranks} ranks: {self._sparse_flops:.3g} flops in products, "
            f"{self._counts['dense_flops']:.3g} dense flops and {self._counts['bytes']:.3g} bytes exchanged.",
            f"A rank does {self._sparse_rate:.3g} GFlop/s in products and {self._dense_rate:.3g} in dense "
            "work, however few rows it has and however full its node is.",
            f"{work}, with the same method, preconditioner and number of products.",
            self._layout(),
            "An allreduce goes up and down a binary tree. Every rank solves the small eigenproblems.",
            "Other time is a constant plus a share that scales, fitted to the smallest and largest runs.",
            f"No rank waits for a slower one. On {base.ranks} ranks the model gives "
            f"{self.at(base.ranks).seconds:.3g} s, where {base.seconds:.3g} s was measured.",
        ]

    def _layout(self) -> str:
        if self._groups == 1:
            return (
                "There is one column group, and every rank exchanges ghost rows with every other, as many "
                "with each as in the measured run. That is the worst case, and far too much for a mesh."
            )
        return (
            f"Column groups keep their size, {self.base.ranks // self._groups}, and each has memory for the "
            f"matrix. A block has work for at most {self._busy_groups} of them; the rest idle in products."
        )

    def _growth(self, ranks: int) -> float:
        return ranks / self.base.ranks if self.study.is_weak else 1.0

    def _busy_ranks(self, ranks: int) -> int:
        if self._groups == 1:
            return ranks
        return min(ranks, self._busy_groups * self.base.ranks // self._groups)

    def _exchange_seconds(self, ranks: int) -> float:
        measured = self.base.ranks
        more_peers = (ranks - 1) / (measured - 1)
        # Ghost rows multiply with the peers. Groups move each entry of a block once, unless it stays home.
        more_bytes = more_peers if self._groups == 1 else more_peers * measured / ranks
        size = self._counts["bytes"] * more_bytes * self._growth(ranks) / self._busy_ranks(ranks)
        return self.machine.transfer_seconds(self._counts["messages"] / measured * more_peers, size)

    def _allreduce_seconds(self, ranks: int) -> float:
        one_hop = self.machine.transfer_seconds(self._counts["allreduces"], self._counts["allreduce_bytes"])
        return 2 * math.ceil(math.log2(ranks)) * one_hop / self.base.ranks

    def _other_seconds(self, ranks: int) -> float:
        """Amdahl's law in a strong study. In a weak one, the serial share grows with the problem."""
        power = 1 if self.study.is_weak else -1
        seconds, first_scale = self.base.phases["other"], (self.first.ranks / self.base.ranks) ** power
        if first_scale == 1:
            return seconds
        scaling = min(max((self.first.phases["other"] - seconds) / (first_scale - 1), 0.0), seconds)
        return seconds - scaling + scaling * (ranks / self.base.ranks) ** power


def _block_columns(report: Report) -> float:
    """Lanczos keeps its block size. The filter widens its blocks as the groups grow."""
    counts = report["counts"]
    if counts.get("lanczos_steps"):
        return counts["lanczos_columns"] / counts["lanczos_steps"]
    return min(_PANEL_COLUMNS * MOST_GROUPS, max(1, report["nullity"]))


def _flops_per_nonzero(study: Study, run: Run) -> int:
    if {"--psd", "--laplacian"} & set(study.options):
        return 2
    return 8 if run.report["preconditioner"] == "sweeps" else 4


def _gigaflops(flops: float, seconds: float) -> float:
    """A phase that the method does not have costs nothing."""
    return flops / seconds / 1e9 if flops and seconds else math.inf
