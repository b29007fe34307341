"""Flow and electromagnetic fields in a closed box, on a staggered grid."""

from functools import reduce

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, require, require_room


def stokes(cells: int) -> sparse.csr_array:
    """Slow flow in the unit square, on ``cells`` × ``cells`` cells. The nullity is 1, the constant pressure.

    The matrix is symmetric and indefinite. Velocities on the inner faces come first, and pressures last.
    """
    require(cells >= 2, "CELLS >= 2")
    require_room(18 * cells**2)
    faces = [(cells - 1, cells), (cells, cells - 1)]
    # The wall lies half a cell from the velocities that run along it, which doubles its pull.
    second = {size: sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)).tolil() for size in faces[0]}
    second[cells][0, 0] = second[cells][-1, -1] = 3
    friction = sparse.block_diag([sparse.kronsum(second[y], second[x]) for x, y in faces]) * cells**2
    outflow = sparse.hstack([_difference(shape, axis) for axis, shape in enumerate(faces)]) * cells
    return canonical(sparse.bmat([[friction, outflow.T], [outflow, None]]))


def curl_curl(cells: int, seed: int = 0) -> sparse.csr_array:
    """∇ × ν ∇ × on the inner edges of a conducting cube, with a random ν from 1 to 4 on each face.

    The nullity is (``cells`` − 1)³: the gradients of the potentials on the inner nodes.
    """
    require(cells >= 2, "CELLS >= 2")
    require_room(40 * cells**3)
    edges = [tuple(cells - (axis != along) for axis in range(3)) for along in range(3)]
    parts = np.full((3, 3), None)
    for normal in range(3):
        first, second = (normal + 1) % 3, (normal + 2) % 3
        parts[normal, second] = _difference(edges[second], first)
        parts[normal, first] = -_difference(edges[first], second)
    curl = sparse.bmat(parts, format="csr")
    reluctivity = 1 + 3 * np.random.default_rng(seed).random(curl.shape[0])
    return canonical(curl.T @ sparse.diags(reluctivity) @ curl)


def _difference(shape: tuple[int, ...], axis: int) -> sparse.csr_array:
    """Of an array of that shape along one axis, with zeros beyond both ends."""
    factors = [sparse.identity(size) for size in shape]
    factors[axis] = sparse.diags([1.0, -1.0], [0, -1], (shape[axis] + 1, shape[axis]))
    return reduce(lambda left, right: sparse.kron(left, right, "csr"), factors)
