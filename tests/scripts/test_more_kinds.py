"""The benchmark's own generators have the nullities that they claim."""

import numpy as np
import pytest
from benchmarks import more_kinds
from truth import assert_certified, solve


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("tomography", 9),
        ("flat_band", 6),
        ("macaulay", 8),
        ("commutant", 12),
        ("convection", 6),
        ("stretched_mesh", 5),
    ],
)
def test_against_the_svd(name, size):
    matrix, nullity = getattr(more_kinds, name)(size)
    assert matrix.shape[1] - np.linalg.matrix_rank(matrix.toarray()) == nullity
    assert_certified(solve(matrix), matrix, nullity)
