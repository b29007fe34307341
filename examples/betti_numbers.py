"""The Betti numbers of a triangulated torus: b[k] = nullity(∂[k]) - rank(∂[k+1])."""

import distnull
from distnull import gallery

edges_to_vertices, triangles_to_edges = gallery.torus_boundaries(12, 10)
vertices, edges = edges_to_vertices.shape
triangles = triangles_to_edges.shape[1]

cycles = [
    vertices,
    distnull.null_space(edges_to_vertices).nullity,
    distnull.null_space(triangles_to_edges).nullity,
]
boundaries = [edges - cycles[1], triangles - cycles[2], 0]
print("Betti numbers:", *(z - b for z, b in zip(cycles, boundaries, strict=True)))
