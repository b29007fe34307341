"""The connected components of a graph, read off the null space of its Laplacian."""

import scipy.sparse as sp

import distnull

sources, targets = [0, 1, 3, 5], [1, 2, 4, 3]
adjacency = sp.coo_array(([1.0] * 4, (sources, targets)), shape=(7, 7))

result = distnull.null_space(adjacency, laplacian=True)
print(result.nullity, "components:", *result.components)
