"""What the stages of elimination cost, in the ``Meter``'s dense flops, and the bytes of the dense core."""

from __future__ import annotations

from distnull.methods.elimination.leftover import FIRST_PANEL, widest_panel
from distnull.methods.elimination.pivots import PLAIN, Sizes, Way
from distnull.planning.facts import Facts

# Each for one entry of the matrix; the last also for one vector.
_PEELING = 4e3
_LOOKING_AHEAD = 1e4
_CERTIFICATE = 4e3
_SOLVE = 30.0
# For one entry of a panel: copying it, and its share of complete pivoting for each row of the panel.
_PANEL_ENTRY = 700.0
_WHOLE_PIVOTING = 30.0
# Of a round's probes: the vectors, and their cost for each entry of the core.
_PROBES = 16
_PROBING_CORE = 100.0
_ROUND = 3e7
# For one entry of the core's null vectors.
_STORING = 3e3
# Rows that are formed for each pivot.
_ROWS_FORMED = 1.15
_PANEL_COPIES = 4


def peeling(facts: Facts, way: Way = PLAIN) -> float:
    return (_LOOKING_AHEAD if way.looks_ahead else _PEELING) * facts.entries


def core(facts: Facts, sizes: Sizes, only_whole: bool, first: float, stop: float, threads: int = 1) -> float:
    """Of taking the core's rank from ``first`` to ``stop``, for each of that many threads."""
    parts, columns, count = facts.problem.parts, sizes.active, stop - first
    width = min(widest_panel(columns, only_whole), max(count, FIRST_PANEL))
    reduction = columns * (stop**2 - first**2) - (stop**3 - first**3) / 3
    within = count * columns * (_PANEL_ENTRY + width * (_WHOLE_PIVOTING if only_whole else 1))
    solves = count * _SOLVE / 2 * (sizes.entries + 3 * facts.problem.matrix.shape[1] / parts)
    probes = _PROBES * _SOLVE * facts.entries + parts**2 * _PROBING_CORE * columns * (first + stop) / 2
    # Only the reduction gains much from threads.
    serial = _ROWS_FORMED * parts**2 * (within + solves) + max(1, count / width) * (probes + _ROUND)
    return _ROWS_FORMED * parts**2 * reduction / threads + serial


def core_bytes(facts: Facts, sizes: Sizes, rows: float) -> int:
    return int(8 * facts.problem.parts * sizes.active * rows)


def panel_bytes(facts: Facts, sizes: Sizes, only_whole: bool, rank: float) -> int:
    """Of the work on a panel, for a core of that rank."""
    return core_bytes(facts, sizes, _PANEL_COPIES * min(widest_panel(sizes.active, only_whole), rank))


def coupling(facts: Facts, sizes: Sizes, rank: float) -> float:
    """Of the core's null vectors, with their refinement."""
    return facts.problem.parts**2 * 3 * rank**2 * max(0, sizes.active - rank)


def certificate(facts: Facts, rank: float) -> float:
    """Of a rank or a sparse basis, with a core of that rank."""
    return _CERTIFICATE * facts.entries + facts.problem.parts**2 * 2 * _PROBING_CORE * rank**2


def sample(facts: Facts, sizes: Sizes, only_whole: bool, rank: float) -> float:
    """Of the columns of a sparse basis. A core of fractions is first stored as a sparse matrix."""
    return 2 * _PROBES * _SOLVE * facts.entries + (not only_whole) * _STORING * rank * max(
        0, sizes.active - rank
    )


def orthonormal(facts: Facts, rank: float, coupled: float) -> float:
    """With a core of that rank, which touches ``coupled`` of the vectors."""
    parts = facts.problem.parts
    cubes = max(0.0, facts.nullity**3 - facts.search.basis.count**3) / parts
    return 4 / 3 * cubes + 2 * facts.nullity * _SOLVE * facts.entries + parts**2 * 3.5 * rank * coupled**2


def refinement(facts: Facts, rank: float) -> float:
    """Of an orthonormal basis: a solve for each vector, a projection, and orthogonalizing again."""
    one_solve = 2 * _SOLVE * facts.entries + facts.problem.parts**2 * 2 * rank**2
    return facts.nullity * (8 * facts.problem.matrix.shape[1] * facts.nullity + one_solve)
