"""Tall matrices of least-squares problems whose parameters are not all identified."""

import numpy as np
from scipy import sparse

from distnull.gallery.common import canonical, from_row_lists, require, require_room

YEARS = 8
CHANCE_OF_A_MOVE = 0.04
VIEWS = 4
RING_RADIUS = 10


def fixed_effects(workers: int, firms: int, markets: int, seed: int = 0) -> sparse.csr_array:
    """Dummies for worker, firm and year in a panel of 8 years. The nullity is ``markets`` + 1.

    A market is a set of firms that moving workers connect. One is large, and each other is a single firm.
    """
    require(1 <= markets <= firms < workers, "1 <= MARKETS <= FIRMS < WORKERS")
    require_room(3 * YEARS * workers)
    rng, linked = np.random.default_rng(seed), firms - markets + 1
    # A cube favours the first firms, which become the large ones.
    offers = (linked * rng.random((workers, YEARS)) ** 3).astype(np.int64)
    moves = rng.random((workers, YEARS)) < CHANCE_OF_A_MOVE
    employer = np.take_along_axis(offers, np.maximum.accumulate(moves * np.arange(YEARS), axis=1), axis=1)
    # Worker f starts at firm f. In the large market he ends at an earlier firm, which connects it.
    employer[:firms] = np.arange(firms)[:, None]
    employer[:linked, -1] = np.arange(linked) * rng.random(linked) ** 3
    worker, year = np.divmod(np.arange(workers * YEARS), YEARS)
    columns = np.column_stack([worker, workers + employer.ravel(), workers + firms + year])
    return canonical(from_row_lists(columns, np.ones(3), workers + firms + YEARS))


def bundle_adjustment(cameras: int, points: int, lone: int, seed: int = 0) -> sparse.csr_array:
    """The Jacobian of the images of a cloud of points in a ring of cameras. The nullity is 7 + ``lone``.

    Nothing fixes the scene's position, orientation and scale, or the depth of the ``lone`` points that only
    one camera sees.
    """
    require(cameras >= 12 and points - lone >= 6 * cameras, "CAMERAS >= 12 and POINTS - LONE >= 6 CAMERAS")
    require_room(18 * VIEWS * points)
    rng, shared = np.random.default_rng(seed), points - lone
    turn = np.linspace(0, 2 * np.pi, cameras, endpoint=False)
    eyes = np.column_stack([RING_RADIUS * np.cos(turn), RING_RADIUS * np.sin(turn), rng.normal(size=cameras)])
    strides = rng.integers(1, min(5, cameras // VIEWS + 1), (shared, VIEWS))
    nearby = np.arange(shared)[:, None] + np.cumsum(strides, axis=1) - strides[:, :1]
    camera = np.concatenate([nearby.ravel(), np.arange(lone)]) % cameras
    point = np.concatenate([np.arange(shared * VIEWS) // VIEWS, shared + np.arange(lone)])
    rays = rng.normal(size=(points, 3))[point] - eyes[camera]

    # An image coordinate is (axis · ray) / (sight · ray), for a camera that looks at the origin.
    sight = -eyes / np.linalg.norm(eyes, axis=1, keepdims=True)
    level = np.cross(sight, [0, 0, 1])
    axes = np.stack([level, np.cross(sight, level)], axis=1)[camera]
    rays, sight = rays[:, None], sight[camera, None]
    depth = np.sum(sight * rays, axis=2, keepdims=True)
    by_point = (axes - sight * np.sum(axes * rays, axis=2, keepdims=True) / depth) / depth
    values = np.concatenate([np.cross(by_point, rays), -by_point, by_point], axis=2).reshape(-1, 9)
    columns = np.hstack([6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)])
    return canonical(from_row_lists(np.repeat(columns, 2, axis=0), values, 6 * cameras + 3 * points))
