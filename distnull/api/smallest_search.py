"""The search for the smallest singular values: first the null space, then what lies above it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distnull.api.run import Run
from distnull.certify.smallest import SmallestCandidate, SmallestVerdict, certify_smallest
from distnull.certify.verdict import Verdict, certify
from distnull.linalg import blocks, qr
from distnull.linalg.complex import as_real
from distnull.methods import refinement
from distnull.methods.smallest.pairs import Pairs
from distnull.operators.filter import Indefinite, Unusable
from distnull.planning.facts import Facts
from distnull.planning.routes import proposals, take_routes
from distnull.planning.scheduler import Offer
from distnull.planning.smallest import ManyNullVectors, NullFacts, RoutesAbove
from distnull.problem.monitor import Halt

_REMEDY = "a larger rcond asks for less, and another k may end in a wider gap"


class Found(NamedTuple):
    verdict: SmallestVerdict
    vectors: np.ndarray  # this rank's rows, with a column for each of the verdict's values


def find_smallest(run: Run, count: int) -> Found:
    """``count`` singular pairs of the run's real matrix. Collective."""
    finder = _Finder(run, count)
    try:
        run.measure_norm()
        return finder.find()
    except Halt as halt:
        return finder.unfinished(f"{halt}; {halt.remedy.removesuffix(', or add --checkpoint')}")


class _Finder:
    """Every method is collective."""

    def __init__(self, run: Run, count: int) -> None:
        self._run, self._search, self._count = run, run.search, count
        self._best: Found | None = None
        self._fault = "no route applies to this matrix"

    def find(self) -> Found:
        run, search = self._run, self._search
        if not self._count:
            run.method = "dense"
            return self._judge(SmallestCandidate(search.basis, 0, 0))
        facts, verdict = self._find_null_vectors()
        pairs = Pairs(run.problem, search, self._count)
        self._keep_null_vectors(verdict, pairs)
        if not pairs.wanted and (found := self._judge(pairs.candidate())).verdict.status == "certified":
            return found
        if not pairs.wanted:
            pairs.clear()
        routes, search.monitor.expected = RoutesAbove(facts, pairs), self._count

        def attempt(offer: Offer, candidates: Iterator[SmallestCandidate]) -> str | None:
            run.method, self._fault = offer.route.name, "it found too few values"
            try:
                for candidate in candidates:
                    verdict = self._judge(candidate).verdict
                    if verdict.status == "certified":
                        return None
                    self._fault = verdict.message
            except Indefinite:
                raise
            except (Unusable, qr.NotFinite) as error:
                self._fault = str(error) or "the inverse diverged"
            finally:
                run.preconditioner = routes.preconditioner
            routes.give_up(self._fault)
            return None if run.method == "dense" else self._fault

        # That the SVD is the cheapest way to all of very many null vectors says nothing about a few.
        is_few = search.options.basis == "sparse" and run.options.method != "dense"
        wants_svd = run.method == "dense" and not is_few
        routes.take(
            attempt, "dense" if wants_svd else "lanczos" if run.options.asks_for_iteration else "auto"
        )
        if self._best and self._best.verdict.status == "certified":
            return self._best
        if self._best:
            verdict_with_remedy = self._best.verdict._replace(
                message=f"{self._best.verdict.message}; {_REMEDY}"
            )
            return self._best._replace(verdict=verdict_with_remedy)
        return self.unfinished(f"{self._fault}; {_REMEDY}")

    def unfinished(self, message: str) -> Found:
        """The last candidate, or else the vectors at hand, each with its own ‖Av‖."""
        if self._best:
            return self._best._replace(
                verdict=SmallestVerdict("unconverged", message, self._best.verdict.values)
            )
        problem, basis = self._run.problem, self._search.basis
        self._search.monitor.phase = "report"
        basis.settle()
        basis.truncate(min(basis.count, self._count))
        refinement.orthonormalize(self._search)
        Pairs(problem, self._search, self._count).take_as_null(is_paired=False)
        values = problem.matrix.image_norms(basis.vectors)
        return Found(SmallestVerdict("unconverged", message, values), basis.vectors)

    def _judge(self, candidate: SmallestCandidate) -> Found:
        """A candidate that falls short is copied, since the search goes on in its memory."""
        verdict = certify_smallest(self._run.certifier, candidate)
        vectors = candidate.basis.vectors[:, : len(verdict.values)]
        found = Found(verdict, vectors if verdict.status == "certified" else vectors.copy(order="F"))
        if len(verdict.values) == self._count:
            self._best = found
        return found

    def _find_null_vectors(self) -> tuple[Facts, Verdict | None]:
        try:
            return self._take_null_routes()
        except ManyNullVectors:
            self._search.basis.settle()
            self._search.basis.truncate(0)
            options = replace(self._search.options, basis="sparse")
            if options.preconditioner_name == "factor":
                # The inverse need not see the null space, and elimination is a factorization too.
                options = replace(options, method="auto", preconditioner="auto")
            self._search.options = options
            return self._take_null_routes()

    def _take_null_routes(self) -> tuple[Facts, Verdict | None]:
        """Up to the first verdict on the null space. The SVD is left for later, when it gives all at once."""
        run, verdict = self._run, None
        facts = NullFacts(run.problem, self._search, run.log, self._count)

        def attempt(offer: Offer) -> str | None:
            nonlocal verdict
            run.method, verdict = offer.route.name, None
            if run.method == "dense":
                if run.options.method != "dense":
                    facts.refuse_many()
                return None
            try:
                for candidate in proposals(facts, offer):
                    verdict = certify(run.certifier, candidate)
                    if verdict.is_final or verdict.status == "ambiguous":
                        return None
            finally:
                run.preconditioner = facts.preconditioner
            return verdict.message.split(";")[0] if verdict else "it had nothing to propose"

        take_routes(facts, attempt)
        return facts, verdict

    def _keep_null_vectors(self, verdict: Verdict | None, pairs: Pairs) -> None:
        """Without a certificate, only those that are well below the threshold."""
        problem, search, basis = self._run.problem, self._search, self._search.basis
        is_certified = verdict is not None and verdict.status == "certified"
        basis.settle()
        if verdict and is_certified and verdict.sparse is not None:
            columns = verdict.sparse.local[:, : self._count // problem.parts].toarray(order="F")
            if problem.is_complex:
                columns = as_real(np.asfortranarray(np.hstack([columns, 1j * columns])))
            basis.truncate(0)
            basis.reserve(columns.shape[1])
            basis.count = columns.shape[1]
            basis.vectors[...] = columns / blocks.column_norms(problem.comm, columns)
        elif is_certified:
            pairs.take_as_null(is_paired=True)
            return
        refinement.orthonormalize(search)
        if basis.count and not is_certified:
            basis.truncate(int(np.sum(refinement.rayleigh_ritz(problem, search) <= problem.threshold / 2)))
        pairs.take_as_null(is_paired=False)
