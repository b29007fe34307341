"""A graph's components as a route."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from distnull.certify.candidate import Proposal
from distnull.methods import components
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate

_COST_PER_ENTRY = 2e3


class Signs(Fact):
    method: components.ComponentsMethod | None = None

    @cached_property
    def are_a_laplacians(self) -> bool:
        return components.looks_like_laplacian(self.problem, self.search)

    def read(self) -> components.ComponentsMethod:
        self.method = self.method or components.ComponentsMethod(self.problem, self.search)
        return self.method

    def release(self) -> None:
        self.method = None


def estimate(facts: Facts) -> Estimate | str:
    if obstacle := facts.obstacle_to_structure("components"):
        return obstacle
    if not facts.of(Signs).are_a_laplacians:
        return "the matrix is no graph Laplacian"
    matrix, memory = facts.problem.stored, facts.search.memory
    if not facts.of(Signs).method and (
        components.BYTES_PER_ENTRY * matrix.nnz + components.BYTES_PER_VERTEX * matrix.shape[0]
        > memory.spare()
    ):
        return "the graph would not fit on one rank"
    if facts.is_forecast and facts.measured_nullity is None:
        facts.learn_nullity(facts.of(Signs).read().count, 0)
    need = memory.for_basis(round(facts.nullity) if facts.options.basis == "orthonormal" else 0)
    return Estimate(facts.meter.serial(OVERHEAD / 2 + _COST_PER_ENTRY * facts.entries), memory=need)


def propose(facts: Facts) -> Iterator[Proposal]:
    yield from facts.of(Signs).read().propose()
    facts.of(Signs).release()
