"""The memory, the cores and the ranks that this job has on this node, found without communication.

A container or a scheduler often grants a job less than the node has.
"""

import ctypes
import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

# The variables in which Open MPI, MPICH and MVAPICH give the number of ranks on this node.
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_AT_START = psutil.Process().memory_info()
_USED_AT_START = {
    resource.RLIMIT_DATA: getattr(_AT_START, "data", 0),  # macOS does not tell
    resource.RLIMIT_AS: _AT_START.vms,
}


def _words(path: Path) -> list[str]:
    """The words of a file, or none if it cannot be read."""
    with suppress(OSError):
        return path.read_text(errors="replace").split()
    return []


def _positive_integers(words: list[str]) -> list[int]:
    """The words that are positive integers, unlike "max", -1 and 0, which mean no limit."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _from_environment(name: str) -> list[int]:
    """The positive integer in an environment variable as a list of one, or else an empty list."""
    return _positive_integers([os.environ.get(name, "")])


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, of version 1 and 2, and of their ancestors.

    An ancestor's limits hold too. ``controller`` is "memory" or "cpu".
    """
    for line in ["0::/", f"0:{controller}:/", *_words(_OWN_GROUPS)]:
        if match := re.fullmatch(r"\d+:([^:]*):/(.*)", line):
            controllers, group = match[1], Path(match[2])
            if not controllers or controller in controllers.split(","):
                mount = _GROUPS / controller if controllers else _GROUPS
                yield from (mount / folder for folder in (group, *group.parents))


def job_memory() -> float:
    """The bytes that all ranks on this node may use together."""
    sizes = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        sizes += _positive_integers(
            _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")
        )
    # Some clusters enforce these by polling, without a cgroup.
    megabytes = _from_environment("SLURM_MEM_PER_NODE") or [
        per_core * cores
        for per_core in _from_environment("SLURM_MEM_PER_CPU")
        for cores in _from_environment("SLURM_CPUS_ON_NODE")
    ]
    return float(min(sizes + [size * 2**20 for size in megabytes]))


def process_memory() -> float:
    """The bytes that ``ulimit -d`` and ``-v`` leave this process, or infinity without a limit.

    The memory that was in use when this module was imported, mostly libraries, is subtracted.
    """
    caps = [(resource.getrlimit(kind)[0], used) for kind, used in _USED_AT_START.items()]
    return min([math.inf, *(max(cap - used, 0) for cap, used in caps if cap >= 0)])


def bound_cores(pid: int = 0) -> set[int]:
    """The cores that a process may run on, by default this one."""
    with suppress(AttributeError, OSError):  # macOS binds nothing
        return os.sched_getaffinity(pid)
    return set(range(os.cpu_count() or 1))


def job_cores() -> int:
    """How many cores all ranks on this node may keep busy together."""
    # A launcher binds each rank to some of the cores that it has itself.
    counts = [
        len(bound_cores() | bound_cores(os.getppid())),
        *_from_environment("SLURM_CPUS_ON_NODE"),
    ]
    for group in _control_groups("cpu"):
        # A limit is a quota of processor time, followed by the period for which it is granted.
        version_1 = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        for limit in map(_positive_integers, (_words(group / "cpu.max"), version_1)):
            counts += [math.ceil(limit[0] / limit[1])] if len(limit) == 2 else []
    return min(counts)


def announced_ranks() -> int:
    """The number of ranks on this node, from the environment that mpirun or srun has set."""
    counts = [count for name in _LOCAL_RANKS for count in _from_environment(name)]
    # srun lists the tasks of all nodes, as in "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    [node] = _from_environment("SLURM_NODEID") or [0]
    return max([1, *counts, *(tasks[node : node + 1] or tasks)])


def reuse_freed_memory() -> None:
    """Let glibc keep the few megabytes that one batch of samples frees for the next.

    It returns a free heap to the system once that is twice the largest block freed so far. In a
    process with only small arrays, each batch would then spend half of its time on page faults.
    """
    np.empty(2**23, np.uint8)


def return_freed_memory() -> None:
    """Return glibc's freed heap to the system, so that it does not add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
