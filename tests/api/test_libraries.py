"""A library that is missing or broken explains itself, and one in an unusual place is found."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, run_cli
from truth import solve

from distnull import gallery
from distnull.api import libraries
from distnull.errors import DistnullError
from distnull.kernels import library as kernels
from distnull.linalg import cholmod, library_paths

ANOTHER_NUMPY = "numpy.dtype size changed, may indicate binary incompatibility. Expected 96, got 88"
FACTOR = "a factor of AᵀA + δ²I"


@pytest.fixture
def broken(tmp_path):
    """Variables with which these packages fail as they do after an upgrade of NumPy."""
    for name in ("petsc4py", "pyamg", "h5py"):
        (tmp_path / f"{name}.py").write_text(f"raise ValueError({ANOTHER_NUMPY!r})")
    return {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}


@pytest.fixture
def reloaded_cholmod(monkeypatch):
    monkeypatch.delenv("DISTNULL_CHOLMOD", raising=False)
    monkeypatch.setattr(cholmod, "_library", cholmod._library.__wrapped__)


def test_a_broken_petsc4py_gets_one_line_with_the_cure(broken):
    done = run_cli("solve", "gallery:chessboard-4-4-2", ranks=2, env=broken)
    (line,) = (line for line in done.stderr.splitlines() if "petsc4py" in line)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "built for another NumPy" in line and "pip install" in line


def test_one_process_is_told_only_of_the_library_that_it_needs(broken, tmp_path):
    done = run_cli("solve", "gallery:chessboard-4-4-2", "-o", tmp_path / "V.h5", env=broken)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "needs h5py" in done.stderr and "built for another NumPy" in done.stderr


def test_info_says_why_each_library_did_not_load(broken, tmp_path):
    done = run_cli("info", "--json", env={**broken, "DISTNULL_CHOLMOD": str(tmp_path / "libcholmod.so")})
    report = json.loads(done.stdout)
    assert (done.returncode, report["cholmod"], report["pyamg"], report["petsc"]) == (0, None, None, None)
    of_cholmod, of_pyamg, of_petsc = report["notes"]
    assert "libcholmod.so" in of_cholmod and "such file" in of_cholmod.lower()
    assert "PyAMG" in of_pyamg and "another NumPy" in of_pyamg and "petsc4py" in of_petsc


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("variable", ["CONDA_PREFIX", "HOMEBREW_PREFIX"])
def test_cholmod_is_found_in_a_folder_that_the_loader_does_not_know(
    monkeypatch, tmp_path, reloaded_cholmod, variable
):
    if not (version := cholmod.version()):
        pytest.skip("needs CHOLMOD")
    real = next(word for word in Path("/proc/self/maps").read_text().split() if "/libcholmod" in word)
    # No loader knows a version 99.
    monkeypatch.setattr(library_paths, "CHOLMOD_VERSIONS", [99])
    monkeypatch.setenv(variable, str(tmp_path))
    assert "was found; install SuiteSparse" in cholmod.obstacle()
    path = tmp_path / "lib/libcholmod.so.99"
    path.parent.mkdir()
    path.write_text("damaged")
    assert cholmod.obstacle().startswith(f"{path} does not load (")
    path.unlink()
    path.symlink_to(real)
    assert cholmod.version() == version


def step(name, seconds=None, predicted=None):
    return {"name": name, "seconds": seconds, "predicted_seconds": predicted}


@pytest.mark.parametrize(
    ("steps", "is_told"),
    [
        ([step(FACTOR, 6.0), step("filter", 1.0)], True),
        ([step(FACTOR, 0.5)], False),
        ([step(FACTOR, 2.0), step("filter", 60.0)], False),
        ([step("a factor of [[δI, A], [Aᵀ, -δI]]", 60.0)], False),
        ([step("filter", 60.0), step(f"filter with {FACTOR}", predicted=100.0)], True),
        ([step("filter", 60.0), step(f"filter with {FACTOR}", predicted=1e4)], False),
    ],
)
def test_only_a_large_loss_for_want_of_cholmod_is_told(monkeypatch, comm, steps, is_told):
    for obstacle in ("why", None):
        monkeypatch.setattr(cholmod, "obstacle", lambda obstacle=obstacle: obstacle)
        assert len(libraries.notes_on_lost_time(steps, comm)) == bool(is_told and obstacle)


@pytest.mark.collective
def test_a_solve_says_that_it_lacked_cholmod(monkeypatch, reloaded_cholmod, world):
    monkeypatch.setenv("DISTNULL_CHOLMOD", "0")
    monkeypatch.setattr(libraries, "_LONG_SECONDS", 1e-9)
    monkeypatch.setattr(libraries, "_LARGE_SHARE", 0)
    result = solve(gallery.planted(900, 400, 6), world, preconditioner="factor")
    assert result.nullity == 6 and result.notes[-1].endswith("CHOLMOD: DISTNULL_CHOLMOD=0 turns it off")


def test_a_clone_uses_the_installed_kernels_if_they_are_its_own(monkeypatch, tmp_path):
    folder = tmp_path / "clone/distnull/kernels"
    shutil.copytree(ROOT / "distnull/kernels", folder, ignore=shutil.ignore_patterns("*.so"))
    installed = Path(kernels.library()._name).parents[2]
    monkeypatch.setattr(kernels, "_FOLDER", folder)
    monkeypatch.setattr(sys, "path", [str(tmp_path / "clone"), str(installed)])
    load = kernels.library.__wrapped__
    assert load().instruction_level() == kernels.library().instruction_level()
    with open(folder / "graph.c", "a") as source:
        source.write("\n")
    with pytest.raises(DistnullError, match="built from another source; run `pip install .` in .*clone$"):
        load()
    (folder / "_compiled.so").write_text("damaged")
    importlib.invalidate_caches()
    with pytest.raises(DistnullError, match="the kernels do not load"):
        load()
