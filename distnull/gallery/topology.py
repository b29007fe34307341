"""Boundary matrices and Laplacians of simplicial complexes."""

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, from_row_lists, require, require_room


def chessboard(r: int, c: int, k: int) -> sparse.csr_array:
    """The boundary matrix of the r × c chessboard complex that SuiteSparse calls chR-C-bK.

    Rows are the placements of k + 1 non-attacking rooks, columns those of k rooks, both in lexicographic
    order. The nullity is the rank of ``chessboard(r, c, k - 1)`` (1 for k = 1) plus the reduced Betti
    number in dimension k − 1: 415 for (6, 6, 3), 1121 for (7, 8, 3) and 10639 for (7, 8, 4).
    """
    require(1 <= k < min(r, c), "1 <= K < min(R, C)")
    _require_room_for_placements(r, c, k + 1)
    squares = r * c
    placements = np.arange(squares)[:, None]
    # A placement's key is (index of the placement without its last rook) * squares + last square.
    keys = np.arange(squares)
    faces = np.zeros((squares, 1), dtype=np.int64)
    for _ in range(k):
        width = len(placements)
        parent, square = np.nonzero(_free_later_squares(placements, r, c))
        earlier_rook_removed = np.searchsorted(keys, faces[parent] * squares + square[:, None])
        faces = np.column_stack([earlier_rook_removed, parent])
        placements = np.column_stack([placements[parent], square])
        keys = parent * squares + square
    return canonical(from_row_lists(faces, (-1) ** np.arange(k + 1), width))


def _require_room_for_placements(r: int, c: int, most_rooks: int) -> None:
    count = 1
    for rooks in range(1, most_rooks + 1):
        count = count * (r - rooks + 1) * (c - rooks + 1) // rooks
        require_room(count * rooks)


def _free_later_squares(placements: np.ndarray, r: int, c: int) -> np.ndarray:
    """For each placement, a mask of the unattacked squares below its last rook."""
    later_row = np.arange(r) > placements[:, -1:] // c
    free_column = np.ones((len(placements), c), dtype=bool)
    np.put_along_axis(free_column, placements % c, False, axis=1)
    return (later_row[:, :, None] & free_column[:, None, :]).reshape(len(placements), r * c)


def torus_boundaries(p: int, q: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """∂₁ (vertices × edges) and ∂₂ (edges × triangles) of a periodic p × q grid of halved squares.

    ∂₁∂₂ = 0. The nullities are 2pq + 1 and 1.
    """
    require(min(p, q) >= 3, "P, Q >= 3")
    count = p * q
    # The Laplacian is the sum of two products, with 36 and 15 entries for each vertex.
    require_room(51 * count)
    grid = np.arange(count).reshape(p, q)
    here, east, north, northeast = (
        np.roll(grid, shift, axis=(0, 1)).ravel() for shift in [(0, 0), (0, -1), (-1, 0), (-1, -1)]
    )
    # Edge v leaves vertex v to the east, edge count + v to the north, edge 2 * count + v between them.
    ends = np.column_stack([np.tile(here, 3), np.concatenate([east, north, northeast])])
    lower = np.column_stack([here, count + east, 2 * count + here])
    upper = np.column_stack([count + here, north, 2 * count + here])
    edges = from_row_lists(ends, np.array([-1, 1]), count)
    triangles = from_row_lists(np.vstack([lower, upper]), np.array([1, 1, -1]), 3 * count)
    return canonical(edges.T), canonical(triangles.T)


def torus(p: int, q: int) -> sparse.csr_array:
    """The Hodge 1-Laplacian ∂₁ᵀ∂₁ + ∂₂∂₂ᵀ of ``torus_boundaries(p, q)``. The nullity is 2."""
    first, second = torus_boundaries(p, q)
    return canonical(first.T @ first + second @ second.T)
