"""Lanczos for many vectors that will be refined: float32, and few projections against the locked ones."""

import numpy as np
import pytest
import scipy.linalg as la
from truth import assert_certified, norm, solve, whole_basis

from distnull import gallery
from distnull.linalg import blocks
from distnull.linalg.basis import Basis
from distnull.linalg.random import RandomBlocks
from distnull.methods.lanczos import relaxed
from distnull.parallel.comm import even_offsets

pytestmark = pytest.mark.collective

NULLITY = 120
MATRIX = gallery.planted(1500, 360, NULLITY)
LANCZOS = {"method": "lanczos", "preconditioner": "none", "block_size": 8}


def by_lanczos_alone(matrix, nullity, world, **options):
    phases = set()
    result = solve(matrix, world, callback=lambda seen: phases.add(seen.phase), **{**LANCZOS, **options})
    assert_certified(result, matrix, nullity, world)
    assert "lanczos" in phases and "filter" not in phases
    return result


@pytest.mark.parametrize(
    ("matrix", "nullity", "options"),
    [
        (MATRIX, NULLITY, {"preconditioner": "auto", "block_size": None, "seed": 1}),
        # ε is too small for float32.
        (MATRIX, NULLITY, {"epsilon": 1e-3, "block_size": 16}),
        # The Krylov space breaks down, and then fills the whole space.
        (la.qr(np.random.default_rng(0).random((110, 10)), mode="economic")[0].T, 100, {"scale": False}),
        (gallery.planted(400, 130, 50) * (1 + 2j), 50, {"block_size": 3, "column_groups": 1}),
    ],
)
def test_it_finds_every_vector(world, matrix, nullity, options):
    by_lanczos_alone(matrix, nullity, world, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_locked_vectors_are_nearly_null_and_nearly_orthonormal(comm, monkeypatch, dtype):
    n, nullity, d, epsilon = 800, 240, 8, 0.05
    rng, offsets = np.random.default_rng(0), even_offsets(n, comm.size)
    own = slice(*offsets[comm.rank : comm.rank + 2])
    diagonal = np.r_[epsilon * rng.random(nullity), np.linspace(0.5, 1, n - nullity)]
    basis = Basis(comm, offsets, lambda columns: None)
    if dtype == np.float32:
        basis.narrow()

    def apply(x, out):
        out[...] = diagonal[own, None] * x

    def project_out(comm, earlier, block):
        if basis.count and np.shares_memory(earlier[:, 0], basis.vectors[:, 0]):
            projected.append(block.shape[1])
        return honest(comm, earlier, block)

    honest, projected = blocks.project_out, []
    monkeypatch.setattr(blocks, "project_out", project_out)
    state = relaxed.RelaxedKrylov(basis, apply, 1.0, d, RandomBlocks(0, offsets, comm.rank), epsilon)
    cycles = 0
    while basis.count < nullity and (cycles := cycles + 1) < 70:
        state.reserve(5 * d)
        while state.size < 5 * d:
            state.expand()
        pairs = state.ritz_pairs()
        small = np.flatnonzero(pairs.values < 3 * epsilon)
        pairs, locked = state.converged(pairs, small, epsilon)
        assert len(small) - len(locked) <= 2 * d
        assert pairs.residuals[locked].max(initial=0) <= 1e-3 * epsilon
        state.shrink(pairs, locked, len(locked) + np.arange(2 * d))
    vectors = np.vstack(comm.allgather(basis.vectors))
    assert vectors.shape[1] == nullity and vectors.dtype == dtype
    assert norm(vectors.T @ vectors - np.eye(nullity)) <= relaxed.overlap_limit(epsilon, 1.0)
    assert norm(vectors[nullity:]) <= 0.1
    # Projecting at every step would take three blocks in each cycle.
    assert 0 < sum(projected) < 0.5 * cycles * 3 * d


@pytest.mark.parametrize(
    ("first", "then"), [("partial", "partial"), ("full", "partial"), ("partial", "full")]
)
def test_either_kind_of_run_takes_up_the_window_of_the_other(world, shared_path, first, then):
    options = {**LANCZOS, "checkpoint": shared_path}
    stopped = solve(MATRIX, world, reorth=first, callback=lambda seen: seen.found >= 70, **options)
    assert stopped.status == "stopped" and 70 <= stopped.nullity < NULLITY
    assert whole_basis(stopped, world).dtype == np.float64
    result = by_lanczos_alone(MATRIX, NULLITY, world, reorth=then, checkpoint=shared_path)
    assert result.resumed and result.restarts < 1.15 * stopped.restarts * NULLITY / stopped.nullity
