"""What the benchmark runs: matrices with their known nullities, and the solvers that suit each class."""

from __future__ import annotations

import os
import runpy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import distnull


@dataclass(frozen=True)
class Case:
    matrix: str  # a gallery spec; or here or under DISTNULL_DATA a file, or "script.py:function:arguments"
    nullity: int
    peers: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    basis: str = "orthonormal"
    rcond: float | None = None
    has_gap: bool = True
    paper: tuple[int, int] | None = None  # dim K and d

    @property
    def path(self) -> str | None:
        """None if the file is not there."""
        if self.matrix.startswith("gallery:"):
            return self.matrix
        folders, name = (
            (Path(__file__).parent, os.environ.get("DISTNULL_DATA", "")),
            self.matrix.split(":")[0],
        )
        return next((str(path) for folder in folders if (path := Path(folder, name)).exists()), None)

    @property
    def is_semidefinite(self) -> bool:
        return "--psd" in self.flags or "--laplacian" in self.flags

    @property
    def is_generated(self) -> bool:
        return ":" in self.matrix

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of ``null_space`` for the matrix of ``load``."""
        return {"basis": self.basis, "rcond": self.rcond, "psd": self.is_semidefinite}

    def load(self) -> Any:
        """The matrix whose right null space is wanted."""
        assert self.path
        if self.path.endswith(".py"):
            _, function, *arguments = self.matrix.split(":")
            return sp.csr_array(runpy.run_path(self.path)[function](*map(int, arguments))[0])
        graph = "--laplacian" in self.flags
        matrix = distnull.read_matrix(self.path, laplacian=graph)
        if graph:
            return sp.csr_matrix(sp.csgraph.laplacian(matrix.maximum(matrix.T)))
        return sp.csr_matrix(matrix.T if "--left" in self.flags else matrix)


_DIRECT = ("cholesky", "spqr")
_PSD = ("--psd",)
_FLOAT32_EPS = float(np.finfo(np.float32).eps)

CASES = {
    "Franz9": Case("matrices/Franz9.mat", 619, (*_DIRECT, "slepc"), paper=(1024, 64)),
    "Franz8": Case("matrices/Franz8.mat", 1713, ("cholesky",), paper=(3072, 128)),
    "GL7d13": Case("matrices/GL7d13.mat", 961, ("cholesky",), paper=(2048, 128)),
    "Maragal_3": Case("matrices/Maragal_3.mat", 247, (*_DIRECT, "svd")),
    "iJO1366": Case("matrices/iJO1366.mat", 817, (*_DIRECT, "svd")),
    "rajat01": Case("matrices/rajat01.mtx", 56, ("spqr",)),
    "ca-CondMat": Case("matrices/ca-CondMat.txt", 567, ("csgraph", "inverse-iteration"), ("--laplacian",)),
    "graph": Case("gallery:graph-170000-122", 122, ("csgraph",), _PSD),
    "elasticity": Case("gallery:elasticity-22-22-21", 6, ("inverse-iteration", "lobpcg"), _PSD),
    "fixed_effects": Case("gallery:fixed_effects-50000-5000-821", 822, ("spqr",)),
    "bundle_adjustment": Case("gallery:bundle_adjustment-200-27000-20", 27, ("spqr",)),
    "master_equation": Case("gallery:master_equation-250", 1, ("shift-invert", "spqr")),
    "stokes": Case("gallery:stokes-160", 1, ("shift-invert", "spqr")),
    "curl_curl": Case("gallery:curl_curl-16", 3375, ("spqr",)),
    # The default rcond of a float32 array, and then one in the gap.
    "cell_fates": Case("gallery:cell_fates-20000-5", 5, rcond=20000 * _FLOAT32_EPS, has_gap=False),
    "cell_fates-in-gap": Case("gallery:cell_fates-20000-5", 5, rcond=1e-6),
    "stand-in": Case("gallery:planted-171375-47271-7939", 7939),
    "chessboard": Case("gallery:chessboard-7-8-4", 10639),
}

CASES["stand-in-rank"] = replace(CASES["stand-in"], basis="none")

_MANY_NULL_VECTORS = {"ch7-8-b4": CASES["chessboard"]}
for _name, _right, _left in [
    ("lp_cre_a", 3825, 93),
    ("Human-GEM", 4842, 326),
    ("lp_pds_20", 74388, 87),
    ("lp_ken_18", 49896, 324),
]:
    _MANY_NULL_VECTORS[_name] = Case(f"large/{_name}.mat", _right, ("spqr",))
    _MANY_NULL_VECTORS[f"{_name}-left"] = Case(f"large/{_name}.mat", _left, flags=("--left",))

_RANKS = {
    **{f"{name}-rank": replace(case, basis="none") for name, case in _MANY_NULL_VECTORS.items()},
    "ch8-8-b4-rank": Case("gallery:chessboard-8-8-4", 117600 - 100289, basis="none"),
    "ch8-8-b5-rank": Case("gallery:chessboard-8-8-5", 376320 - 276031, basis="none"),
}
_SPARSE = {
    **{
        f"{name}-sparse": replace(case, basis="sparse", peers=()) for name, case in _MANY_NULL_VECTORS.items()
    },
    "curl_curl-sparse": replace(CASES["curl_curl"], basis="sparse"),
}

# Each pair has the same nullity, and ten times the unknowns in its second.
_GROWTH = {
    spec: Case(f"gallery:{spec}", nullity, peers, _PSD if spec.startswith(("elasticity", "graph")) else ())
    for specs, nullity, peers in [
        (("fixed_effects-5000-500-20", "fixed_effects-50000-5000-20"), 21, ("spqr",)),
        (("bundle_adjustment-50-6000-20", "bundle_adjustment-500-60000-20"), 27, ("spqr",)),
        (("master_equation-140", "master_equation-443"), 1, ("shift-invert",)),
        (("stokes-90", "stokes-285"), 1, ("spqr",)),
        (("elasticity-14-14-14", "elasticity-30-30-30"), 6, ("inverse-iteration",)),
        (("graph-50000-20", "graph-500000-20"), 20, ("csgraph",)),
        (("planted-60000-15000-200", "planted-600000-150000-200"), 200, ()),
    ]
    for spec in specs
}

# Kinds from public reports on which distnull was not developed at first.
_OTHER_KINDS = {
    name: Case(f"hard_cases.py:{call}", nullity, peers, basis=basis)
    for name, call, nullity, basis, peers in [
        ("web_walk", "web_walk", 1, "orthonormal", ("bicgstab",)),
        ("web_walk-1500000", "web_walk:1500000", 1, "orthonormal", ("bicgstab",)),
        ("spin_chain", "spin_chain", 1, "orthonormal", ("bicgstab",)),
        ("grid_graph", "grid_graph", 1, "orthonormal", ("csgraph",)),
        ("self_stress-50", "self_stress:50", 2304, "sparse", ("spqr",)),
        ("self_stress", "self_stress", 9604, "sparse", ("spqr",)),
        ("trajectory", "trajectory", 3988, "orthonormal", ("spqr-q",)),
        ("trajectory-sparse", "trajectory", 3988, "sparse", ("spqr",)),
        ("force_constants", "force_constants", 1659, "sparse", ("spqr",)),
        ("pxp", "pxp", 89, "orthonormal", ("inverse-iteration",)),
        ("survey_network", "survey_network", 28, "orthonormal", ("inverse-iteration",)),
        ("equivariant", "equivariant", 603, "orthonormal", ("inverse-iteration",)),
        ("random_complex", "random_complex", 1379, "none", ()),
        ("matching_complex", "matching_complex", 136059, "none", ()),
    ]
}
_MORE_KINDS = {
    "tomography": Case("more_kinds.py:tomography", 21609, ("spqr",), basis="sparse"),
    "flat_band": Case("more_kinds.py:flat_band", 3601, ("spqr",), basis="sparse"),
    "macaulay": Case("more_kinds.py:macaulay", 27, ("spqr",)),
    "commutant": Case("more_kinds.py:commutant", 150, ("spqr",)),
    "stretched_mesh": Case("more_kinds.py:stretched_mesh", 1, ("inverse-iteration",), _PSD),
    "convection": Case("more_kinds.py:convection", 1, ("bicgstab",)),
}
CASES.update(**_OTHER_KINDS, **_MORE_KINDS, **_RANKS, **_SPARSE, **_GROWTH)

_FIELDS = ["fixed_effects", "bundle_adjustment", "master_equation", "stokes", "curl_curl"]
# The cases of each class, and distnull's ways to solve them. Each case adds its own peers.
CLASSES = {
    "homology": (
        ["Franz9", "Franz8", "GL7d13"],
        ["auto", "ranks-2", "lanczos", "lanczos-ranks-1", "lanczos-ranks-2"],
    ),
    "hard": (["Maragal_3", "iJO1366", "rajat01"], ["auto", "ranks-2"]),
    "fields": ([*_FIELDS, "cell_fates", "cell_fates-in-gap"], ["auto", "ranks-2"]),
    "graphs": (["ca-CondMat", "graph"], ["auto", "ranks-2"]),
    "stiffness": (["elasticity"], ["auto", "ranks-2"]),
    "ranks": (list(_RANKS), ["auto"]),
    "sparse": (list(_SPARSE), ["auto"]),
    "kinds": ([*_OTHER_KINDS, *_MORE_KINDS], ["auto"]),
    "growth": (list(_GROWTH), ["auto"]),
    "large": (["chessboard", "stand-in-rank"], ["ranks-2"]),
    "full-size": (["stand-in"], ["ranks-2", "lanczos-ranks-2"]),
}

_PAPER = ["--method", "lanczos", "--no-scale", "--no-refine", "--epsilon", "1e-3"]
# Ranks, or 0 for a plain process, and flags.
DISTNULL = {
    "auto": (0, []),
    "lanczos": (0, ["--method", "lanczos"]),
    "filter": (0, ["--method", "filter"]),
    "paper": (0, _PAPER),
    "ranks-1": (1, ["--threads", "1"]),
    "ranks-2": (2, ["--threads", "1"]),
    "lanczos-ranks-1": (1, ["--method", "lanczos", "--threads", "1"]),
    "lanczos-ranks-2": (2, ["--method", "lanczos", "--threads", "1"]),
    "paper-ranks-2": (2, _PAPER),
}
