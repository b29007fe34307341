"""Splitting a matrix into its connected blocks as a route."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from distnull.certify.candidate import Proposal
from distnull.methods import connected_blocks
from distnull.methods.connected_blocks import BlockSolver, Split
from distnull.planning import iteration
from distnull.planning.factorization import Factorization
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate, Measurement

# For each entry.
_SPLITTING_COST = 500
# For each small block, and for each entry of the basis.
_BLOCK_COST = 2e5
_BASIS_COST = 200
# Most matrices are one block, so the search waits for a rival that is this many times dearer.
_UNLIKELY = 30
# What a method spends on probes, in vectors.
_PROBE_VECTORS = 48


class Blocks(Fact):
    sizes: connected_blocks.Sizes | None = None
    split: Split | None = None

    def measure(self) -> None:
        self.split = Split(self.problem, self.search)
        self.sizes = self.split.sizes
        if self.sizes.blocks == 1:
            self.release()

    def release(self) -> None:
        self.split = None


def estimate(facts: Facts) -> Estimate | str:
    if obstacle := facts.obstacle_to_structure("blocks"):
        return obstacle
    blocks, meter = facts.of(Blocks), facts.meter
    sizes = blocks.sizes
    if sizes and sizes.blocks == 1:
        return "the matrix is one block"
    held = facts.entries + (sizes.svd_values if sizes else 0)
    if connected_blocks.BYTES_PER_ENTRY * held > facts.search.memory.spare():
        return "the matrix would not fit on one rank"
    if sizes is None:
        price = meter.serial(_SPLITTING_COST * facts.entries)
        return Estimate(
            meter.serial(OVERHEAD) + _UNLIKELY * price, Measurement("connected blocks", price, blocks.measure)
        )
    seconds = meter.serial(sizes.svd_cost + _BLOCK_COST * sizes.blocks + OVERHEAD * (1 + len(sizes.large)))
    # The certificate reads the dense basis.
    seconds += meter.shared(_BASIS_COST * facts.problem.matrix.shape[1] * facts.nullity)
    if len(sizes.large):
        if (
            facts.options.basis != "orthonormal"
            and facts.measured_nullity is None
            and facts.options.method == "auto"
        ):
            return "the size of its dense basis is not known"
        if facts.of(Factorization).surveyed:
            return "the whole matrix is factored already"
        # A block with a share s of the columns has about that share of the vectors, each that much shorter.
        shares, nullity = sizes.large / facts.problem.matrix.shape[1], facts.measured_nullity
        of_vectors = 0.5 if nullity is None else nullity / (nullity + _PROBE_VECTORS)
        # Each block is surveyed anew.
        seconds += (
            1.2
            * iteration.least_seconds(facts)
            * float(np.sum(shares * (1 - of_vectors + of_vectors * shares)))
        )
    return Estimate(
        seconds + facts.conversion_seconds(),
        memory=facts.search.memory.for_basis(round(facts.nullity)),
        limits_itself=True,
    )


def propose(facts: Facts, solve_block: BlockSolver) -> Iterator[Proposal]:
    split = facts.of(Blocks).split or Split(facts.problem, facts.search)
    facts.release()
    facts.search.monitor.note(f"the matrix was split into its {split.sizes.blocks} connected blocks")
    return split.propose(solve_block)
