"""Random blocks that depend on the seed alone, not on how many ranks share their rows."""

from __future__ import annotations

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """Separate streams keep a certificate's probes independent of the vectors under test."""

    PERTURBATION = 0
    START = 1
    MEASURE = 2
    CERTIFICATE = 3


class RandomBlocks:
    """This rank's rows of one random block after another. All ranks must draw in step."""

    def __init__(self, seed: int, offsets: np.ndarray, rank: int) -> None:
        self.draws = [0] * len(Purpose)
        self._seed = seed
        self._first, self._total = int(offsets[rank]), int(offsets[-1])
        self._rows = int(offsets[rank + 1]) - self._first

    def uniform(self, purpose: Purpose, columns: int, out: np.ndarray | None = None) -> np.ndarray:
        """Entries in [0, 1)."""
        block = np.empty((self._rows, columns), order="F") if out is None else out
        self.draws[purpose] += 1
        bits = np.random.PCG64DXSM([self._seed, int(purpose), self.draws[purpose]])
        generator = np.random.Generator(bits)
        bits.advance(self._first)
        for column in block.T:
            generator.random(out=column)
            bits.advance(self._total - self._rows)
        return block

    def centred(self, purpose: Purpose, columns: int, out: np.ndarray | None = None) -> np.ndarray:
        """Uniform entries of mean 0 and variance 1: cheap, for where the distribution does not matter."""
        block = self.uniform(purpose, columns, out)
        block -= 0.5
        block *= 12**0.5
        return block

    def gaussian(self, purpose: Purpose, columns: int) -> np.ndarray:
        """By Box and Muller, since a rejection sampler cannot skip ahead to a rank's first row."""
        radius, angle = self.uniform(purpose, columns), self.uniform(purpose, columns)
        return np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)
