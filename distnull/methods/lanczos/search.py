"""Runs Algorithm 2 on a preconditioned operator, and brings its vectors back to A's coordinates."""

from __future__ import annotations

from distnull.estimates.quality import orthogonality
from distnull.methods import refinement
from distnull.methods.lanczos.algorithm import choose_settings, lanczos
from distnull.methods.lanczos.relaxed import overlap_limit
from distnull.methods.survey import NORM_STEPS, Spectrum, Survey
from distnull.operators.operator import Operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search


def search_with_lanczos(
    problem: Problem, search: Search, operator: Operator, spectrum: Spectrum | None
) -> None:
    """Vectors that are in the basis already are locked from the start. Collective."""
    basis, symmetric = search.basis, operator.symmetric()
    if operator.outer is not None or (spectrum is None and operator.name != "none"):
        spectrum = Survey(problem, search, symmetric).run(
            NORM_STEPS if spectrum is None else 10 * spectrum.steps + 50
        )
    if basis.count:
        operator.lower(basis.vectors)
        basis.orthonormal = 0
    basis.lift = operator.lift
    search.monitor.phase = "lanczos"
    settings = choose_settings(problem, search, symmetric, spectrum)
    # A resumed run goes on with its locked vectors as they are.
    allowed = 3 * overlap_limit(settings.epsilon, settings.norm)
    if not (settings.relaxed and basis.count and orthogonality(problem.comm, basis.vectors) <= allowed):
        refinement.orthonormalize(search)
    lanczos(problem, search, symmetric, settings)
    basis.settle()
