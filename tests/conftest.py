"""Tests marked ``collective`` run in one plain process, and again on every rank (see test_ranks.py)."""

import os
import tempfile
from contextlib import ExitStack, nullcontext
from pathlib import Path

import cores
import pytest
from hypothesis import settings

from distnull.linalg.petsc_types import PetscTypes
from distnull.parallel.comm import Communicator

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run side by side, so a solve takes one thread, unless it is given `threads` or has `all_cores`.
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# These take minutes, so they must not be the last to start.
LONGEST_FILES = ("test_ranks.py", "test_slurm.py")


def pytest_xdist_auto_num_workers():
    """The extra worker is for the tests that mostly wait."""
    return cores.TESTS_AT_ONCE + 1 if cores.can_be_divided() else 0


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        places = {name: place for place, name in enumerate(LONGEST_FILES)}
        items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Outermost, so that the wait for cores does not count toward the test's timeout."""
    worker = getattr(item.config, "workerinput", None)
    with ExitStack() as stack:
        if worker and cores.can_be_divided() and not item.get_closest_marker("mostly_waits"):
            common_folder = Path(item.config.option.basetemp).parent
            stack.enter_context(cores.reserved(common_folder, int(worker["workerid"].removeprefix("gw"))))
        yield


@pytest.fixture(scope="session", autouse=True)
def own_mpi_session_folder():
    """A launch of Open MPI can fail if another one removes their common folder at that moment."""
    # Not pytest's folder, whose path may be too long for a socket.
    with (
        tempfile.TemporaryDirectory(prefix="mpi-", ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name in ("OMPI_MCA_orte_tmpdir_base", "PRTE_MCA_prte_tmpdir_base"):
            patch.setenv(name, folder)
        yield


@pytest.fixture
def all_cores(monkeypatch):
    """Solves, and the processes that the test starts, choose their threads as they do for a user."""
    monkeypatch.delenv("OMP_NUM_THREADS")
    with cores.confined_to(cores.CORES) if cores.CORES else nullcontext():
        yield


@pytest.fixture(autouse=True)
def default_petsc_build(monkeypatch):
    """This process writes ``.petsc`` with 32-bit indices and real scalars, whatever PETSc is installed."""
    monkeypatch.setattr("distnull.io.formats.petsc.petsc_types", PetscTypes)


@pytest.fixture(scope="session")
def world():
    """The mpi4py communicator of the ranks that run this test, or None in a plain process."""
    if not os.environ.get("DISTNULL_TEST_MPI"):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def comm(world):
    if world is None:
        yield Communicator()
        return
    from distnull.parallel.mpi import MpiCommunicator

    communicator = MpiCommunicator(world)
    yield communicator
    communicator.close()


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on every rank."""
    return comm.broadcast(tmp_path)
