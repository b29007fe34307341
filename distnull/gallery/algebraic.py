"""Matrices built around a chosen null space."""

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, from_row_lists, require, require_room

S_ENTRIES_PER_ROW = 7
W_ENTRIES_PER_COLUMN = 3

# From this aspect ratio and width on, a random S is well conditioned. Its likeliest way to lose rank is
# an empty column, and each column is empty with a chance below exp(-7 * 4) < 1e-12.
SAFE_ASPECT_RATIO = 4
SAFE_WIDTH = 100


def diagonal(zeros: int = 64, rest: int = 10000) -> sparse.csr_array:
    """diag(0, …, 0, 1 + 1/rest, 1 + 2/rest, …, 2). The nullity is ``zeros``.

    The defaults give the introductory example of Kressner and Shao (arXiv:2407.04634).
    """
    require(min(zeros, rest) >= 0 and zeros + rest >= 1, "ZEROS + REST >= 1")
    require_room(zeros + rest)
    return canonical(sparse.diags(np.concatenate([np.zeros(zeros), np.linspace(1, 2, rest + 1)[1:]])))


def planted(m: int, n: int, nullity: int, seed: int = 0) -> sparse.csr_array:
    """The m × n matrix S·[I, −W] with its columns shuffled. The nullity is ``nullity``.

    S has full column rank, so [W; I] spans the null space. Both factors hold random signs.
    """
    rank = n - nullity
    require(min(m, n) >= 1 and 0 <= nullity <= n and rank <= m, "M, N >= 1 and N - M <= NULLITY <= N")
    entries_per_row = S_ENTRIES_PER_ROW * (rank + W_ENTRIES_PER_COLUMN * nullity) // max(rank, 1)
    require_room(m * min(n, entries_per_row) + W_ENTRIES_PER_COLUMN * n)
    if rank == 0:
        return canonical(sparse.csr_array((m, n)))
    rng = np.random.default_rng(seed)
    s = _full_rank_signs(m, rank, rng)
    w = _random_signs(nullity, rank, W_ENTRIES_PER_COLUMN, rng).T
    shuffled = sparse.hstack([sparse.identity(rank), -w], format="csc")[:, rng.permutation(n)]
    return canonical(s @ shuffled)


def _full_rank_signs(rows: int, width: int, rng: np.random.Generator) -> sparse.csr_array:
    signs = _random_signs(rows, width, S_ENTRIES_PER_ROW, rng)
    if width >= SAFE_WIDTH and rows >= SAFE_ASPECT_RATIO * width:
        return signs
    # The top square becomes strictly diagonally dominant, hence invertible.
    return signs + (S_ENTRIES_PER_ROW + 1) * sparse.eye(rows, width)


def _random_signs(rows: int, width: int, per_row: int, rng: np.random.Generator) -> sparse.csr_array:
    """Each row holds ±1 in ``per_row`` distinct columns, or in all of them if there are fewer."""
    columns = np.empty((rows, min(per_row, width)), dtype=np.int64)
    # Floyd's sampling without replacement, for all rows at once.
    for drawn, last in enumerate(range(width - columns.shape[1], width)):
        pick = rng.integers(last + 1, size=rows)
        columns[:, drawn] = np.where((columns[:, :drawn] == pick[:, None]).any(axis=1), last, pick)
    return from_row_lists(columns, 2 * rng.integers(2, size=columns.shape) - 1, width)
