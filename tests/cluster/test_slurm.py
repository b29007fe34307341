"""The scripts of slurm/, submitted to a real Slurm of one node."""

import doctest
import json
import re
import shlex
import sys

import pytest
import scipy.io
from slurm_cluster import one_node, srun_mpi
from slurm_user import SLURM, SPEC, WAITING_DISTNULL, User
from support import ROOT

from distnull import gallery

pytestmark = [pytest.mark.xdist_group("one_node"), pytest.mark.mostly_waits]

# Types a command into the shell of an interactive job, as a person at a terminal would.
AT_A_TERMINAL = """
import os, pty, sys
pid, terminal = pty.fork()
if not pid:
    os.execvp("srun", ["srun", *sys.argv[2:], "--pty", "bash", "--norc"])
os.write(terminal, sys.argv[1].encode() + b"; exit\\n")
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
"""


@pytest.fixture(scope="module")
def cluster():
    with one_node() as running:
        yield running


@pytest.fixture
def user(cluster, tmp_path):
    yield User(cluster, tmp_path, ranks=2)
    cluster.cancel_all()


def test_job_near_its_time_limit_is_signalled_requeues_and_finishes(user):
    job = user.submit_waiting_solve()
    # Brings the limit within the script's --signal time, so that Slurm itself sends the warning.
    user.run("scontrol", "update", f"JobId={job}", "TimeLimit=3")
    user.wait_for(job, "requeue 1 of")
    user.cluster.wait_until(lambda: user.cluster.job(job)["JobState"] != "COMPLETING")
    user.run("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    user.expect_end(job, JobState="COMPLETED", Restarts="1")

    report = user.report()
    assert (report["status"], report["resumed"], report["ranks"]) == ("certified", True, 2)
    assert "waiting for a signal" in user.log(job), "the second run overwrote the log"
    user.expect_basis()


def test_cancelled_job_saves_and_stays_cancelled(user):
    job = user.submit_waiting_solve()
    user.run("scancel", job)
    user.expect_end(job, JobState="CANCELLED", Restarts="0")
    assert user.report()["status"] == "stopped"
    assert "requeue" not in user.log(job)


def test_job_that_never_advances_gives_up(user):
    user.configure("max_requeues=1")
    job = user.submit("solve.sbatch", "my run", SPEC, "--method", "filter", "--max-time", "1e-6")
    user.expect_end(job, JobState="FAILED", ExitCode="75:0", Restarts="1")
    assert "unfinished after 1 requeues" in user.log(job)


def test_each_task_of_an_array_has_its_own_folder_and_requeues_alone(user):
    user.use_distnull("-c", WAITING_DISTNULL)
    spec = "gallery:planted-1600-400-%a"
    job = user.submit(
        "solve.sbatch", "my run", spec, "--method=filter", sbatch=["--array=20,30", "--ntasks=1"]
    )
    for index in (20, 30):
        user.wait_for(f"{job}_{index}", "waiting for a signal")
    # The last task is the one that bears the array's own number.
    user.run("scancel", "--signal=USR1", f"{job}_30")
    user.cluster.wait_until((user.folder / "my run/30/basis.npy").exists)
    assert [user.cluster.job(f"{job}_20")[name] for name in ("JobState", "Restarts")] == ["RUNNING", "0"]
    user.run("scancel", f"{job}_20")
    user.expect_end(f"{job}_30", JobState="COMPLETED", Restarts="1")
    user.expect_basis(spec.replace("%a", "30"), "my run/30")


def test_the_report_is_whole_whatever_else_is_printed(user):
    user.configure("export PETSC_OPTIONS=-log_view")
    job = user.submit("solve.sbatch", "my run", SPEC, "--method", "lanczos")
    user.expect_end(job, JobState="COMPLETED")
    assert "PETSc Performance Summary" in user.log(job)
    user.expect_basis()


@pytest.mark.parametrize("shell_has_mpi", [False, True])
def test_commands_in_an_interactive_job_see_the_ranks_that_they_have(user, shell_has_mpi):
    info, mpi = shlex.join([sys.executable, "-m", "distnull", "info", "--json"]), f"--mpi={srun_mpi()}"
    typed = f"{info} >alone.json; srun --overlap {mpi} {info} >step.json </dev/null"
    options = ["--partition=work", "--ntasks=2", mpi if shell_has_mpi else "--mpi=none"]
    user.run(sys.executable, "-c", AT_A_TERMINAL, typed, *options)
    ranks = [json.loads((user.folder / name).read_text())["ranks"] for name in ("alone.json", "step.json")]
    assert ranks == [1, 2]


def test_bad_input_is_not_requeued(user):
    job = user.submit("solve.sbatch", "my run", "absent.mtx")
    user.expect_end(job, JobState="FAILED", ExitCode="2:0", Restarts="0")
    assert "absent.mtx" in user.log(job)
    assert not list((user.folder / "my run").glob("report*"))


def test_gl7d14_job_says_where_to_get_the_file_and_solves_the_one_given(user):
    job = user.submit("gl7d14.sbatch")
    user.expect_end(job, ExitCode="2:0")
    assert "JGD_GL7d/GL7d14.tar.gz" in user.log(job)

    scipy.io.mmwrite(str(user.folder / "small.mtx"), gallery.generate(SPEC))
    user.expect_end(user.submit("gl7d14.sbatch", "small.mtx", "--seed", "7"), JobState="COMPLETED")
    report = user.report("GL7d14-null")
    assert (report["nullity"], report["seed"]) == (20, 7)


def test_a_weak_study(user):
    user.run(SLURM / "weak", "100% study", "--matrix", "gallery:planted-{1600p}-{400p}-20", "--ranks", "2")
    user.cluster.wait_until(user.cluster.is_idle)
    report = json.loads((user.folder / "100% study" / "ranks-2-run-1.json").read_text())
    assert [report[name] for name in ("status", "method", "ranks")] == ["certified", "lanczos", 2]
    assert report["shape"][1] == 800
    assert "certified" in (user.folder / "100% study" / "ranks-2-run-1.log").read_text()


def test_the_how_to_page_on_scaling_studies(user):
    for name in ("slurm", "scripts"):
        (user.folder / name).symlink_to(ROOT / name)
    page = (ROOT / "docs/howto/scaling-study.md").read_text(encoding="utf-8")
    typed = re.findall(r"^\$ (.*?)\n(.*?)(?=^\$ |^```)", page, re.DOTALL | re.MULTILINE)
    assert len(typed) == 3
    for command, shown in typed:
        printed = user.run("bash", "-c", command.replace("python ", f"{shlex.quote(sys.executable)} "))
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(shown, printed, flags), printed
        user.cluster.wait_until(user.cluster.is_idle)
    assert "Left out" not in (user.folder / "my-study/scaling.md").read_text()
