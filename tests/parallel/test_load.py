"""The BLAS leaves the cores that other programs use, by a made-up /proc."""

import os

import pytest
from threadpoolctl import threadpool_info

from distnull.parallel import load


@pytest.fixture
def running(tmp_path, monkeypatch):
    """Sets how many threads are running on a machine of four cores: in all, and in this process."""
    monkeypatch.setattr(load, "_PROC", tmp_path)
    monkeypatch.setattr(load, "_SECONDS_BETWEEN_LOOKS", -1)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)

    def set_running(total, own):
        (tmp_path / "loadavg").write_text(f"0.5 0.5 0.5 {total}/200 999\n")
        for thread in range(4):
            (folder := tmp_path / "self" / "task" / str(thread)).mkdir(parents=True, exist_ok=True)
            (folder / "stat").write_text(f"7 (a) R b) {'R' if thread < own else 'S'} 1 1")

    return set_running


@pytest.mark.parametrize(("total", "own", "idle"), [(1, 1, 4), (4, 4, 4), (2, 1, 3), (6, 4, 2), (30, 1, 0)])
def test_only_other_processes_count(running, total, own, idle):
    running(total, own)
    assert load.idle_cores(4) == idle


def test_a_system_that_does_not_tell_is_taken_for_idle(running):
    assert load.idle_cores(3) == 3


def test_the_blas_follows_the_load_and_is_given_back(running):
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before, seen = limits(), []
    running(1, 1)
    with load.blas_on_idle_cores(2) as follow:
        for total in 1, 9, 3, 4:
            running(total, 1)
            follow()
            seen += limits()
    running(9, 1)
    follow()
    assert seen == [2, 1, 2, 1] and limits() == before
