"""Checks that distnull installs and works in each way that the manual offers.

  wheel, sdist, git   pip installs a wheel, a source archive or a git URL
  clone               `pip install ".[plot,sbml]"` in a clone, and then Python in that folder
  manylinux           pip installs the wheel of scripts/build-wheel, with no compiler in reach
  conda               environment.yml and `pip install .`, and then the commands on two MPI processes

Each goes into a clean environment outside the checkout, and runs solve, rank and lstsq. All but conda do so
once with the newest dependencies and once with the oldest that pyproject.toml allows. All are made from the
last commit. It takes some minutes, and needs pip's package index. The last two also need conda-forge, and
conda, mamba or micromamba.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KINDS, AGES = ("wheel", "sdist", "git", "clone", "manylinux", "conda"), ("newest", "oldest")
# Open MPI needs leave to run as root and on few cores. Both processes are on this machine.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
}
RIGHT_SIDES = """
import sys, numpy as np, distnull
np.save("B.npy", np.random.default_rng(0).standard_normal((distnull.read_matrix(sys.argv[1]).shape[0], 2)))
"""
IN_THE_CLONE = "import sys, distnull; print(distnull.null_space(distnull.read_matrix(sys.argv[1])).nullity)"
# Runs in the new environment, and checks the written files with NumPy and SciPy alone.
INSPECT = """
import json, sys, numpy as np, scipy, scipy.sparse as sp, distnull
A = distnull.read_matrix(sys.argv[1])
V, Z = np.load("V.npy"), sp.load_npz("Z.npz").tocsr()
B, X = np.load("B.npy"), np.load("X.npy")
alone = Z[np.diff(Z.indptr) == 1]
print(json.dumps({
    "home": distnull.__file__, "numpy": np.__version__, "scipy": scipy.__version__,
    "python": sys.version.split()[0], "columns": A.shape[1], "shapes": [V.shape, Z.shape],
    "residual": max(abs(A @ V).max(), abs(A @ Z).max() / abs(Z).max()) / abs(A).max(),
    "orthogonality": abs(V.T @ V - np.eye(V.shape[1])).max(),
    "gradient": abs(A.conj().T @ (A @ X - B)).max() / abs(A.conj().T @ B).max(),
    "null_part": abs(V.conj().T @ X).max() / abs(X).max(),
    "unit_rows": len(set(alone.indices[alone.data == 1])),
}))
"""


class CheckFailed(Exception):
    pass


def main() -> int:
    arguments = _parse()
    failures = 0
    with tempfile.TemporaryDirectory(prefix="distnull-install-") as temporary:
        for age in arguments.dependencies:
            for kind in (kind for kind in arguments.kinds if (kind, age) != ("conda", "oldest")):
                try:
                    outcome = "ok: " + check(kind, age, Path(temporary), arguments)
                except CheckFailed as failure:
                    outcome, failures = f"FAILED: {failure}", failures + 1
                print(f"{kind:9} {age}  {outcome}", flush=True)
    return int(failures > 0)


def check(kind: str, age: str, work: Path, arguments: argparse.Namespace) -> str:
    python, matrix, nullity = getattr(arguments, f"{age}_python"), arguments.matrix, arguments.nullity
    folder, clone = work / f"{kind}-{age}", work / f"source-{kind}-{age}"
    run("git", "clone", "--quiet", ROOT, clone, cwd=work)
    pins = oldest_versions(clone) if age == "oldest" else []
    if kind == "conda":
        return exercise(folder, matrix, nullity, launcher=install_with_conda(clone, folder))
    if kind == "manylinux":
        wheel = manylinux_wheel(work)
        install(python, ["--only-binary=:all:", wheel, *pins], folder, path=str(folder / "bin"))
    elif kind == "clone":
        install(python, [".[plot,sbml]", *pins], folder, cwd=clone)
        if int(run(folder / "bin/python", "-c", IN_THE_CLONE, matrix, cwd=clone)) != nullity:
            raise CheckFailed("the nullity is wrong inside the clone")
    else:
        package = f"git+{clone.as_uri()}" if kind == "git" else built(python, work / f"build-{age}")[kind]
        install(python, [package, *pins], folder)
    return exercise(folder, matrix, nullity)


def _parse() -> argparse.Namespace:
    real = Path(os.environ.get("DISTNULL_DATA", "."), "matrices", "GL7d12.mat")
    matrix, nullity = (str(real), 59) if real.exists() else ("gallery:chessboard-6-6-3", 415)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--matrix", default=matrix, help="default: GL7d12 from DISTNULL_DATA, or else a gallery matrix")
    add("--nullity", type=int, default=nullity, help="the known nullity of --matrix, at least 1")
    add("--kinds", nargs="+", choices=KINDS, default=KINDS)
    add("--dependencies", nargs="+", choices=AGES, default=AGES)
    add("--newest-python", default=sys.executable, metavar="PYTHON", help="the newest NumPy needs a new one")
    add("--oldest-python", default=sys.executable, metavar="PYTHON", help="the oldest NumPy needs 3.10")
    arguments = parser.parse_args()
    if os.path.exists(arguments.matrix):
        arguments.matrix = os.path.abspath(arguments.matrix)
    return arguments


def run(*command: object, cwd: Path, path: str | None = None) -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment.update(OPEN_MPI, PATH=path or os.environ["PATH"])
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True, timeout=1800)
    if done.returncode:
        raise CheckFailed(
            f"{' '.join(words)[:300]} gave {done.returncode}\n{(done.stdout + done.stderr)[-3000:]}"
        )
    return done.stdout


def oldest_versions(clone: Path) -> list[str]:
    (line,) = re.findall(r"^dependencies = \[(.*?)\]", (clone / "pyproject.toml").read_text(), re.M | re.S)
    return [f"{name}=={version}" for name, version in re.findall(r'"([\w-]+)>=([\d.]+)"', line)]


def install(
    python: str, requirements: list[str], folder: Path, cwd: Path | None = None, path: str | None = None
) -> None:
    """Into a new environment."""
    run(python, "-m", "venv", folder, cwd=folder.parent)
    # A dependency without a wheel for this Python would compile for an hour, and then fail.
    binary = "--only-binary=numpy,scipy,h5py"
    run(folder / "bin/pip", "install", "--quiet", binary, *requirements, cwd=cwd or folder, path=path)


def install_with_conda(clone: Path, folder: Path) -> list[object]:
    """Returns what runs a command on two processes in the new environment."""
    tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    if tool is None:
        raise CheckFailed("there is no conda, mamba or micromamba")
    run(tool, "env", "create", "--yes", "--prefix", folder, "--file", "environment.yml", cwd=clone)
    run(tool, "run", "--prefix", folder, "pip", "install", ".", cwd=clone)
    return [tool, "run", "--prefix", folder, "mpiexec", "-n", 2]


@cache
def built(python: str, folder: Path) -> dict[str, str]:
    """The source archive, and the wheel that is built from it."""
    install(python, ["build"], folder)
    run("git", "clone", "--quiet", ROOT, "source", cwd=folder)
    run(folder / "bin/python", "-m", "build", "-o", "dist", "source", cwd=folder)
    (wheel,), (sdist,) = (folder.glob(f"dist/*{suffix}") for suffix in (".whl", ".tar.gz"))
    return {"wheel": str(wheel), "sdist": str(sdist)}


@cache
def manylinux_wheel(work: Path) -> str:
    return run(ROOT / "scripts/build-wheel", work / "manylinux", cwd=work).strip()


def exercise(folder: Path, matrix: str, nullity: int, launcher: Sequence[object] = ()) -> str:
    """Each command exits with 0 only if its answer is certified."""

    def distnull(*words: str) -> str:
        return run(*launcher, folder / "bin/distnull", *words, cwd=folder)

    report = json.loads(distnull("solve", matrix, "-o", "V.npy", "--json"))
    distnull("solve", matrix, "--basis", "sparse", "-o", "Z.npz")
    rank = int(distnull("rank", matrix))
    run(folder / "bin/python", "-c", RIGHT_SIDES, matrix, cwd=folder)
    distnull("lstsq", matrix, "B.npy", "-o", "X.npy")
    seen = json.loads(run(folder / "bin/python", "-c", INSPECT, matrix, cwd=folder))
    checks = {
        "the package was imported from elsewhere": Path(seen["home"])
        .resolve()
        .is_relative_to(folder.resolve()),
        f"the rank is {rank}": rank == seen["columns"] - nullity,
        "a basis has the wrong size": seen["shapes"] == [[seen["columns"], nullity]] * 2,
        "a basis is not null": seen["residual"] < 1e-9,
        "the dense basis is not orthonormal": seen["orthogonality"] < 1e-12,
        "the sparse basis does not hold the identity": seen["unit_rows"] == nullity,
        "lstsq did not minimize the residual": seen["gradient"] < 1e-8,
        "lstsq did not minimize the norm": seen["null_part"] < 1e-8,
        f"the solve ran on {report['ranks']} processes": report["ranks"] == (2 if launcher else 1),
    }
    if faults := [fault for fault, holds in checks.items() if not holds]:
        raise CheckFailed(f"{'; '.join(faults)}: {seen}")
    return f"rank {rank} with Python {seen['python']}, NumPy {seen['numpy']} and SciPy {seen['scipy']}"


if __name__ == "__main__":
    try:
        sys.exit(main())
    except CheckFailed as error:
        sys.exit(f"check_install: {error}")
