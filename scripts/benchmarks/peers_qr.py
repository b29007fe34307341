"""The peer that takes an orthonormal basis from the Q of SuiteSparseQR."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from benchmarks.cases import Case

_Q_TIMES = 1
_COLUMNS_AT_ONCE = 256


def suitesparse_q(matrix: sp.csr_array, case: Case) -> np.ndarray:
    """Q's last columns for the transpose of a real matrix, from its reflections. It is told the nullity."""
    from sparseqr import sparseqr as binding

    lib, common, n = binding.lib, binding.cc, matrix.shape[1]
    factors = binding.qr_factorize(sp.coo_matrix(matrix.T))
    basis = np.empty((n, case.nullity), order="F")
    for start in range(0, case.nullity, _COLUMNS_AT_ONCE):
        part = basis[:, start : start + _COLUMNS_AT_ONCE]
        # The binding's own qmult copies its argument one number at a time.
        units = lib.cholmod_l_allocate_dense(*part.shape, n, lib.CHOLMOD_REAL, common)
        values = np.frombuffer(binding.ffi.buffer(units.x, part.nbytes)).reshape(part.shape, order="F")
        values[...] = 0
        np.fill_diagonal(values[n - case.nullity + start :], 1)
        product = lib.SuiteSparseQR_C_qmult(_Q_TIMES, factors, units, common)
        part[...] = binding.cholmoddense2numpy(product)
        binding.cholmod_free_dense(units)
        binding.cholmod_free_dense(product)
    return basis
