"""Matrices whose nullity is known. Each is a function of its arguments alone."""

from distnull.gallery.algebraic import diagonal, planted
from distnull.gallery.mechanics import elasticity, lattice
from distnull.gallery.networks import graph
from distnull.gallery.spec import FORMS, PREFIX, generate
from distnull.gallery.topology import chessboard, torus, torus_boundaries

__all__ = [
    "FORMS",
    "PREFIX",
    "chessboard",
    "diagonal",
    "elasticity",
    "generate",
    "graph",
    "lattice",
    "planted",
    "torus",
    "torus_boundaries",
]
