"""Laplacians of random graphs with known components."""

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, require, require_room

MEAN_DEGREE = 7
MEAN_SMALL_COMPONENT = 3.5
# Above 1, early authors are chosen more often. 1.5 gives the degrees a power-law tail of exponent 4.
SENIORITY_BIAS = 1.5


def graph(n: int, components: int, seed: int = 0) -> sparse.csr_array:
    """The Laplacian of an unweighted collaboration graph on n vertices. The nullity is ``components``.

    Every author writes one paper with earlier authors of the same component, which connects it.
    The authors of a paper form a clique.
    """
    require(1 <= components <= n, "1 <= COMPONENTS <= N")
    require_room((MEAN_DEGREE + 1) * n)
    rng = np.random.default_rng(seed)
    paper, author = _authorships(_component_sizes(n, components, rng), rng)
    wrote = sparse.csr_array((np.ones(len(paper)), (paper, rng.permutation(n)[author])), shape=(n, n))
    # The loops of this adjacency matrix cancel in the difference.
    adjacency = (wrote.T @ wrote).sign()
    return canonical(sparse.diags(adjacency @ np.ones(n)) - adjacency)


def _component_sizes(n: int, components: int, rng: np.random.Generator) -> np.ndarray:
    """The giant comes first. It keeps at least half of the vertices beyond one for each component."""
    wanted = rng.geometric(1 / (MEAN_SMALL_COMPONENT - 1), size=components - 1)
    small = 1 + np.diff(np.minimum(np.cumsum(wanted), (n - components) // 2), prepend=0)
    return np.concatenate([[n - small.sum()], small])


def _authorships(sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(paper, author) pairs. Paper i is author i's own."""
    authors = np.arange(sizes.sum())
    founder = np.repeat(np.cumsum(sizes) - sizes, sizes)
    # With a geometric(p) number of co-authors, a paper adds 1/p² edges on average.
    paper = np.repeat(authors, rng.geometric(np.sqrt(2 / MEAN_DEGREE), size=len(authors)))
    position = (paper - founder[paper]) * rng.random(len(paper)) ** SENIORITY_BIAS
    coauthor = founder[paper] + position.astype(np.int64)
    return np.concatenate([authors, paper]), np.concatenate([authors, coauthor])
