"""The certificate holds only where it should, and its chance of error is what it claims."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from truth import facts_of, measured, prepared, with_singular_values

from distnull.certify import chance, completeness
from distnull.certify.norm import tighten
from distnull.planning.factorization import Factorization
from distnull.planning.polynomial import Polynomial


@pytest.mark.parametrize("degrees", [8, 16, 1024])
@pytest.mark.parametrize("level", [1e-3, 1e-12, 1e-20])
def test_a_gaussian_vector_is_shorter_than_the_least_length_with_the_stated_chance(degrees, level):
    length = chance.least_length(degrees, level)
    assert scipy.stats.chi.cdf(length, degrees) == pytest.approx(level, rel=1e-6, abs=0)


def test_the_reported_chance_is_the_sum_over_all_tests_and_stays_below_the_promise():
    run = prepared(np.eye(2))
    total = sum(run.certifier.next_level() for _ in range(10_000))
    assert run.certifier.failure_probability == pytest.approx(total, rel=1e-9, abs=0) and total < 1e-10


@pytest.mark.parametrize("preconditioner", ["auto", "none", "factor"])
@pytest.mark.parametrize("n", [30, 150])
@pytest.mark.parametrize(("size", "holds"), [(0, False), (1, False), (9.9, False), (20, True), (1e3, True)])
def test_it_holds_only_if_nothing_lies_below_ten_times_the_threshold(preconditioner, n, size, holds):
    matrix = with_singular_values(np.r_[size * 1e-5, np.linspace(0.5, 1, n - 1)])
    for seed in range(2):
        run = prepared(matrix, rcond=1e-5, seed=seed, preconditioner=preconditioner, threads=1)
        null_filter = measured(
            facts_of(run).of(Factorization if preconditioner == "factor" else Polynomial)
        ).filter
        # The solver gets every help, so that only the bound stands between it and a wrong proof.
        if size:
            null_filter.learn(np.asfortranarray(np.linalg.svd(matrix)[2][-1:].T))
        assert (
            completeness.prove_complete(
                run.certifier, run.certifier.products(), run.search.basis.vectors, null_filter
            ).holds
            == holds
        )


@pytest.mark.parametrize(("size", "holds"), [(0, False), (0.099, False), (0.11, True), (0.5, True)])
def test_the_polynomial_proof_finds_one_small_value_among_thousands(size, holds):
    for seed in range(3):
        run = prepared(sp.diags(np.r_[size, np.linspace(0.4, 1, 3000)]), rcond=0.01, seed=seed)
        tighten(run.certifier)
        assert (
            completeness._polynomial_proof(run.certifier, run.certifier.products(), run.search.basis.vectors)
            == holds
        )
