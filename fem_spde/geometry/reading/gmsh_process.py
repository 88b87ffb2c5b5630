"""The child processes in which gmsh runs: one for requests, and one that meshes in advance."""

import atexit
import contextlib
import math
import os
import pickle
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from ...errors import Error, InputError
from .child_process import Link, Server

_PATIENCE = 0.3  # seconds: some tens of the ticks in which a process's time is counted


class _Ahead(Link):
    """A fork of gmsh's process, which meshes in advance and runs only while a core is idle.

    As a fork, it need not import gmsh again.

    Attributes:
        requests: The pickled requests whose answers have not been read, in order. Some answers may
            never be needed.
    """

    def __init__(self, cores: set[int], pid: int, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        super().__init__(socket.socket(fileno=descriptor))
        self.process, self.requests = psutil.Process(pid), list[bytes]()
        with contextlib.suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
            os.sched_setaffinity(pid, cores)

    def kill(self) -> None:
        """End the process."""
        with contextlib.suppress(psutil.Error):
            self.process.kill()
        self.close()

    def finishes(self) -> bool:
        """Wait for the next answer. Returns False if the process gets too little processor time."""
        with contextlib.suppress(psutil.Error):
            before = -math.inf
            while (used := sum(self.process.cpu_times()[:2])) - before > _PATIENCE / 2:
                if self.answers.poll(_PATIENCE):
                    return True
                before = used
        return False


_server = Server(Path(__file__).with_name("gmsh_child.py"))
_ahead: _Ahead | None = None


def call_gmsh(name: str, *arguments: object) -> Any:
    """The result of a function of ``gmsh_child``. What gmsh refuses is an ``InputError``."""
    with _server.lock:
        if _ahead is not None and _ahead.requests[:1] == [pickle.dumps((name, arguments))]:
            status, result = _ahead.answer() if _ahead.finishes() else ("late", None)
            if status == "done":
                del _ahead.requests[0]
                return result
            stop_ahead()
        status, result = _server.ask(name, *arguments)
    if status == "unavailable":
        raise Error(
            f"gmsh cannot be imported ({result}). Install python-gmsh from conda-forge, "
            "python3-gmsh from Debian or gmsh from PyPI."
        )
    if status != "done":
        raise InputError(f"gmsh failed: {result}")
    return result


def call_ahead(cores: set[int], calls: Sequence[tuple]) -> bool:
    """Start in the background on ``calls`` that ``call_gmsh`` may be asked for next.

    Each call is a function's name and its arguments. Returns whether the work could be started.
    """
    global _ahead
    requests = [(name, tuple(arguments)) for name, *arguments in calls]
    if not (requests and hasattr(os, "SCHED_IDLE")):
        return False
    with _server.lock:
        wanted = [pickle.dumps(request) for request in requests]
        if _ahead is not None and _ahead.requests != wanted[: len(_ahead.requests)]:
            stop_ahead()
        if _ahead is None:
            status, fork = _server.ask("fork")
            if status != "done":
                return False  # the request itself will tell why, if it comes
            pid, descriptor = fork
            _ahead = _Ahead(cores, pid, descriptor)
        for request in requests[len(_ahead.requests) :]:
            _ahead.send(request)
        _ahead.requests = wanted
    return True


@atexit.register
def stop_ahead() -> None:
    """End the process that meshes in advance, if there is one."""
    global _ahead
    child, _ahead = _ahead, None
    if child is not None:
        child.kill()


def _disown() -> None:
    """After a fork, leave the work ahead to the process that started it."""
    global _ahead
    if _ahead is not None:
        _ahead.close()
    _ahead = None


os.register_at_fork(after_in_child=_disown)
