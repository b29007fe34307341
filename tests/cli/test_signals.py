"""Runs that are signalled or killed, and then continued by the same command."""

import json
import os
import random
import signal
import subprocess
import time

import pytest
from stored import saved_vectors
from support import MPI_ENVIRONMENT, python_command, report_of

NULLITY = 700
# Each pause saves and then waits a little, so that the signal finds the run at work on any machine.
SLOWED = """
import os, sys, time
from distnull.methods import filtering
from distnull.problem import monitor
from distnull.cli.main import main
filtering._BATCH, pause = 32, monitor.Monitor.pause
def slow_pause(self):
    pause(self)
    if self.comm.rank == self.comm.size - 1 and self.count_found() >= int(os.environ["ANNOUNCE_AT"]):
        print(os.getpid(), flush=True)
        time.sleep(float(os.environ["PAUSE"]))
monitor.Monitor.pause = slow_pause
sys.exit(main())
"""


def arguments(folder, method):
    return (
        "solve",
        f"gallery:planted-4000-1500-{NULLITY}",
        "--method",
        method,
        "--checkpoint",
        folder,
        "--quiet",
    )


def signalled(number, command, found, delay, pause, ranks):
    """Send a signal to the last rank, ``delay`` seconds after ``found`` vectors were found."""
    environment = {**os.environ, **MPI_ENVIRONMENT, "ANNOUNCE_AT": str(found), "PAUSE": str(pause)}
    command = python_command("-c", SLOWED, *command, "--json", ranks=ranks)
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            victim = int(process.stdout.readline())
            time.sleep(delay)
            os.kill(victim, number)
            return process.communicate(timeout=60)[0], process.returncode
        finally:
            process.terminate()


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 2), (signal.SIGINT, None)]
)
def test_a_signal_stops_the_run_after_a_checkpoint(tmp_path, number, ranks):
    output, code = signalled(number, arguments(tmp_path, "filter"), 200, 0, 0.5, ranks)
    stopped = json.loads(output[output.index("{") :].splitlines()[0])
    assert (code, stopped["status"]) == (75, "stopped") and 200 <= saved_vectors(tmp_path) < NULLITY
    report = report_of(*arguments(tmp_path, "filter"), ranks=None if ranks else 3)
    assert (report["status"], report["nullity"], report["resumed"]) == ("certified", NULLITY, True)


@pytest.mark.parametrize(("method", "ranks"), [("filter", None), ("lanczos", None), ("filter", 2)])
def test_kills_at_random_times_lose_only_the_last_step(tmp_path, method, ranks):
    command, times, saved = (*arguments(tmp_path, method), "--checkpoint-every", 0), random.Random(method), 0
    for _ in range(3):
        _, code = signalled(signal.SIGKILL, command, saved + 100, times.uniform(0, 0.06), 0.01, ranks)
        assert code != 0 and saved + 100 <= saved_vectors(tmp_path)
        saved = saved_vectors(tmp_path)
    report = report_of(*command[:-2], ranks=ranks)
    assert (report["status"], report["nullity"], report["resumed"]) == ("certified", NULLITY, True)
    assert report["matvecs"] < 1.5 * report_of(*arguments(tmp_path / "fresh", method))["matvecs"]
