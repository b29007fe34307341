"""Runs the collective tests on several ranks."""

import pytest
from support import ROOT, run_python


@pytest.mark.timeout(920)
@pytest.mark.parametrize("ranks", [3, 2])
def test_collective_tests_pass_on_every_rank(ranks):
    arguments = [
        "-m",
        "pytest",
        "-xq",
        "--color=no",
        "-p",
        "no:cacheprovider",
        "-m",
        "collective",
        ROOT / "tests",
    ]
    # With -m mpi4py, a rank whose test fails aborts the others.
    done = run_python("-m", "mpi4py", *arguments, ranks=ranks, timeout=900, env={"DISTNULL_TEST_MPI": "1"})
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
