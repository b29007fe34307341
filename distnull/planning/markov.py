"""A Markov chain's closed classes as a route."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from distnull.certify.candidate import Proposal
from distnull.kernels.panels import DOUBLE_WIDTH
from distnull.methods.markov import propose as markov
from distnull.methods.markov.chain import Convention, convention_of
from distnull.methods.markov.solver import ENTRY_COST
from distnull.planning.components import Signs
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate, Measurement

# In products with one vector: to read the chain, to solve the easiest, and to solve by multigrid.
_READING = 10
_LEAST_PRODUCTS = 20
_MULTIGRID_PRODUCTS = 2400


class Classes(Fact):
    method: markov.ChainMethod | None = None
    outline: markov.Outline | None = None
    has_failed = False

    @cached_property
    def convention(self) -> Convention | None:
        return convention_of(self.problem)

    def read(self) -> None:
        assert self.convention
        self.method = markov.ChainMethod(self.problem, self.search, self.convention)
        self.outline = self.method.outline
        if self.outline is None:
            self.convention = None
            return
        # A null vector spans its class, and each product reaches only a few states further.
        self.facts.least_degree = 4 * self.outline.depth
        if self.facts.is_forecast:
            self.facts.learn_nullity(self.outline.classes, 0)
        else:
            self.facts.least_nullity = max(self.facts.least_nullity, self.outline.classes)
            self.facts.admit()

    def release(self) -> None:
        self.method = None


def is_pending(facts: Facts) -> bool:
    """Whether this route applies, and has not failed."""
    return not isinstance(estimate(facts), str)


def estimate(facts: Facts) -> Estimate | str:
    if obstacle := facts.obstacle_to_structure("markov"):
        return obstacle
    classes, memory, meter = facts.of(Classes), facts.search.memory, facts.meter
    if facts.options.method != "markov" and facts.of(Signs).are_a_laplacians:
        return "the matrix is a graph Laplacian"
    if classes.has_failed:
        return "it has failed"
    if classes.convention is None:
        return "the matrix is no generator of a Markov chain"
    matrix, outline = facts.problem.stored, classes.outline
    product, overhead = meter.serial(ENTRY_COST * facts.entries), meter.serial(OVERHEAD / 2)
    if outline is None:
        if markov.BYTES_PER_ENTRY * matrix.nnz + markov.BYTES_PER_STATE * max(matrix.shape) > memory.spare():
            return "the chain would not fit on one rank"
        reading = Measurement("closed classes", _READING * product, classes.read)
        return Estimate(overhead + (_READING + _LEAST_PRODUCTS) * product, reading)
    products = _LEAST_PRODUCTS + min(outline.depth**2 // 3, _MULTIGRID_PRODUCTS)
    if classes.convention.rows_sum_to_zero and outline.has_transient_states:
        products *= 1 + outline.classes // DOUBLE_WIDTH
    need = memory.for_basis(outline.classes if facts.options.basis == "orthonormal" else 0)
    return Estimate(overhead + products * product, memory=need)


def propose(facts: Facts) -> Iterator[Proposal]:
    classes = facts.of(Classes)
    if classes.method is None:
        classes.read()
    assert classes.method
    yield from classes.method.propose()
    classes.method, classes.has_failed = None, True
