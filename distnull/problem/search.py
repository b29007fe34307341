"""What the methods change as they work: the vectors found so far, the random streams and the limits."""

from __future__ import annotations

from distnull.linalg.basis import Basis
from distnull.linalg.matrix import Matrix
from distnull.linalg.random import RandomBlocks
from distnull.options import Options
from distnull.parallel.machine import Share
from distnull.problem.memory import MemoryBudget
from distnull.problem.monitor import Monitor


class Search:
    def __init__(self, matrix: Matrix, options: Options, share: Share, monitor: Monitor) -> None:
        self.comm, self.options, self.share = matrix.comm, options, share
        self.memory = MemoryBudget(matrix, share)
        self.basis = Basis(self.comm, matrix.column_offsets, self.admit)
        self.random = RandomBlocks(options.seed, matrix.column_offsets, self.comm.rank, share.threads)
        self.monitor = monitor

    def admit(self, columns: int) -> None:
        """Raise if a basis of that many vectors would not fit. Collective."""
        count = self.monitor.to_user_count(columns) if self.options.basis == "orthonormal" else columns
        self.memory.require_basis(self.memory.for_basis(columns, self.basis.resident), f"{count} vectors")
