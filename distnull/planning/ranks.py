"""Predicts the memory of a rank in a run with another number of ranks than this one has."""

from __future__ import annotations

from distnull.linalg.matrix import SparseMatrix
from distnull.operators import grouping
from distnull.problem.memory import PROCESS_BYTES, Need
from distnull.problem.reduction import Reduction


def memory_on(reduction: Reduction, ranks: int, need: Need, nullity: float | None) -> float:
    """Bytes for each rank of one core. ``nullity`` is None for a method without column groups. Collective."""
    comm, matrix = reduction.problem.comm, reduction.problem.matrix
    if ranks == comm.size:
        return need.total
    # A plain process has not loaded MPI and PETSc.
    fixed = max(need.fixed, PROCESS_BYTES) if ranks > 1 else need.fixed
    shared = float(need.shared * comm.size)
    if nullity is not None and isinstance(matrix, SparseMatrix):
        now, then = (_group_count(reduction, matrix, count, nullity) for count in (comm.size, ranks))
        shared = max(shared / now, shared + (then - now) * grouping.copy_bytes(matrix))
    return fixed + shared / ranks


def _group_count(reduction: Reduction, matrix: SparseMatrix, ranks: int, nullity: float) -> int:
    source, options, share = reduction.source, reduction.options, reduction.search.share
    if options.group_count:
        return min(options.group_count, ranks)
    # The problem's own rows are sorted by length, which hides a mesh.
    middle = source.shape[0] // 2, source.shape[1] // 2
    if source.rows is None or ranks == 1 or grouping.is_mesh(source.rows, source.offsets, middle):
        return 1
    return grouping.most_groups(matrix, ranks, options.max_memory or share.memory // share.threads, nullity)
