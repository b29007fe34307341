"""A solve leaves the user's process as it found it: its BLAS limits, signal handlers, forks and exit."""

import ctypes
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import HAVE_MPI, run_python
from threadpoolctl import threadpool_info, threadpool_limits

import distnull
from distnull.linalg import cholmod
from distnull.parallel import blas_threads as limits
from distnull.parallel.blas_threads import blas_threads
from distnull.parallel.signal_handlers import sheltered_from_metis
from distnull.parallel.worker import Worker, has_abandoned_work

# A second interrupt comes while Python waits at exit.
INTERRUPTED = """
import os, signal, sys, threading, time
from distnull.parallel.worker import Worker, has_abandoned_work
def work():
    for _ in range(int(sys.argv[1])):
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(float(sys.argv[2]))
    print("ended")
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    Worker(work).result()
except KeyboardInterrupt:
    print("abandoned", has_abandoned_work())
"""
FORKED = """
import os, signal, threading, time
from distnull.parallel.worker import Worker, has_abandoned_work
from concurrent.futures import ThreadPoolExecutor
def work():
    time.sleep(0.2)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(0.1)
    with ThreadPoolExecutor(1) as pool:
        ended.append(pool.submit(int).result())
signal.signal(signal.SIGINT, signal.default_int_handler)
ended = []
Worker(work)
if not os.fork():
    os._exit(7 if ended and not has_abandoned_work() and Worker(lambda: True).result() else 1)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
STARTING_PETSC = """
import numpy, distnull
from mpi4py import MPI
def handlers():
    return [line for line in open("/proc/self/status") if line.startswith(("SigCgt", "SigIgn"))]
before = handlers()
assert distnull.null_space(numpy.ones((2, 3)), comm=MPI.COMM_SELF).nullity == 2
assert handlers() == before, (before, handlers())
"""


class MadeUpBlas:
    """Has a limit of 8, for the process or for each thread."""

    def __init__(self, per_thread):
        self.filepath, self._state = str(id(self)), threading.local() if per_thread else SimpleNamespace()

    def get_num_threads(self):
        return getattr(self._state, "count", 8)

    def set_num_threads(self, count):
        self._state.count = count


@pytest.fixture
def loaded(monkeypatch):
    """The libraries that a scan finds, and the scans so far."""
    found = SimpleNamespace(lib_controllers=[], scans=[])
    scan = SimpleNamespace(select=lambda user_api: found.scans.append(user_api) or found)
    monkeypatch.setattr(limits, "ThreadpoolController", lambda: scan)
    monkeypatch.setattr(limits, "_limits", limits._Limits())
    return found


def blas_limits():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def handler_and_flags(number):
    action = (ctypes.c_void_p * 32)()
    ctypes.CDLL(None).sigaction(number, None, action)
    # On Linux the flags are an int after a mask of 128 bytes. The C library adds SA_RESTORER by itself.
    return action[0], ctypes.c_uint.from_buffer(action, 136).value & ~0x04000000


def test_limits_nest_and_end_with_an_error(loaded):
    loaded.lib_controllers.append(blas := MadeUpBlas(per_thread=False))
    with pytest.raises(KeyboardInterrupt), blas_threads(2):
        for count in 1, 12:
            with blas_threads(count):
                assert blas.get_num_threads() == count
            assert blas.get_num_threads() == 2
        raise KeyboardInterrupt
    assert blas.get_num_threads() == 8
    blas.set_num_threads(5)
    with blas_threads(1):
        assert blas.get_num_threads() == 1
    assert blas.get_num_threads() == 5


@pytest.mark.parametrize("per_thread", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_threads_may_enter_and_leave_in_any_order(loaded, per_thread, seed):
    loaded.lib_controllers.append(blas := MadeUpBlas(per_thread))
    rng, asked = np.random.default_rng(seed), [[], [], []]
    with ExitStack() as stack:
        threads = [stack.enter_context(ThreadPoolExecutor(1)) for _ in asked]
        for index in rng.integers(3, size=60):
            if asked[index] and rng.random() < 0.75:
                threads[index].submit(asked[index].pop()[1].__exit__, None, None, None).result()
            else:
                count = int(rng.integers(1, 10))
                asked[index].append((count, blas_threads(count)))
                threads[index].submit(asked[index][-1][1].__enter__).result()
            least = min((own[-1][0] for own in asked if own), default=8)
            expected = [(own[-1][0] if own else 8) if per_thread else least for own in asked]
            assert [thread.submit(blas.get_num_threads).result() for thread in threads] == expected


def test_libraries_are_sought_only_when_there_may_be_a_new_one(loaded, monkeypatch):
    with blas_threads(3), blas_threads(2):
        assert len(loaded.scans) == 1
        loaded.lib_controllers.append(MadeUpBlas(per_thread=False))
        limits.notice_new_libraries()
        assert loaded.lib_controllers[0].get_num_threads() == 2
    loaded.lib_controllers.append(MadeUpBlas(per_thread=False))
    monkeypatch.setitem(sys.modules, "brings_a_blas", sys)
    with blas_threads(1):
        assert [blas.get_num_threads() for blas in loaded.lib_controllers] == [1, 1]
    assert [blas.get_num_threads() for blas in loaded.lib_controllers] == [8, 8]


def test_a_forked_child_drops_the_limits_of_other_threads(loaded):
    loaded.lib_controllers.append(blas := MadeUpBlas(per_thread=False))
    with ThreadPoolExecutor(1) as other, blas_threads(4):
        other.submit((theirs := blas_threads(1)).__enter__).result()
        limits._limits.forget_other_threads()
        assert blas.get_num_threads() == 4
        other.submit(theirs.__exit__, None, None, None).result()
    assert blas.get_num_threads() == 8


def test_overlapping_solves_give_the_real_limits_back():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    matrix, seen = np.ones((2, 3)), set()

    def solve(mine, other):
        def meet(progress):
            mine.set()
            assert other.wait(60)
            seen.update(blas_limits())

        return distnull.null_space(matrix, threads=1, callback=meet).nullity

    distnull.null_space(matrix)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = blas_limits()
        second = pool.submit(lambda: first_in.wait(60) and solve(second_in, first_out))
        assert solve(first_in, second_in) == 2
        first_out.set()
        assert second.result() == 2 and blas_limits() == before and seen <= {1}


@pytest.mark.parametrize("error", [MemoryError, SystemExit])
def test_a_worker_passes_on_any_error(error):
    released = threading.Event()

    def work():
        released.wait(60)
        raise error

    worker = Worker(work)
    assert not worker.wait(0.01) and has_abandoned_work()
    released.set()
    with pytest.raises(error):
        worker.result()


@pytest.mark.parametrize(
    ("interrupts", "seconds", "code", "output"),
    [(1, 0.2, 0, "abandoned True\nended\n"), (2, 100, 130, "abandoned True\n")],
)
def test_the_exit_waits_for_a_call_until_a_second_ctrl_c(interrupts, seconds, code, output):
    done = run_python("-c", INTERRUPTED, interrupts, seconds, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (code, output, "")


def test_a_fork_waits_for_a_call_even_after_ctrl_c():
    done = run_python("-c", FORKED, timeout=60)
    assert done.stdout == "7\n", done.stderr


@pytest.mark.skipif(not cholmod.is_available(), reason="needs the CHOLMOD library")
def test_metis_on_several_threads_changes_no_handler_and_no_order():
    line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (45, 45))
    mesh, numbers = sp.csr_array(sp.kronsum(line, line)), (signal.SIGABRT, signal.SIGTERM)
    before, alone = [*map(handler_and_flags, numbers)], cholmod.nested_dissection(mesh)
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(order, alone) for order in pool.map(cholmod.nested_dissection, [mesh] * 9))
    assert [*map(handler_and_flags, numbers)] == before


def test_metis_leaves_sigterm_to_its_handler():
    received = []
    before = signal.signal(signal.SIGTERM, lambda *given: received.append(1))
    try:
        with sheltered_from_metis():
            # As METIS does, behind Python's back.
            ctypes.CDLL(None).signal(signal.SIGTERM, ctypes.c_void_p(int(signal.SIG_IGN)))
            for _ in range(2000):
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.005)
                if received:
                    break
            assert received
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.skipif(not HAVE_MPI or sys.platform != "linux", reason="needs petsc4py, and Linux's /proc")
def test_starting_petsc_changes_no_handler():
    done = run_python("-c", STARTING_PETSC)
    assert done.returncode == 0, done.stderr
