"""An operator that is never stored: x - shift(x, 5) vanishes on the vectors of period 5."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

import distnull

n = 300
difference = LinearOperator(
    (n, n),
    matvec=lambda x: x - np.roll(x, 5, axis=0),
    rmatvec=lambda y: y - np.roll(y, -5, axis=0),
    dtype=float,
)

result = distnull.null_space(difference)
print(result.status, "nullity", result.nullity)
