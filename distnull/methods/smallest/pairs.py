"""The singular pairs found so far, which lie in the search's basis. Every method is collective."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from distnull.certify.smallest import Inverse, SmallestCandidate
from distnull.linalg import blocks, tall
from distnull.linalg.complex import as_complex, pair_up
from distnull.methods import refinement
from distnull.problem.problem import Problem
from distnull.problem.search import Search


class Pairs:
    """First ``null_count`` null vectors, then a Ritz vector for each of the ascending ``values``.

    A complex problem has every value twice, with the vectors v and iv side by side.
    """

    def __init__(self, problem: Problem, search: Search, count: int) -> None:
        """``count`` pairs are asked for in all."""
        self._problem, self._search, self.count = problem, search, count
        self.null_count, self.values = 0, np.zeros(0)

    @property
    def wanted(self) -> int:
        """How many of those asked for lie above the null vectors."""
        return self.count - self.null_count

    def take_as_null(self, is_paired: bool) -> None:
        """All of the basis, which must be orthonormal. ``is_paired`` says that it is [V, iV] if complex."""
        basis = self._search.basis
        if self._problem.is_complex:
            self._put_in_pairs(0, basis.count // 2 if is_paired else pair_up(basis.comm, basis.vectors))
        self.null_count = min(basis.count, self.count)
        self.keep(0)

    def keep(self, count: int) -> None:
        """At most that many beside the null vectors."""
        self.values = self.values[:count]
        self._search.basis.truncate(self.null_count + len(self.values))

    def clear(self) -> None:
        """The null vectors too."""
        self.null_count = 0
        self.keep(0)

    def settle(self) -> None:
        """Turn all that follows the null vectors into Ritz vectors."""
        problem, search, basis = self._problem, self._search, self._search.basis
        basis.orthonormal = self.null_count
        refinement.orthonormalize(search)
        if basis.count == self.null_count:
            self.values = np.zeros(0)
        elif problem.is_complex:
            self._settle_complex()
        else:
            self.values = refinement.rayleigh_ritz(problem, search, self.null_count)

    def candidate(self, beyond: float = 0.0, inverse: Inverse | None = None) -> SmallestCandidate:
        return SmallestCandidate(self._search.basis, self.count, self.null_count, beyond, inverse)

    def _settle_complex(self) -> None:
        basis, comm, start = self._search.basis, self._problem.comm, self.null_count
        count = pair_up(comm, basis.columns(start, basis.count))
        vectors = basis.columns(start, start + count)
        triangle = tall.triangle(comm, as_complex(self._problem.matrix.times(vectors)))
        values, rotation = comm.agreed(*la.svd(triangle, lapack_driver="gesvd")[1:])
        blocks.rotate(comm, as_complex(vectors), rotation[::-1].conj().T)
        self.values = np.concatenate([np.zeros(count - len(values)), values[::-1]]).repeat(2)
        self._put_in_pairs(start, count)

    def _put_in_pairs(self, start: int, count: int) -> None:
        """Follow each of ``count`` complex vectors, from column ``start`` on, with its multiple by i."""
        basis = self._search.basis
        basis.reserve(start + 2 * count)
        columns = as_complex(basis.columns(start, start + 2 * count))
        for index in reversed(range(count)):
            columns[:, 2 * index + 1] = 1j * columns[:, index]
            columns[:, 2 * index] = columns[:, index]
        basis.count = basis.orthonormal = start + 2 * count
