"""The job scripts on a Slurm of three hosts, with TCP between the ranks."""

import hosts
import pytest
from hosts import NODES, long_test
from slurm_cluster import three_nodes
from slurm_user import SPEC, User
from stored import saved_vectors

pytestmark = pytest.mark.xdist_group("three_nodes")

SLOW_ON_THREE_RANKS = """
import os, sys, time
from distnull.cli.main import main
from distnull.problem.monitor import Monitor

pause, counts = Monitor.pause, []

def slow_pause(monitor):
    counts.append(monitor.count_found())
    if len(counts) == 1:
        print(f"starts with {counts[0]} vectors", file=sys.stderr, flush=True)
    time.sleep(0.2 if counts[-1] >= 20 and os.environ["SLURM_NTASKS"] == "3" else 0)
    pause(monitor)

Monitor.pause = slow_pause
sys.exit(main())
"""


@pytest.fixture(scope="module")
def cluster():
    with three_nodes() as running:
        yield running


@pytest.fixture
def user(cluster, tmp_path):
    yield User(cluster, tmp_path, ranks=3)
    cluster.cancel_all()


def test_the_hosts_have_their_own_names_and_no_route_out(user):
    assert sorted(user.run("srun", "--partition=work", "--nodes=3", "uname", "-n").split()) == list(NODES)
    routes = user.run("srun", "--partition=work", "--nodes=3", "ip", "route") + "\n" + user.run("ip", "route")
    assert {line.split()[0] for line in routes.splitlines()} == {"10.77.0.0/24"}


def test_a_solve(user):
    nodes = [user.cluster.network.hosts[name] for name in NODES]
    before = sum(node.bytes_sent() for node in nodes)
    user.expect_end(user.submit("solve.sbatch", "my run", SPEC, "--method", "lanczos"), JobState="COMPLETED")
    user.expect_basis()
    report = user.report()
    assert report["ranks"] == 3
    assert sum(node.bytes_sent() for node in nodes) - before > report["counts"]["bytes"] > 10**6


@long_test
def test_a_requeue(user):
    job = user.submit_waiting_solve()
    user.run("scancel", "--signal=USR1", job)
    user.expect_end(job, JobState="COMPLETED", Restarts="1")
    user.expect_basis()
    assert user.report()["resumed"]


def test_a_checkpoint_folder_that_one_host_cannot_see(user):
    folder, blind = user.folder / "my run", user.cluster.network.hosts["node2"]
    folder.mkdir()
    blind.run("mount", "-t", "tmpfs", "local", folder)
    job = user.submit("solve.sbatch", "my run", SPEC, "--method", "lanczos")
    user.expect_end(job, JobState="FAILED", ExitCode="2:0", Restarts="0")
    (complaint,) = (line for line in user.log(job).splitlines() if line.startswith("distnull: "))
    assert "ranks on node2 cannot" in complaint and "all hosts share" in complaint


@long_test
def test_a_host_killed_in_mid_run(tmp_path):
    spec = "gallery:planted-1600-400-100"
    solve = ("solve.sbatch", "my run", spec, "--method=lanczos", "--block-size=8", "--checkpoint-every=0")
    # A cluster of its own, since it does not get the host back.
    with three_nodes() as cluster:
        user = User(cluster, tmp_path, ranks=3)
        user.use_distnull("-c", SLOW_ON_THREE_RANKS)
        job, folder = user.submit(*solve, sbatch=["--no-requeue"]), user.folder / "my run" / "checkpoint"
        cluster.wait_until(lambda: saved_vectors(folder) >= 20)
        before = saved_vectors(folder)
        cluster.network.kill("node2")
        user.expect_end(job, JobState="NODE_FAIL")
        saved = saved_vectors(folder)
        assert before <= saved < 100

        rerun = user.submit(*solve[:-1], sbatch=["--ntasks=2"])
        user.expect_end(rerun, JobState="COMPLETED")
        user.expect_basis(spec)
        assert user.report()["ranks"] == 2 and f"starts with {saved} vectors" in user.log(rerun)


def test_where_namespaces_are_refused_the_reason_is_given(tmp_path, monkeypatch):
    hosts.require("setpriv", "unshare", "nsenter", "ip")
    monkeypatch.setattr(hosts, "_UNSHARE", ["setpriv", "--bounding-set=-sys_admin", *hosts._UNSHARE])
    with pytest.raises(pytest.skip.Exception, match="not allowed here: .*not permitted"):
        hosts.private_network(tmp_path).__enter__()
