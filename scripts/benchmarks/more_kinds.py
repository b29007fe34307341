"""Matrices from fields on which no route was developed. Each comes with its nullity, by a theorem."""

from __future__ import annotations

from itertools import product

import numpy as np
import scipy.sparse as sp

Generated = tuple[sp.csr_array, int]


def tomography(side: int = 150) -> Generated:
    """Sums of an image along rows, columns and both diagonals. Katz's theorem counts its ghosts."""
    down, across = np.indices((side, side)).reshape(2, -1)
    rays = down, across, down + across, down - across + side - 1
    parts = [sp.csr_array((np.ones(side**2), (ray, np.arange(side**2)))) for ray in rays]
    return sp.csr_array(sp.vstack(parts)), (side - 3) ** 2


def flat_band(side: int = 60) -> Generated:
    """Hopping on a periodic kagome lattice, at the energy of its flat band: a state for each hexagon."""
    shift, same = sp.eye(side, k=1) + sp.eye(side, k=1 - side), sp.eye(side)
    cells = sp.eye(side**2)
    triangles = sp.bmat([[cells, cells, cells], [cells, sp.kron(shift, same), sp.kron(same, shift)]])
    return sp.csr_array(triangles.T @ triangles), side**2 + 1


def macaulay(degree: int = 28, seed: int = 0) -> Generated:
    """Multiples of three random cubics in three unknowns. By Bézout, they have 27 roots."""

    def monomials(most: int) -> np.ndarray:
        powers = [power for power in product(range(most + 1), repeat=3) if sum(power) <= most]
        return np.array(powers) @ (degree + 1) ** np.arange(3)

    terms, multipliers = monomials(3), monomials(degree - 3)
    columns = np.searchsorted(np.sort(monomials(degree)), multipliers[:, None] + terms).ravel()
    starts = len(terms) * np.arange(len(multipliers) + 1)
    cubics = np.random.default_rng(seed).standard_normal((3, len(terms)))
    parts = [sp.csr_array((np.tile(cubic, len(multipliers)), columns, starts)) for cubic in cubics]
    return sp.csr_array(sp.vstack(parts)), 27


def commutant(order: int = 150, seed: int = 0) -> Generated:
    """X ↦ JX - XJ for a Jacobi matrix J. Its eigenvalues differ, so only its polynomials commute with it."""
    diagonal = np.linspace(-1, 1, order) + np.random.default_rng(seed).uniform(0, 0.5 / order, order)
    jacobi = sp.diags([np.ones(order - 1), diagonal, np.ones(order - 1)], [-1, 0, 1])
    return sp.csr_array(sp.kronsum(jacobi, -jacobi)), order


def stretched_mesh(side: int = 50) -> Generated:
    """Heat flow in an insulated box of long trilinear elements. Only constants are steady."""
    step = sp.eye(side - 1, side, k=1) - sp.eye(side - 1, side)
    line = step.T @ step
    mass = (abs(step).T @ abs(step) + sp.diags(line.diagonal())) / 6
    terms = (8 * line, mass, mass), (mass, line, mass), (mass, mass, line)
    return sp.csr_array(sum(sp.kron(sp.kron(x, y, "csr"), z, "csr") for x, y, z in terms)), 1


def convection(side: int = 40, peclet: float = 3.0) -> Generated:
    """Central fluxes in a closed box with a shear flow. They conserve mass, but lack a generator's signs."""
    step = sp.eye(side - 1, side, k=1) - sp.eye(side - 1, side)
    line, carry = step.T @ step, step.T @ abs(step) / 2
    shear = sp.diags(peclet * np.sin(2 * np.pi * np.arange(side) / (side - 1)))
    plane = sp.kronsum(line, line) - sp.kron(shear, carry) + sp.kron(carry, shear)
    return sp.csr_array(sp.kronsum(plane, line)), 1
