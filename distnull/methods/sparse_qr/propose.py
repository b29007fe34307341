"""Sparse QR as a proposer. Collective."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Failure, PivotCandidate, Proposal, SparseBasis, UnmeasuredCandidate
from distnull.linalg.complex import as_complex
from distnull.methods import refinement
from distnull.methods.elimination import whole
from distnull.methods.sparse_qr.front import CAUTIOUS, FOR_SPARSITY
from distnull.methods.sparse_qr.root import SparseQR
from distnull.problem.problem import Problem
from distnull.problem.search import Search


def propose(problem: Problem, search: Search, qr: SparseQR) -> Iterator[Proposal]:
    """``qr`` must be analyzed."""
    kind = search.options.basis
    if kind == "sparse":
        qr.factorize(FOR_SPARSITY)
        local, residual = qr.sparse_basis()
        # Above the threshold, the certificate would need dense matrices of the nullity's order.
        if residual <= problem.threshold:
            yield from _sparse(problem, search, qr, local)
    qr.factorize(CAUTIOUS)
    if kind == "sparse":
        yield from _sparse(problem, search, qr, qr.sparse_basis()[0])
    elif kind == "none":
        yield PivotCandidate(qr.free_columns, qr)
    # The pivot columns can be too ill-conditioned for their certificate, though the matrix is not.
    if (
        kind == "orthonormal"
        or search.memory.for_basis(problem.parts * qr.nullity).total <= search.memory.limit
    ):
        yield from _orthonormal(problem, search, qr)


def _sparse(problem: Problem, search: Search, qr: SparseQR, local: sp.csc_array) -> Iterator[Proposal]:
    basis, entries = SparseBasis(local, qr.free_columns), problem.stored.rows.local.data
    is_whole = not problem.comm.any(np.fmod(entries, problem.unit).any())
    if is_whole and (exchanged := whole.without_fractions(problem, search, basis)):
        yield PivotCandidate(qr.free_columns, qr, exchanged)
    yield PivotCandidate(qr.free_columns, qr, basis)


def _orthonormal(problem: Problem, search: Search, qr: SparseQR) -> Iterator[Proposal]:
    basis, count = search.basis, qr.nullity
    basis.reserve(problem.parts * count)
    if qr.of_adjoint:
        qr.write_q(basis.columns(0, count))
    else:
        block = basis.columns(0, count)
        qr.sparse_basis()[0].toarray(out=as_complex(block) if problem.is_complex else block)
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
