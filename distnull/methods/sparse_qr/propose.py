"""Sparse QR as a proposer. Collective."""

from __future__ import annotations

from collections.abc import Iterator

from distnull.certify.candidate import Failure, PivotCandidate, Proposal, SparseBasis, UnmeasuredCandidate
from distnull.linalg.complex import as_complex
from distnull.methods import refinement
from distnull.methods.sparse_qr.root import SparseQR
from distnull.problem.problem import Problem
from distnull.problem.search import Search


def propose(problem: Problem, search: Search, qr: SparseQR) -> Iterator[Proposal]:
    """``qr`` must be factored."""
    search.monitor.expected = problem.parts * qr.nullity
    if search.options.basis == "orthonormal":
        yield from _orthonormal(problem, search, qr)
    elif search.options.basis == "sparse":
        yield PivotCandidate(qr.free_columns, qr, SparseBasis(qr.sparse_basis(), qr.free_columns))
    else:
        yield PivotCandidate(qr.free_columns, qr)


def _orthonormal(problem: Problem, search: Search, qr: SparseQR) -> Iterator[Proposal]:
    basis, count = search.basis, qr.nullity
    basis.reserve(problem.parts * count)
    if qr.of_adjoint:
        qr.write_q(basis.columns(0, count))
    else:
        block = basis.columns(0, count)
        qr.sparse_basis().toarray(out=as_complex(block) if problem.is_complex else block)
    basis.count = count
    basis.changed_from(0)
    if problem.is_complex:
        basis.add_multiples_by_i(count)
    if qr.of_adjoint:
        basis.orthonormal = basis.count
        yield UnmeasuredCandidate(basis, qr)
    refinement.orthonormalize(search)
    values = problem.matrix.image_norms(basis.vectors)
    if values.max(initial=0) <= problem.threshold:
        yield refinement.candidate(problem, search, qr, values)
    else:
        basis.truncate(0)
        yield Failure("sparse QR did not reveal the rank")
