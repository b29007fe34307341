"""The class of the sparse matrices that users get. Inside distnull, all are sparse arrays."""

from __future__ import annotations

import scipy.sparse as sp


def as_released(matrix: sp.sparray) -> sp.sparray | sp.spmatrix:
    """A ``csr_matrix`` or its kin on the same memory, for as long as SciPy has them.

    Programs rely on their ``*``, which for a sparse array is no matrix product.
    """
    kind = getattr(sp, f"{matrix.format}_matrix", None)
    return matrix if kind is None or type(matrix) is kind else kind(matrix)
