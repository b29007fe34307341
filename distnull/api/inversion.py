"""Sets up a matrix for solving and projecting, and applies it to vectors. Every method is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from distnull.api.run import Run
from distnull.certify.candidate import DenseCandidate, Failure, Proposal
from distnull.certify.splits import Findings, Judge, conclusion, gap_of_basis, prove_gap
from distnull.certify.verdict import Verdict, certify, certify_empty, unconverged
from distnull.errors import InputError, InsufficientMemoryError
from distnull.estimates.advice import with_gap
from distnull.linalg import blocks
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.methods.splitting.inverses import BasisSplitter
from distnull.methods.splitting.splitter import Splitter
from distnull.operators.filter import Filter
from distnull.options import Options
from distnull.planning.facts import Facts
from distnull.planning.splitting import find_splitter
from distnull.problem.monitor import Halt
from distnull.problem.reduction import Reduction, check_agreement
from distnull.problem.source import Source, pose, scaling_warnings
from distnull.problem.spaces import Columns, Space, largest_entries, lengths, to_unit_size
from distnull.problem.symmetry import checking_semidefinite
from distnull.result import REPORT_FORMAT
from distnull.version import __version__

_MOST_ROUNDS = 3
# What an operator is taken to be applied to, when routes are priced.
_EXPECTED_VECTORS = 32
# Of a split: blocks of work as long as both spaces together.
_WORK_BLOCKS = 6
_NO_GAP = "no gap could be proved without a basis"
_AT_LEAST_SUBNORMAL = 2.0**-1074


class Task(Enum):
    SOLVE = "A⁺"
    SOLVE_ADJOINT = "A⁺ᴴ"
    PROJECT = "P"


class Answer(NamedTuple):
    """In the user's terms. Each array has an entry for each vector."""

    status: str
    message: str
    vectors: Columns | None = None
    residual_norms: np.ndarray | None = None  # ‖b - Ax‖, or ‖Az‖ of a projection
    error_bounds: np.ndarray | None = None


class _Outcome(NamedTuple):
    """The same for the reduced problem."""

    block: np.ndarray
    residual_norms: np.ndarray
    error_bounds: np.ndarray
    holds: np.ndarray


@dataclass(frozen=True)
class _Found:
    """What a route came to."""

    splitter: Splitter
    judge: Judge | None  # unless the gap is in doubt
    doubt: Verdict | None
    method: str
    preconditioner: str
    # A route may release its factors once it is resumed or dropped.
    route: Iterator[Proposal | Splitter] | None


class Inversion:
    def __init__(self, source: Source, options: Options, started: float) -> None:
        check_agreement(source, options)
        self._run = Run(Reduction(pose(source, options), options, started))
        self.comm, self._posed = source.comm, self._run.reduction.source
        self._rows, self._columns = Space.of_rows(self._run.reduction), Space.of_columns(self._run.reduction)
        self._found: _Found | None = None
        self._outcome: _Outcome | None = None  # of ``_found`` on the vectors of the set-up
        self._verdict: Verdict | None = None  # which stands if no route came to anything
        self._has_tried_probes = self._needs_adjoint = False

    @property
    def posed(self) -> Source:
        """The matrix that is inverted, which with ``left`` is the adjoint of the user's."""
        return self._posed

    def set_up(self, task: Task) -> Answer:
        """For vectors that come later. A route must get a random one right. The answer has no vectors."""
        matrix, options = self._run.problem.matrix, self._run.options
        self._needs_adjoint = task is Task.SOLVE
        offsets = matrix.row_offsets if task is Task.SOLVE else matrix.column_offsets
        block = RandomBlocks(options.seed, offsets, self.comm.rank).centred(Purpose.START, 1)
        return Answer(*self._status(self._search(task, block, _EXPECTED_VECTORS)))

    def answer(self, task: Task, vectors: Columns, is_set_up: bool = False) -> Answer:
        """Unless it ``is_set_up``, the set-up is for these vectors alone."""
        given, wanted = {
            Task.SOLVE: (self._rows, self._columns),
            Task.SOLVE_ADJOINT: (self._columns, self._rows),
            Task.PROJECT: (self._columns, self._columns),
        }[task]
        local, width = vectors.moved(self.comm, given.offsets).local, vectors.local.shape[1]
        block = given.reduced(local)
        powers = to_unit_size(self.comm, block)
        try:
            outcome = self._again(task, block) if is_set_up else self._search(task, block, block.shape[1])
        except Halt as halt:
            return Answer("unconverged", f"{halt}; {_remedy(halt)}")
        if outcome is None:
            return Answer(*self._status(None))
        unit = math.frexp(self._run.problem.unit)[1] - 1
        up, residual_up = (powers, powers - unit) if task is Task.PROJECT else (powers + unit, powers)
        answer = wanted.restored(self._rescaled(outcome.block, up, task), width)
        with np.errstate(over="ignore"):
            residuals = _of_vectors(np.ldexp(outcome.residual_norms, residual_up), width)
            errors = _of_vectors(np.ldexp(outcome.error_bounds, up), width)
        errors += _AT_LEAST_SUBNORMAL * sum(self._posed.shape)
        if task is Task.PROJECT:
            answer[~given.kept] = local[~given.kept]
        else:
            residuals = np.hypot(residuals, lengths(self.comm, local[~given.kept]))
        return Answer(*self._status(outcome), Columns(answer, wanted.offsets), residuals, errors)

    def report(self, answer: Answer) -> dict[str, Any]:
        run, reduction, found = self._run, self._run.reduction, self._found
        problem, monitor, judge = run.problem, run.search.monitor, found.judge if found else None
        basis = found.splitter.basis if found and judge else None
        return {
            "status": answer.status,
            "message": answer.message,
            "nullity": None if basis is None else reduction.user_count(basis.shape[1]),
            "shape": reduction.user_shape,
            "nnz": reduction.nnz,
            "method": found.method if found else run.method,
            "preconditioner": found.preconditioner if found else "none",
            "ranks": self.comm.size,
            "threads": run.search.share.threads,
            "rcond": problem.rcond,
            "norm": reduction.user_size(problem.norm),
            "gap_bound": reduction.user_size(judge.gap.above) if judge else None,
            "failure_probability": run.certifier.failure_probability if judge else None,
            "matvecs": monitor.matvecs,
            "seed": run.options.seed,
            "notes": monitor.notes
            + scaling_warnings(self._posed, run.options, problem.threshold / problem.unit, False),
            "steps": self.comm.broadcast(run.log.report()),
            "version": __version__,
            "format_version": REPORT_FORMAT,
        }

    def _status(self, outcome: _Outcome | None) -> tuple[str, str]:
        if self._found and self._found.doubt:
            return self._found.doubt.status, self._found.doubt.message
        if outcome is None or self._found is None:
            assert self._verdict
            return self._verdict.status, self._verdict.message
        assert self._found.judge
        return conclusion(self._found.judge, outcome.holds)

    def _again(self, task: Task, block: np.ndarray) -> _Outcome | None:
        """The limits hold for each call."""
        if self._found and self._found.route is None:
            return None
        self._run.search.monitor.restart_limits()
        with self._run.reduction.threads():
            return self._apply(self._found, task, block) if self._found else self._of_zero(task, block)

    def _search(self, task: Task, block: np.ndarray, vectors: int) -> _Outcome | None:
        """Take routes until one gets the block right."""
        run, failure = self._run, None
        with run.reduction.threads(), checking_semidefinite(run.problem, run.search):
            try:
                run.measure_norm()
                if not run.problem.matrix.shape[1]:
                    verdict = certify_empty(run.certifier, refine=True)
                    run.method, self._verdict = "dense", replace(verdict, message="the matrix is zero")
                    return self._of_zero(task, block)
                failure = find_splitter(
                    lambda: run.problem,
                    run.search,
                    run.log,
                    vectors,
                    run.seen_gap,
                    lambda name, facts, proposals: self._try(name, facts, proposals, task, block),
                )
            except Halt as halt:
                failure = Failure(str(halt), _remedy(halt))
            except InsufficientMemoryError as error:
                if not (self._has_tried_probes or self._found):
                    raise
                cause = f"{_NO_GAP}, so singular values may crowd the threshold"
                failure = Failure(cause, f"try another rcond, since there is {str(error).split(';')[0]}")
        self._verdict = unconverged(run.problem, failure or Failure("no route applies to this matrix"))
        outcome, self._outcome = self._outcome, None
        return outcome

    def _try(
        self, name: str, facts: Facts, proposals: Iterator[Proposal | Splitter], task: Task, block: np.ndarray
    ) -> str | None:
        run, fault = self._run, "it had nothing to propose"
        for proposal in proposals:
            splitter, verdict = self._splitter_from(proposal)
            if splitter is None:
                assert verdict
                facts.failure, fault = verdict.failure or facts.failure, verdict.message.split(";")[0]
                if verdict.is_final:
                    return None
                continue
            self._require_room(min(splitter.width, max(block.shape[1], 8)))
            doubt = verdict if verdict and verdict.status == "ambiguous" else None
            if verdict is None:
                gap = prove_gap(run.certifier, splitter)
            else:
                assert splitter.basis is not None
                gap = None if doubt else gap_of_basis(run.certifier, splitter.basis, verdict)
            if gap is None and doubt is None:
                self._has_tried_probes, facts.failure, fault = True, Failure(_NO_GAP), _NO_GAP
                continue
            judge = gap and Judge(run.certifier, gap, splitter)
            found = _Found(splitter, judge, doubt, name, facts.preconditioner, proposals)
            # The work for the user's vectors is no reason to change the route.
            with facts.meter.unlimited():
                self._outcome, self._found = self._apply(found, task, block), found
                if judge and self._needs_adjoint and splitter.basis is not None:
                    # Beside a basis, a solution makes no use of the split that the adjoint rests on.
                    x, holds = self._outcome.block, self._outcome.holds
                    holds &= judge.projection(x, splitter.projection(x)).holds
            if self._outcome.holds.all() or (doubt and doubt.is_final):
                return None
            fault = "no gap" if doubt else "its answer did not pass the checks"
            if isinstance(splitter, BasisSplitter):
                # The next route may change the search's vectors.
                splitter.basis = splitter.basis.copy("F")
                if not isinstance(splitter.solver, Filter):
                    self._found = replace(found, route=None)
        return fault

    def _splitter_from(self, proposal: Proposal | Splitter) -> tuple[Splitter | None, Verdict | None]:
        """The verdict is on a basis, or says why there is no splitter."""
        if isinstance(proposal, Splitter):
            return proposal, None
        run = self._run
        verdict = certify(run.certifier, proposal)
        if verdict.status == "unconverged" or not isinstance(proposal, DenseCandidate):
            return None, verdict
        if verdict.status == "ambiguous":
            verdict = with_gap(run.problem, run.search.monitor, proposal, verdict, run.seen_gap, True)
        return BasisSplitter(run.problem, run.search, proposal.basis.vectors, proposal.solver), verdict

    def _require_room(self, width: int) -> None:
        memory, length = self._run.search.memory, sum(self._run.problem.matrix.local_shape)
        memory.require(memory.for_bytes(0, 8 * _WORK_BLOCKS * width * length), "the vectors of a solve")

    def _apply(self, found: _Found, task: Task, block: np.ndarray) -> _Outcome:
        matrix, count, step = self._run.problem.matrix, block.shape[1], found.splitter.width
        length = matrix.local_shape[task is not Task.SOLVE_ADJOINT]
        whole = _Outcome(blocks.empty(length, count), np.empty(count), np.empty(count), np.empty(count, bool))
        for start in range(0, count, step):
            span = slice(start, start + step)
            for array, part in zip(whole, self._apply_to_batch(found, task, block[:, span]), strict=True):
                array[..., span] = part
        return whole

    def _apply_to_batch(self, found: _Found, task: Task, block: np.ndarray) -> _Outcome:
        splitter, judge, matrix = found.splitter, found.judge, self._run.problem.matrix
        transposed, solution, split = task is Task.SOLVE_ADJOINT, None, None
        # With no gap there is nothing to check against.
        findings = Findings.failed(block)
        for _ in range(_MOST_ROUNDS):
            if task is not Task.PROJECT:
                solution = splitter.least_squares(block, transposed, solution)
                answer = solution.x
                findings = judge.solution(block, solution, transposed) if judge else findings
            elif isinstance(splitter, BasisSplitter):
                answer = splitter.null_part(block)
                findings = judge.projection_by_basis(block) if judge else findings
            else:
                split = splitter.projection(block, split)
                answer, findings = split.rest, judge.projection(block, split) if judge else findings
            if not judge or findings.holds.all():
                break
        image = matrix.transposed_times(answer) if transposed else matrix.times(answer)
        residuals = blocks.column_norms(self.comm, image if task is Task.PROJECT else block - image)
        return _Outcome(answer, residuals, findings.errors, findings.holds)

    def _of_zero(self, task: Task, block: np.ndarray) -> _Outcome | None:
        """The answer of the zero matrix, of which the problem has no row or column left."""
        if self._run.problem.matrix.shape[1]:
            return None
        count = block.shape[1]
        return _Outcome(block, np.zeros(count), np.zeros(count), np.ones(count, bool))

    def _rescaled(self, block: np.ndarray, powers: np.ndarray, task: Task) -> np.ndarray:
        """A projection that underflows is negligible beside its vector."""
        sizes = largest_entries(self.comm, block)
        reached = (powers + np.frexp(sizes)[1])[sizes > 0]
        if np.any(reached > 1024) or (task is not Task.PROJECT and np.any(reached < -1074)):
            raise InputError("the answer is beyond the range of float64; rescale the matrix or the vectors")
        return np.ldexp(block, powers, out=block)


def _of_vectors(norms: np.ndarray, width: int) -> np.ndarray:
    """From the norms of real and imaginary parts, if those were columns of their own."""
    return np.hypot(norms[:width], norms[width:]) if len(norms) > width else norms


def _remedy(halt: Halt) -> str:
    """There are no checkpoints here."""
    return halt.remedy.partition(", or add")[0]
