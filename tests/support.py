"""What several test files need: the reference data, and ways to start ranks."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import forked
import pytest

ROOT = Path(__file__).parent.parent
DATA = os.environ.get("DISTNULL_DATA")
MPIEXEC = shutil.which("mpiexec")
HAVE_MPI = bool(MPIEXEC and find_spec("mpi4py") and find_spec("petsc4py"))

MPI_ENVIRONMENT = {
    # Open MPI 4 and 5 need leave to run as root and to start more ranks than there are cores.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Ranks stay on the cores that their test was given, and take turns on them.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Saves each launch the search for a fast network.
    "OMPI_MCA_pml": "ob1",
    # The ranks are on one machine, and Open MPI 5 can spend seconds on its network interfaces.
    "OMPI_MCA_btl": "self,vader",
}


def data_path(relative):
    if not DATA:
        pytest.skip("DISTNULL_DATA is unset")
    return Path(DATA) / relative


def expected_rows(folder):
    """One pytest parameter for each row of ``folder/expected.tsv``, with ``path`` and split ``options``."""
    if not DATA:
        return [pytest.param(None, marks=pytest.mark.skip(reason="DISTNULL_DATA is unset"))]
    with open(Path(DATA) / folder / "expected.tsv", encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        row.update({name: int(row[name]) for name in ("rows", "cols", "nullity")})
        row.update(path=Path(DATA) / folder / row["file"], options=shlex.split(row["options"]))
    return [pytest.param(row, id=row["file"]) for row in rows]


def python_command(*args, ranks=None):
    """The command that runs Python on ``ranks`` ranks, or as a plain process."""
    if ranks and not HAVE_MPI:
        pytest.skip("needs mpiexec, mpi4py and petsc4py")
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, args)]


def run_python(*args, ranks=None, timeout=120, env=None, cwd=None):
    process = subprocess.Popen(
        python_command(*args, ranks=ranks),
        env={**os.environ, **MPI_ENVIRONMENT, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        # SIGKILL would orphan the ranks; a terminated launcher takes them along.
        process.terminate()
        try:
            stdout, stderr = process.communicate(timeout=15)
        finally:
            process.kill()
        pytest.fail(f"no end after {timeout} s\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_cli(*args, ranks=None, timeout=120, env=None, cwd=None):
    """A plain command is forked with its modules loaded. To test how it starts, use ``run_python``."""
    if ranks or env:
        return run_python("-m", "distnull", *args, ranks=ranks, timeout=timeout, env=env, cwd=cwd)
    done = forked.run(list(map(str, args)), {**os.environ, **MPI_ENVIRONMENT}, timeout, cwd)
    if done.returncode is None:
        pytest.fail(f"no end after {timeout} s\n{done.stdout}\n{done.stderr}")
    return done


def report_of(*args, exit_code=0, **keywords):
    """The JSON report of a command that must end with ``exit_code``."""
    done = run_cli(*args, "--json", **keywords)
    assert done.returncode == exit_code, done.stdout + done.stderr
    return json.loads(done.stdout)
