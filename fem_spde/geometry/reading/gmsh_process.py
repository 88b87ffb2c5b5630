"""The child processes in which gmsh runs: one for requests, and one that works ahead.

gmsh resets signal handlers, holds one global model and crashes on some files. In a process of its
own, it can do none of that to the user's program.
"""

import atexit
import contextlib
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from ...errors import Error, InputError

# With these, a gmsh that is built with MPI would take itself for a rank of the user's job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "HYDRA_")
_PATIENCE = 0.3  # seconds: some tens of the ticks in which a process's time is counted
Request = tuple[str, Any]


class _Link:
    """A socket to a process that runs ``gmsh_child``.

    A pipe to a child that has died would raise SIGPIPE, on which PETSc aborts the program.
    """

    def __init__(self, end: socket.socket) -> None:
        end.settimeout(None)  # whatever default the user has set
        self.socket, self.answers = end, Connection(os.dup(end.fileno()))

    def send(self, request: Request) -> None:
        """Set it to work."""
        with contextlib.suppress(ConnectionError):  # a child that has ended may have said why
            self.socket.sendall(pickle.dumps(request), getattr(socket, "MSG_NOSIGNAL", 0))

    def answer(self) -> tuple[str, Any]:
        """The status and the result of the oldest request."""
        try:
            status, result = self.answers.recv()
            if status == "forked":
                return "done", (result, socket.recv_fds(self.socket, 1, 1)[1][0])
            return status, result
        except (OSError, EOFError, IndexError, pickle.UnpicklingError):
            return "crashed", "it crashed or exited"

    def close(self) -> None:
        """Let go of the socket. The process ends once nobody holds it."""
        self.socket.close()
        self.answers.close()


class _Child(_Link):
    """The process for requests."""

    def __init__(self) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        ours, theirs = socket.socketpair()
        super().__init__(ours)
        with theirs:
            theirs.settimeout(None)
            self.process = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("gmsh_child.py")],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=subprocess.DEVNULL,
                env=environment | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                # The terminal's Ctrl-C is for the parent to interpret. A session of its own would
                # also get it an equal share of a core from Linux, whatever its priority.
                process_group=0,
            )

    def kill(self) -> None:
        """End the process, and any command that a script has started in it."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.close()


class _Ahead(_Link):
    """A fork of the child, and so at once ready. It runs only while one of some cores is idle.

    Attributes:
        requests: Those whose answers have not been read, pickled and in order. They may never be.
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
        """Wait for its next answer, unless other programs leave it no time."""
        with contextlib.suppress(psutil.Error):
            before = -math.inf
            while (used := sum(self.process.cpu_times()[:2])) - before > _PATIENCE / 2:
                if self.answers.poll(_PATIENCE):
                    return True
                before = used
        return False


_child: _Child | None = None
_ahead: _Ahead | None = None
_lock = threading.Lock()


def call_gmsh(name: str, *arguments: Any) -> Any:
    """The result of a function of ``gmsh_child``. What gmsh refuses is an ``InputError``."""
    with _lock:
        if _ahead is not None and _ahead.requests[:1] == [pickle.dumps((name, arguments))]:
            status, result = _ahead.answer() if _ahead.finishes() else ("late", None)
            if status == "done":
                del _ahead.requests[0]
                return result
            stop_ahead()
        reused = _child is not None
        status, result = _ask((name, arguments))
        if status == "crashed" and reused:  # this request may not be to blame
            status, result = _ask((name, arguments))
    if status == "unavailable":
        raise Error(
            f"gmsh cannot be imported ({result}). Install python-gmsh from conda-forge, "
            "python3-gmsh from Debian or gmsh from PyPI."
        )
    if status != "done":
        raise InputError(f"gmsh failed: {result}")
    return result


def call_ahead(cores: set[int], calls: Sequence[tuple[Any, ...]]) -> bool:
    """Start on what ``call_gmsh`` may be asked for next, and say whether that could be done."""
    global _ahead
    requests = [(name, tuple(arguments)) for name, *arguments in calls]
    if not (requests and hasattr(os, "SCHED_IDLE")):
        return False
    with _lock:
        wanted = [pickle.dumps(request) for request in requests]
        if _ahead is not None and _ahead.requests != wanted[: len(_ahead.requests)]:
            stop_ahead()
        if _ahead is None:
            status, twin = _ask(("twin", ()))
            if status != "done":
                return False  # the request itself will tell why, if it comes
            _ahead = _Ahead(cores, *twin)
        for request in requests[len(_ahead.requests) :]:
            _ahead.send(request)
        _ahead.requests = wanted
    return True


@atexit.register
def stop_ahead() -> None:
    """End any such work."""
    global _ahead
    child, _ahead = _ahead, None
    if child is not None:
        child.kill()


def _ask(request: Request) -> tuple[str, Any]:
    global _child
    _child = _child or _Child()
    status = None
    try:
        _child.send(request)
        status, result = _child.answer()
    finally:
        if status != "done":  # an error leaves gmsh in any state, and Ctrl-C leaves it busy
            _stop()
    return status, result


@atexit.register
def _stop() -> None:
    global _child
    child, _child = _child, None
    if child is not None:
        child.kill()


def _disown() -> None:
    """After a fork, leave the child to the process that started it."""
    global _child, _ahead, _lock
    for child in filter(None, (_child, _ahead)):
        child.close()
    _child, _ahead, _lock = None, None, threading.Lock()


os.register_at_fork(after_in_child=_disown)
