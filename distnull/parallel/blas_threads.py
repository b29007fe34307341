"""Limits the threads of every BLAS in the process, and gives the user's own limits back.

Most libraries have one limit for the whole process. Solves on several threads must therefore share one record
of what it was: if each restored what it had found, the last to end would restore another's limit.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Run the BLAS on ``count`` threads. A thread's innermost request counts, and among threads the least."""
    request = object()
    try:
        _limits.add(request, count)
        yield
    finally:
        _limits.remove(request)


def notice_new_libraries() -> None:
    """Call after loading a library that may bring a BLAS. One that comes with an import is noticed anyway."""
    _limits.rescan()


def blas_places_its_threads() -> bool:
    """LLVM's and Intel's OpenMP move each thread to the cores that the process had at the start."""
    return _limits.uses_openmp()


class _Library:
    def __init__(self, controller: LibController) -> None:
        self._controller = controller
        self.uses_openmp = getattr(controller, "threading_layer", None) in ("openmp", "intel")
        self._is_per_thread: bool | None = None
        self._originals: dict[int | None, int] = {}  # by thread, or under None for the process

    def follow(self, counts: dict[int, int]) -> None:
        """Take the limit that the threads in ``counts`` ask for, or the user's if none does."""
        if self._is_per_thread:
            wanted = counts.get(threading.get_ident())
        else:
            wanted = min(counts.values(), default=None)
        if wanted is None:
            if self._scope in self._originals:
                self._set(self._originals[self._scope])
                del self._originals[self._scope]
        elif (found := self._controller.get_num_threads()) not in (wanted, None):
            if self._is_per_thread is None:
                self._is_per_thread = self._changes_one_thread(found, wanted)
            self._originals.setdefault(self._scope, found)
            self._set(wanted)

    @property
    def _scope(self) -> int | None:
        return threading.get_ident() if self._is_per_thread else None

    def _changes_one_thread(self, found: int, wanted: int) -> bool | None:
        """By trial, since it depends on the build and on threadpoolctl. None if the limit does not move."""
        read = self._controller.get_num_threads
        try:
            with ThreadPoolExecutor(1) as other:
                before = other.submit(read).result()
                self._set(wanted)
                return None if read() == found else other.submit(read).result() == before
        except RuntimeError:  # no thread can be started, as at exit
            return None
        finally:
            self._set(found)

    def _set(self, count: int) -> None:
        self._controller.set_num_threads(count)
        # Newer versions of threadpoolctl would ignore every other thread from now on.
        if release := getattr(self._controller, "clear_controlling_thread", None):
            release()


class _Limits:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._requests: dict[object, tuple[int, int]] = {}  # thread and count, the innermost last
        self._libraries: dict[str, _Library] = {}
        self._modules_at_scan = 0

    def add(self, request: object, count: int) -> None:
        with self._lock:
            # A scan takes milliseconds.
            if len(sys.modules) != self._modules_at_scan:
                self.rescan()
            self._requests[request] = threading.get_ident(), count
            self._apply()

    def remove(self, request: object) -> None:
        with self._lock:
            self._requests.pop(request, None)
            self._apply()

    def rescan(self) -> None:
        with self._lock:
            modules = len(sys.modules)
            for controller in ThreadpoolController().select(user_api="blas").lib_controllers:
                self._libraries.setdefault(controller.filepath, _Library(controller))
            self._modules_at_scan = modules
            self._apply()

    def uses_openmp(self) -> bool:
        with self._lock:
            return any(library.uses_openmp for library in self._libraries.values())

    def forget_other_threads(self) -> None:
        """In a forked child, which has none of them."""
        self._lock, thread = threading.RLock(), threading.get_ident()
        self._requests = {key: request for key, request in self._requests.items() if request[0] == thread}
        self._apply()

    def _apply(self) -> None:
        counts = dict(self._requests.values())
        for library in self._libraries.values():
            library.follow(counts)


_limits = _Limits()
os.register_at_fork(after_in_child=_limits.forget_other_threads)
