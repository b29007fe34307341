"""Generators of Markov chains."""

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, from_row_lists, require, require_room

PROTEIN_RATE = 0.2
NEIGHBOURS = 15


def master_equation(size: int) -> sparse.csr_array:
    """Gene expression with up to ``size`` − 1 transcripts and proteins. The nullity is 1.

    Columns sum to zero, and the null vector is the stationary distribution.
    """
    require(size >= 2, "SIZE >= 2")
    require_room(8 * size**2)
    state = np.arange(size**2)
    transcripts, proteins = np.divmod(state, size)
    # Transcription, translation, and the decay of each: the change of state, and the rate.
    steps = np.array([size, 1, -size, -1])
    rates = np.column_stack(
        [
            size / 3 * (transcripts < size - 1),
            PROTEIN_RATE * transcripts * (proteins < size - 1),
            transcripts,
            PROTEIN_RATE * proteins,
        ]
    )
    leaving = from_row_lists((state[:, None] + steps) % size**2, rates, size**2)
    return canonical(leaving.T - sparse.diags(rates.sum(axis=1)))


def cell_fates(cells: int, fates: int, seed: int = 0) -> sparse.csr_array:
    """I − P for a random walk between neighbouring cells, in float32. The nullity is ``fates``.

    The first ``fates`` cells absorb the walk, and the null vectors span the chances of ending in each.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    require(1 <= fates <= cells and cells > NEIGHBOURS, f"1 <= FATES <= CELLS and CELLS > {NEIGHBOURS}")
    require_room(2 * NEIGHBOURS * cells)
    rng = np.random.default_rng(seed)
    states = rng.random((cells, 3))
    distance, nearest = KDTree(states).query(states, np.arange(2, NEIGHBOURS + 2))
    affinity = from_row_lists(nearest, np.exp(-((distance / distance[:, -1:]) ** 2)), cells)
    # An island with no fate would add a null vector, so each gets a link to the first cell.
    islands = np.unique(connected_components(affinity, directed=False)[1], return_index=True)[1][1:]
    affinity += sparse.csr_array((np.ones(len(islands)), (islands, 0 * islands)), affinity.shape)
    affinity += affinity.T
    moving = (np.arange(cells) >= fates).astype(float)
    walk = sparse.diags(moving / (affinity @ np.ones(cells))) @ affinity
    return canonical(sparse.diags(moving) - walk).astype(np.float32)
