"""Draws the flows around the holes of a mesh, which are the null vectors of its Hodge Laplacian.

Run `python harmonic_flows.py flows.png`. It needs matplotlib.
"""

import sys

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import Delaunay

import distnull

# A triangulated plate, with the triangles inside three circles taken out.
holes = np.array([0.27 + 0.3j, 0.52 + 0.62j, 0.98 + 0.38j])
row, column = np.divmod(np.arange(41 * 52), 52)
points = (column + 0.5 * (row % 2) + 0.75**0.5 * 1j * row) / 40
triangles = np.sort(Delaunay(np.column_stack([points.real, points.imag])).simplices)
corners = points[triangles]
regular = np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1) < 0.03
triangles = triangles[regular & (np.abs(corners.mean(axis=1)[:, None] - holes).min(axis=1) > 0.1)]
edges, sides = np.unique(triangles[:, [1, 2, 0, 2, 0, 1]].reshape(-1, 2), axis=0, return_inverse=True)


def incidence(faces: np.ndarray, signs: list[int]) -> sp.csr_array:
    starts = len(signs) * np.arange(len(faces) + 1)
    return sp.csr_array((np.tile(signs, len(faces)), faces.ravel(), starts))


gradient, curl = incidence(edges, [-1, 1]), incidence(sides.reshape(-1, 3), [1, -1, 1])
result = distnull.null_space(gradient @ gradient.T + curl.T @ curl, psd=True)
print(result.status, "nullity", result.nullity)

# Combine the null vectors so that each circles one hole, by projecting that hole's angle on them.
tails, heads = points[edges.T]
angles = np.angle((heads[:, None] - holes) / (tails[:, None] - holes))
flows = result.basis @ (result.basis.T @ angles)

# The flows along two sides of a triangle give the velocity inside it.
sides = sides.reshape(-1, 3)[:, :2]
directions = (heads - tails)[sides]
velocities = np.linalg.solve(np.stack([directions.real, directions.imag], axis=-1), flows[sides])

mesh = Triangulation(points.real, points.imag, triangles)
x, y = np.mgrid[0.04:1.28:0.075, 0.06:0.86:0.075].reshape(2, -1)
under = mesh.get_trifinder()(x, y)
x, y, under = x[under >= 0], y[under >= 0], under[under >= 0]

figure = Figure(figsize=(10, 2.4), layout="constrained")
for axes, (u, v) in zip(figure.subplots(1, 3, gridspec_kw={"wspace": 0.08}), velocities.T, strict=True):
    speed = np.hypot(u, v)
    axes.tripcolor(mesh, facecolors=speed, cmap="YlOrRd", edgecolors="white", linewidth=0.15)
    length = np.sqrt(speed * speed.max())
    axes.quiver(x, y, (u / length)[under], (v / length)[under], pivot="middle", scale=13, width=0.005)
    axes.set(aspect="equal", xmargin=0, ymargin=0)
    axes.set_axis_off()
figure.savefig(sys.argv[1], dpi=140)
