"""Rank 0 borrows the cores of the ranks that wait for it, and gives them back."""

import os
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import threadpoolctl
from truth import prepared

from distnull.methods.root_solver import RootSolver
from distnull.parallel import lending, machine, worker
from distnull.parallel.blas_threads import blas_threads
from distnull.parallel.lending import lent_cores
from distnull.problem.monitor import Halt

pytestmark = [
    pytest.mark.collective,
    pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to bind threads to cores"),
]


def cores_and_threads():
    cores = os.sched_getaffinity(0)
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return cores, max(pool["num_threads"] for pool in pools)


def test_no_more_is_lent_than_the_node_has(comm, monkeypatch):
    monkeypatch.setattr(machine, "_cpu_quota", lambda: 64)
    monkeypatch.setattr(machine, "_cores", lambda: frozenset({2 * comm.rank, 2 * comm.rank + 1}))
    assert [machine.share(comm, count).root_threads for count in (1, 2)] == [comm.size, 2 * comm.size]
    monkeypatch.setattr(machine, "_cores", lambda: frozenset({0}))
    assert [machine.share(comm, count).root_threads for count in (1, 2)] == [1, 2]


@pytest.mark.parametrize("is_openmp", [False, True])
def test_a_bound_rank_works_on_the_lent_cores_and_returns_to_its_own(comm, monkeypatch, is_openmp):
    monkeypatch.setattr(lending, "blas_places_its_threads", lambda: is_openmp)
    cores = os.sched_getaffinity(0)
    own, threads = {min(cores)}, min(2, len(cores))
    share = replace(machine.share(comm, 1), root_threads=2, root_cores=frozenset(cores))
    os.sched_setaffinity(0, own)
    try:
        with blas_threads(1):
            with lent_cores(comm, share, follows_load=False) as count:
                seen = worker.Worker(cores_and_threads).result()
            after = cores_and_threads()
    finally:
        os.sched_setaffinity(0, cores)
    assert (count, seen[0]) == ((1, own) if comm.rank or is_openmp else (threads, cores))
    assert after == (own, 1)


def test_a_stopped_run_gives_all_back_though_its_work_goes_on(comm, monkeypatch):
    class Solver(RootSolver):
        _solve_whole = None

    def work(threads):
        started.set()
        may_end.wait(60)

    monkeypatch.setattr("distnull.problem.monitor._POLL_SECONDS", 0.01)
    started, may_end = threading.Event(), threading.Event()
    run = prepared(np.eye(2), comm, threads=1, callback=lambda progress: started.is_set())
    solver = Solver(run.problem, run.search)
    solver._share = replace(run.search.share, root_threads=2)
    with threadpoolctl.threadpool_limits(1):
        before = cores_and_threads()
        try:
            with pytest.raises(Halt):
                solver._on_node(work, np.inf)
            meanwhile = cores_and_threads()
        finally:
            may_end.set()
            worker._wait_for_all()
        assert before == meanwhile == cores_and_threads()


def test_ranks_sleep_while_they_wait_for_a_vote(comm, monkeypatch):
    naps, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: (naps.append(seconds), sleep(seconds)))
    comm.largest(0)
    with comm.sleeping():
        sleep(0 if comm.rank else 0.3)
        assert comm.largest(comm.rank, -comm.rank) == [comm.size - 1, 0]
    assert comm.sum(len(naps)) >= comm.size - 1
    naps.clear()
    assert comm.any(comm.rank == 0) and not naps
