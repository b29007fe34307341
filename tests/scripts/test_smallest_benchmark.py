"""The benchmark of the smallest singular values must notice a missed copy."""

import numpy as np
import scipy.sparse as sp
from benchmarks import smallest


def test_a_missed_copy_makes_the_later_values_wrong():
    case, truth = smallest.Case("", 1, True), np.r_[0, 1, 1, np.arange(2.0, 40)]
    matrix, identity = sp.csr_array(sp.diags(truth)), np.eye(len(truth))

    def wrong(vectors):
        return smallest.wrong_count(smallest.ritz_values(matrix, vectors), truth[: case.k], case)

    assert wrong(smallest.by_distnull(matrix, case)) == 0
    assert wrong(np.delete(identity, 2, axis=1)[:, : case.k]) == case.k - 2
    assert wrong(identity[:, : case.k - 1]) == 1
