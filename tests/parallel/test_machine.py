"""The limits on cores and memory that a rank finds."""

import json

import pytest
from support import run_python

from distnull.parallel import machine
from distnull.parallel.comm import Communicator

LIMITED = """
import resource, sys
resource.setrlimit(resource.{}, (2**30, 2**30))
from distnull.cli.main import main
sys.exit(main())
"""
THREADS_AT_IMPORT_AND_IN_A_SOLVE = """
import sys
from distnull.parallel import machine
machine.limit_blas_threads()
assert "numpy" not in sys.modules
import distnull, distnull.gallery, threadpoolctl
def threads():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")
seen = [threads()]
matrix = distnull.gallery.planted(160, 40, 5)
distnull.null_space(matrix, method="lanczos", threads=2, callback=lambda _: seen.append(threads()))
print([seen[0], max(seen)])
"""


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node of 64 cores, whose cgroups the test writes."""
    monkeypatch.setattr(machine, "_cores", lambda: frozenset(range(64)))
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine.os, "environ", {})

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "50000"}


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"membership": "0::/a/b", "a/cpu.max": "350000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            {
                "membership": "3:cpu,cpuacct:/a/b",
                **version_1("cpu/a", "250000"),
                **version_1("cpu/a/b", "-1"),
            },
            5,
        ),
        # A container sees its own group as the root, under the host's name for it.
        ({"membership": "3:cpu:/docker/abc", **version_1("cpu", "20000")}, 1),
        ({"membership": "3:cpu:/", **version_1("cpu", "-1")}, 64),
    ],
)
def test_cpu_quota_of_either_cgroup_version(node, files, threads):
    node(files)
    assert machine.share(Communicator()).threads == threads


@pytest.mark.collective
@pytest.mark.parametrize(
    ("variables", "megabytes", "source"),
    [
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "600"}, 600, "Slurm's --mem"),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "120"}, 480, "Slurm's --mem-per-cpu"),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "0"}, 900, "the cgroup"),
        ({"SLURM_MEM_PER_NODE": "600"}, 900, "the cgroup"),
    ],
)
def test_the_least_memory_limit_is_divided_among_a_nodes_ranks(comm, node, variables, megabytes, source):
    node({"membership": "4:memory:/job", "memory/job/memory.limit_in_bytes": str(900 * 2**20)})
    machine.os.environ.update(variables)
    share = machine.share(comm)
    assert (share.memory, share.memory_source) == (megabytes * 2**20 // comm.size, source)


@pytest.mark.parametrize(("limit", "flag"), [("RLIMIT_AS", "ulimit -v"), ("RLIMIT_DATA", "ulimit -d")])
def test_a_basis_beyond_the_address_space_is_refused_before_it_is_made(limit, flag):
    command = ("-c", LIMITED.format(limit), "solve", "--method", "filter")
    done = run_python(*command, "gallery:planted-4000-16000-12000")
    assert done.returncode == 2 and f"{flag} allows" in done.stderr, done.stderr


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, "64"),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "16"}, "4"),
        ({"PMIX_RANK": "0"}, "1"),
        ({"OMP_NUM_THREADS": "3"}, "3"),
        ({"OPENBLAS_NUM_THREADS": "7"}, "7"),
    ],
)
def test_blas_gets_a_ranks_part_of_the_cores(node, variables, threads):
    machine.os.environ.update(variables)
    machine.limit_blas_threads()
    assert machine.os.environ["OPENBLAS_NUM_THREADS"] == threads


def test_blas_starts_limited_and_a_solve_raises_the_limit(monkeypatch, all_cores):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    done = run_python("-c", THREADS_AT_IMPORT_AND_IN_A_SOLVE, env={"PALS_RANKID": "0"})
    assert json.loads(done.stdout) == [1, 2], done.stderr
