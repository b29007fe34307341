"""The cores and memory that one rank may use. Imports no NumPy, so that it can limit BLAS first."""

from __future__ import annotations

import math
import os
import resource
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from distnull.parallel.launchers import announcement, integer_variable

if TYPE_CHECKING:
    from distnull.parallel.comm import Communicator

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Repeats OMP_NUM_THREADS where distnull has set that, so that it does not pass for the user's limit.
_OWN_OPENMP_LIMIT = "_DISTNULL_OMP_NUM_THREADS"
# Address space that a thread maps once it works, and hardly touches: a stack, a malloc arena, a BLAS buffer.
_THREAD_ADDRESS_SPACE = (8 + 64 + 128) * 2**20
# Products with panels of a few hundred rows have little work for more threads.
_MOST_LENT = 16


@dataclass(frozen=True)
class Share:
    """A rank's part of its node: the smallest over the ranks, so that all decide alike."""

    threads: int
    memory: int
    memory_source: str
    root_threads: int = 1  # that rank 0 may use while the others sleep, on these cores
    root_cores: frozenset[int] = frozenset()


def share(comm: Communicator, threads: int | None = None, max_memory: int | None = None) -> Share:
    """Divide each node among its ranks. Collective."""
    node, cores = os.uname().nodename, _cores()
    neighbours = [theirs for where, theirs in comm.allgather((node, cores)) if where == node]
    if threads is None:
        rivals = sum(1 for theirs in neighbours if theirs & cores)
        threads = max(1, int(min(len(cores) / rivals, _cpu_quota() / len(neighbours), _most_threads())))
    limits = [(size // len(neighbours), source) for size, source in _node_memory_limits()]
    limits += _process_memory_limits(threads)
    if max_memory is not None:
        limits.append((max_memory, "--max-memory"))
    threads, lent = comm.min(threads), frozenset().union(*neighbours)
    # Further threads would take address space that the limits above have not set aside.
    most = min(len(lent), _cpu_quota(), _MOST_LENT) if _address_space() == math.inf else 1
    root = comm.broadcast((max(threads, int(min(threads * len(neighbours), most))), lent))
    memory, source = comm.min(min(limits))
    return Share(threads, memory, source, *root)


def limit_blas_threads(threads: int | None = None) -> None:
    """Call before NumPy is imported: OpenBLAS starts a thread for each core of the node as it loads.

    The count errs on the low side. A solve raises it to the rank's ``share``.
    """
    if threads is None or threads < 1:
        announced, usable = announcement(), min(len(_cores()), _cpu_quota())
        ranks = 1 if announced is None else announced.ranks_on_node or announced.size or math.inf
        threads = max(1, int(min(usable / ranks, _most_threads())))
    for name in _BLAS_VARIABLES:
        os.environ.setdefault(name, str(threads))
    # An OpenBLAS that is built on OpenMP, as conda's is, reads no other variable.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = os.environ[_OWN_OPENMP_LIMIT] = str(threads)


def resident_bytes() -> int:
    return _status_bytes("VmRSS")


def peak_bytes() -> int:
    return _status_bytes("VmHWM")


def _status_bytes(field: str) -> int:
    # On Linux, ru_maxrss would start at the size of the process that started this one.
    for line in _read(Path("/proc/self/status")).splitlines():
        if line.startswith(field):
            return int(line.split()[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _cores() -> frozenset[int]:
    return frozenset(
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )


def _most_threads() -> float:
    """Those that OMP_NUM_THREADS allows, and that fit in a quarter of a limited address space."""
    first = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    is_users = first.isdigit() and first != os.environ.get(_OWN_OPENMP_LIMIT)
    return min(int(first) if is_users else math.inf, _address_space() / 4 / _THREAD_ADDRESS_SPACE)


def _address_space() -> float:
    return min(_soft_limit(resource.RLIMIT_AS), _soft_limit(resource.RLIMIT_DATA))


def _soft_limit(kind: int) -> float:
    limit = resource.getrlimit(kind)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _cpu_quota() -> float:
    """In cores. Version 2 of cgroups has quota and period in one file, and version 1 in two."""
    settings = [
        _read(group / "cpu.max").split()
        or [_read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        for group in _cgroups()
    ]
    return min((int(quota) / int(period) for quota, period in settings if quota.isdigit()), default=math.inf)


def _node_memory_limits() -> list[tuple[int, str]]:
    """Those that the ranks of a node share."""
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine")]
    settings = [
        _read(group / name) for group in _cgroups() for name in ("memory.max", "memory.limit_in_bytes")
    ]
    limits += [(int(text), "the cgroup") for text in settings if text.isdigit()]
    # A site without cgroups polls, and kills a job that exceeds its request. The shell that salloc opens on
    # a login node has the request too, but no CPUs. A request of 0 means the whole node.
    if cpus := integer_variable("SLURM_CPUS_ON_NODE"):
        for name, count, flag in (("NODE", 1, "--mem"), ("CPU", cpus, "--mem-per-cpu")):
            if megabytes := integer_variable(f"SLURM_MEM_PER_{name}"):
                limits.append((count * megabytes * 2**20, f"Slurm's {flag}"))
    return limits


def _process_memory_limits(threads: int) -> list[tuple[int, str]]:
    """They count what is mapped, so what is mapped and not resident comes off them."""
    limits = []
    for kind, mapped, resident, source in (
        (resource.RLIMIT_AS, "VmSize", "VmRSS", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "RssAnon", "ulimit -d"),
    ):
        if (limit := _soft_limit(kind)) < math.inf:
            untouched = _status_bytes(mapped) - _status_bytes(resident) + threads * _THREAD_ADDRESS_SPACE
            limits.append((max(0, int(limit) - untouched), source))
    return limits


def _cgroups() -> list[Path]:
    """The folders of this process's cgroups (version 1 or 2) and of their ancestors, which bind it too."""
    folders = []
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        # Controllers that share a hierarchy, such as cpu,cpuacct, each have a link to it.
        for controller in controllers.split(","):
            folders += [_CGROUPS / controller / folder for folder in (group, *group.parents)]
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
