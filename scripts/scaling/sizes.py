"""Projects the default solve of a matrix that is too large to run here, from its sizes alone.

The counts follow the algorithms, and scripts/rank_costs.py shows the true ones. The rates are those of
one core of the machine in docs/performance.md.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from distnull.methods.elimination.orthonormal import block_width
from scaling.model import MOST_GROUPS, Machine

RANK_COUNTS = (2, 16, 64, 256)
_DENSE_RATE = 40.0
_RANKS_ON_NODE = 16
_LANES = 8
# Seconds for each nonzero: of the norm and peeling, and of the two ways that look ahead.
_PEELING, _LOOKING_AHEAD = 0.5e-6, 1.4e-6
# Seconds for each entry of the core, outside its products.
_PANELS = 80e-9
# Seconds for each vector and nonzero: of the pivot rows in all solves, in the certificate, in the filter.
_SOLVES, _CERTIFICATE, _FILTER = 2e-9, 0.9e-9, 8e-9
# Products of the whole basis with A that need ghosts.
_FILTER_CHECKS = 3
_PROCESS_BYTES = 100 * 2**20


class Size(NamedTuple):
    rows: int
    columns: int
    nonzeros: int
    nullity: int
    core_rank: int = 0
    coupled: int = 0  # the null vectors that the dense core touches

    def with_planted_core(self) -> Size:
        """In the proportions that peeling leaves of the stand-in for GL7d14."""
        return self._replace(core_rank=self.columns * 8700 // 47271, coupled=self.columns * 2600 // 47271)


SIZES = {"GL7d14": Size(171375, 47271, 1831183, 7939), "GL7d15": Size(460261, 171375, 6080381, 39332)}


class Counts(NamedTuple):
    """The report's, but for one rank. ``core_flops`` are rank 0's."""

    core_flops: float
    dense_flops: float
    bytes: float
    allreduce_bytes: float


class Forecast(NamedTuple):
    phases: dict[str, float]  # in seconds
    memory: float  # bytes on the fullest rank


def elimination_counts(size: Size, ranks: int) -> Counts:
    _, n, _, count, rank, coupled = size
    coordinates = count**2 / 2 + rank * coupled
    return Counts(
        1.15 * ((rank + coupled) * rank**2 - rank**3 / 3) + 3 * rank**2 * coupled,
        (4 * count**3 / 3 + 4 * rank * coupled**2 + 100 * n * count) / ranks,
        8 * (n * count + 5 * coordinates + rank * coupled) * (ranks - 1) / ranks**2
        + _ghost_bytes(size, ranks),
        6 * count**2 + 16 * count * block_width(count),
    )


def filter_counts(size: Size, ranks: int) -> Counts:
    """Its constants are fitted to counts."""
    entries = size.columns * size.nullity
    sent = 16 * entries * (ranks - 1) / ranks**2 + _FILTER_CHECKS * _ghost_bytes(size, ranks)
    return Counts(0, entries * (2.2 * size.nullity + 100) / ranks, sent, 7 * size.nullity**2)


def by_elimination(size: Size, ranks: int, machine: Machine) -> Forecast:
    m, n, nonzeros, count, rank, coupled = size
    counts, core = elimination_counts(size, ranks), rank * (rank + coupled)
    solving = min(ranks, block_width(count) // _LANES)
    pivot_entries = (n - count - rank) * nonzeros / m + n
    phases = {
        "rank 0": nonzeros * (_PEELING + _LOOKING_AHEAD * bool(rank)) + _PANELS * core,
        "core": counts.core_flops / _rate(machine) / min(ranks, _RANKS_ON_NODE),
        "dense": counts.dense_flops / _rate(machine),
        "sparse": count * (_SOLVES * pivot_entries / solving + _CERTIFICATE * nonzeros / ranks),
        "network": _network(size, counts, ranks, solving, block_width(count), 1, machine),
    }
    return Forecast(phases, _PROCESS_BYTES + 80 * nonzeros + 8 * core + 8 * n * count / ranks)


def by_filter(size: Size, ranks: int, machine: Machine) -> Forecast:
    counts, busy = filter_counts(size, ranks), min(ranks, MOST_GROUPS)
    phases = {
        "rank 0": size.nonzeros * _PEELING,
        "core": 0.0,
        "dense": counts.dense_flops / _rate(machine),
        "sparse": _FILTER * size.nullity * size.nonzeros / busy,
        "network": _network(size, counts, ranks, busy, max(256, 16 * busy), _FILTER_CHECKS, machine),
    }
    return Forecast(phases, _PROCESS_BYTES + 80 * size.nonzeros + 8 * size.columns * size.nullity / ranks)


def _ghost_bytes(size: Size, ranks: int) -> float:
    """Of the certificate's product with the basis and about 100 more vectors, if A has no locality."""
    touched = -size.columns * math.expm1(-size.nonzeros / (ranks * size.columns))
    return 8 * (size.nullity + 100) * touched * (ranks - 1) / ranks


def _rate(machine: Machine) -> float:
    return 1e9 * (machine.dense_rate or _DENSE_RATE)


def _network(
    size: Size, counts: Counts, ranks: int, senders: int, width: int, products: int, machine: Machine
) -> float:
    """``senders`` ranks exchange each block about eight times. A long allreduce moves its bytes twice."""
    blocks, ghosts = size.nullity / width, products * _ghost_bytes(size, ranks)
    messages = (8 * blocks + products * size.nullity / _LANES) * (ranks - 1) + 2 * math.log2(
        ranks
    ) * blocks**2
    sent = ghosts + (counts.bytes - ghosts) * ranks / senders + 2 * counts.allreduce_bytes * (ranks > 1)
    return machine.transfer_seconds(messages, sent)
