"""Stiffness matrices of free bodies on a grid of unit cubes.

Node (i, j, k) has number (i·y + j)·z + k, and its three displacements are adjacent unknowns.
"""

from functools import reduce
from itertools import combinations, product

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, require, require_room

CORNERS = np.array(list(product((0, 1), repeat=3)))

# Cells are assembled as whole multiples of 1/DENOMINATOR, so entries that cancel do so exactly.
DENOMINATOR = 6**3

# Six times the integral over [0, 1] of two linear shape functions, by whether each is differentiated.
LINE_INTEGRALS = {
    (False, False): [[2, 1], [1, 2]],
    (True, False): [[-3, -3], [3, 3]],
    (False, True): [[-3, 3], [-3, 3]],
    (True, True): [[6, -6], [-6, 6]],
}


def lattice(x: int, y: int, z: int) -> sparse.csr_array:
    """A braced spring lattice on x × y × z nodes. The nullity is 6, the rigid motions.

    Each cell has a unit spring between every two of its corners.
    """
    cell = np.zeros((24, 24))
    for first, second in combinations(range(8), 2):
        direction = CORNERS[second] - CORNERS[first]
        stretch = np.kron(np.eye(8)[second] - np.eye(8)[first], direction)
        cell += np.outer(stretch, stretch) * DENOMINATOR / (direction @ direction)
    return _assemble(cell, x, y, z)


def elasticity(x: int, y: int, z: int) -> sparse.csr_array:
    """Linear elasticity with trilinear hexahedra on x × y × z nodes. The nullity is 6, the rigid motions.

    The Lamé constants are λ = μ = 1, so Poisson's ratio is 1/4.
    """
    # gradients[i, j, a, b] is the integral of ∂ᵢφₐ ∂ⱼφᵦ over the cell.
    gradients = np.array([[_gradient_integrals(i, j) for j in range(3)] for i in range(3)])
    volumetric = np.einsum("ijab->aibj", gradients)
    shear = np.einsum("jiab->aibj", gradients) + np.einsum("kkab,ij->aibj", gradients, np.eye(3))
    return _assemble((volumetric + shear).reshape(24, 24), x, y, z)


def _gradient_integrals(i: int, j: int) -> np.ndarray:
    return reduce(np.kron, (np.array(LINE_INTEGRALS[axis == i, axis == j]) for axis in range(3)))


def _assemble(cell: np.ndarray, x: int, y: int, z: int) -> sparse.csr_array:
    require(min(x, y, z) >= 2, "X, Y, Z >= 2")
    require_room((x - 1) * (y - 1) * (z - 1) * cell.size)
    origins = np.arange(x * y * z).reshape(x, y, z)[:-1, :-1, :-1].reshape(-1, 1)
    nodes = origins + CORNERS @ [y * z, z, 1]
    unknowns = (3 * nodes[:, :, None] + np.arange(3)).reshape(len(nodes), -1)
    row, column = np.nonzero(cell)
    values = np.tile(cell[row, column], len(nodes))
    places = unknowns[:, row].ravel(), unknowns[:, column].ravel()
    return canonical(sparse.coo_array((values, places), shape=(3 * x * y * z,) * 2)) / DENOMINATOR
