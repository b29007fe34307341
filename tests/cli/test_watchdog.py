"""Progress, signals and the time limit while the main thread is inside a call that keeps the GIL."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest
from support import MPI_ENVIRONMENT, python_command, run_python

from distnull.result import report_fields

SMALL = "gallery:planted-90-40-4"
# A sleep that keeps the GIL and that no signal ends, like a factorization in PETSc. The watchdog's orders
# are put off until then, and the solver knows no time limit, so that the machine's speed does not matter.
STUCK = """
import ctypes, os, sys
from distnull.cli import watchdog
from distnull.cli.main import main
from distnull.problem.monitor import Monitor
import {module} as home
watchdog.GRACE, original, orders = {grace}, home.{name}, []
def put_off(order):
    return lambda *arguments: orders.append(lambda: order(*arguments))
watchdog.Watchdog.hold = put_off(watchdog.Watchdog.hold)
watchdog.Watchdog.release = put_off(watchdog.Watchdog.release)
Monitor._is_late = lambda self, now: False
def stuck(*arguments, **keywords):
    if {place!r} == "write" and not any(name.startswith(".partial") for name in os.listdir()):
        return original(*arguments, **keywords)
    home.{name} = original
    orders[-1]()
    os.write(2, b"stuck %d\\n" % os.getpid())
    libc = ctypes.PyDLL(None)
    libc.pthread_sigmask({block}, b"\\xff" * 128, None)
    libc.usleep({microseconds})
    return original(*arguments, **keywords)
home.{name} = stuck
sys.exit(main())
"""
PLACES = {
    "read": ("distnull.cli.commands", "load"),
    "prepare": ("distnull.cli.commands", "solve_for_any_basis"),
    "write": ("distnull.io.atomic", "_sync"),
    "checkpoint": ("distnull.io.checkpoint", "Checkpoint.save"),
}


def stuck_in(place, seconds=100, grace=0.3):
    module, name = PLACES[place]
    sleep = {"microseconds": int(1e6 * seconds), "block": int(signal.SIG_BLOCK)}
    return "-c", STUCK.format(place=place, module=module, name=name, grace=grace, **sleep)


@contextmanager
def running(*arguments, cwd, ranks=None):
    """Yields the command's process, and the ids of its processes once they are all stuck."""
    with subprocess.Popen(
        python_command(*arguments, ranks=ranks),
        env={**os.environ, **MPI_ENVIRONMENT},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            stuck = (int(line.split()[1]) for line in process.stderr if line.startswith("stuck"))
            yield process, [next(stuck) for _ in range(ranks or 1)]
        finally:
            process.terminate()


def test_progress_goes_on_and_the_time_limit_ends_the_run(tmp_path):
    name = tmp_path / "100%s.mtx"
    done = run_python(*stuck_in("read", grace=2.3), "solve", name, "--max-time", 0.01, timeout=60)
    assert done.returncode == 3 and "unconverged: the time limit was reached in the read phase" in done.stdout
    assert len(re.findall(rf"\[ *\d+\.\d s\] read: {re.escape(str(name))}\n", done.stderr)) >= 1


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_run_that_is_ended_still_gives_one_whole_report(tmp_path, ranks):
    flags = "--max-time", 0.01, "--json", "--report", "report.json", "-o", "V.npy"
    done = run_python(*stuck_in("prepare"), "solve", SMALL, *flags, ranks=ranks, cwd=tmp_path, timeout=60)
    report = json.loads((tmp_path / "report.json").read_text())
    assert done.returncode == 3 and json.loads(done.stdout) == report
    assert list(report) == report_fields() and report["shape"] == [90, 40]
    assert (report["status"], report["nullity"], report["rank"]) == ("unconverged", None, None)
    assert report["seconds"]["solve"] > 0 and os.listdir(tmp_path) == ["report.json"]


def test_an_ended_rank_command_prints_no_number():
    done = run_python(*stuck_in("prepare"), "rank", SMALL, "--max-time", 0.1, timeout=60)
    assert (done.returncode, done.stdout) == (3, "") and "distnull: unconverged" in done.stderr


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 2), (signal.SIGINT, None)])
def test_a_signal_stops_a_run_that_cannot_reach_its_checkpoint(tmp_path, number, ranks):
    arguments = *stuck_in("prepare"), "solve", SMALL, "--checkpoint", "saved", "--json"
    with running(*arguments, cwd=tmp_path, ranks=ranks) as (process, stuck):
        for each in stuck:
            os.kill(each, number)
        assert process.wait(60) == 75 and json.loads(process.stdout.read())["status"] == "stopped"


@pytest.mark.parametrize(("place", "number"), [("prepare", signal.SIGUSR1), ("checkpoint", signal.SIGTERM)])
def test_a_warning_waits_for_the_checkpoint_and_a_save_is_not_cut(tmp_path, place, number):
    arguments = *stuck_in(place, seconds=0.5, grace=0.1), "solve", SMALL, "--checkpoint", "saved", "--json"
    with running(*arguments, "--method", "filter", cwd=tmp_path) as (process, (stuck,)):
        os.kill(stuck, number)
        report = json.loads(process.communicate(timeout=60)[0])
    assert report["nullity"] is not None and (tmp_path / "saved" / "checkpoint.json").exists()


def test_a_second_interrupt_means_now(tmp_path):
    arguments = *stuck_in("prepare", grace=100), "solve", SMALL, "--checkpoint", "saved"
    with running(*arguments, cwd=tmp_path) as (process, _):
        while process.poll() is None:
            process.send_signal(signal.SIGINT)
            time.sleep(0.1)
        assert process.returncode == -signal.SIGINT


@pytest.mark.parametrize(("flags", "code"), [((), -signal.SIGTERM), (("--checkpoint", "../saved"), 75)])
def test_a_signal_during_a_write_keeps_the_older_file_and_leaves_no_other(tmp_path, flags, code):
    folder = tmp_path / "out"
    folder.mkdir()
    np.save(folder / "V.npy", [1, 2, 3])
    with running(*stuck_in("write"), "solve", SMALL, "-o", "V.npy", *flags, cwd=folder) as (process, _):
        assert len(os.listdir(folder)) == 2
        process.terminate()
        assert process.wait(60) == code
    assert os.listdir(folder) == ["V.npy"] and list(np.load(folder / "V.npy")) == [1, 2, 3]


def test_the_time_limit_does_not_discard_an_answer_that_is_being_written(tmp_path):
    arguments = *stuck_in("write", seconds=0.5, grace=0), "solve", SMALL, "-o", "V.npy", "--max-time", 0.01
    done = run_python(*arguments, cwd=tmp_path, timeout=60)
    assert done.returncode == 0 and "stuck" in done.stderr and np.load(tmp_path / "V.npy").shape == (40, 4)


@pytest.mark.parametrize("ranks", [None, 2])
def test_work_that_one_rank_has_abandoned_holds_up_no_rank(ranks):
    code = """
import sys, time
import distnull.api.solve as home
from distnull.cli.main import main
def endless(facts, attempt):
    facts.options.callback = lambda progress: True
    facts.search.monitor.wait_for(lambda: time.sleep(0 if facts.search.comm.rank else 1000))
home.take_routes = endless
sys.exit(main())
"""
    done = run_python("-c", code, "solve", SMALL, "--json", ranks=ranks, timeout=60)
    assert done.returncode == 3 and "a stop was requested" in json.loads(done.stdout)["message"]
