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

import psutil

_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_AT_START = psutil.Process().memory_info()
_USED_AT_START = {
    resource.RLIMIT_DATA: getattr(_AT_START, "data", 0),  # macOS does not tell
    resource.RLIMIT_AS: _AT_START.vms,
}


def _words(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").split()
    return []


def _positive(words: list[str]) -> list[int]:
    """The limits among some words. "max", -1 and 0 all stand for none."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _announced(name: str) -> list[int]:
    return _positive([os.environ.get(name, "")])


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's cgroups of version 1 and 2, and all above them, whose limits hold too."""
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
        sizes += _positive(_words(group / "memory.max") + _words(group / "memory.limit_in_bytes"))
    # Some clusters enforce these by polling, without a cgroup.
    megabytes = _announced("SLURM_MEM_PER_NODE") or [
        each * cores
        for each in _announced("SLURM_MEM_PER_CPU")
        for cores in _announced("SLURM_CPUS_ON_NODE")
    ]
    return float(min(sizes + [size * 2**20 for size in megabytes]))


def process_memory() -> float:
    """The bytes that ``ulimit -d`` and ``-v`` leave this process besides its libraries."""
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
    counts = [len(bound_cores() | bound_cores(os.getppid())), *_announced("SLURM_CPUS_ON_NODE")]
    for group in _control_groups("cpu"):
        old = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        for quota in map(_positive, (_words(group / "cpu.max"), old)):
            counts += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(counts)


def announced_ranks() -> int:
    """The ranks on this node, as mpirun or srun tells them."""
    counts = [count for name in _LOCAL_RANKS for count in _announced(name)]
    # srun lists the tasks of all nodes, as in "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    [node] = _announced("SLURM_NODEID") or [0]
    return max([1, *counts, *(tasks[node : node + 1] or tasks)])


def return_freed_memory() -> None:
    """Give the system what glibc's heap has kept. It would count beside the next large arrays."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
