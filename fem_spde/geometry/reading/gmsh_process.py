"""The child processes in which gmsh runs: one for requests, and one that works ahead.

gmsh resets signal handlers, holds one global model and crashes on some files. In a process of its
own, it can do none of that to the user's program.
"""

import atexit
import contextlib
import math
import os
import pickle
import selectors
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import psutil

from ...errors import Error, InputError

# With these, a gmsh that is built with MPI would take itself for a rank of the user's job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "HYDRA_")
_PATIENCE = 0.3  # seconds: some tens of the ticks in which a process's time is counted


class _Child:
    """A running ``gmsh_child``, with a socket as its standard input and output.

    A pipe to a child that has died would raise SIGPIPE, on which PETSc aborts the program.
    """

    def __init__(self) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        self.socket, theirs = socket.socketpair()
        for end in self.socket, theirs:
            end.settimeout(None)  # whatever default the user has set
        with theirs:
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

    def send(self, request: tuple[str, Any]) -> None:
        """Set it to work."""
        with contextlib.suppress(ConnectionError):  # a child that has ended may have said why
            self.socket.sendall(pickle.dumps(request), getattr(socket, "MSG_NOSIGNAL", 0))

    def answer(self) -> tuple[str, Any]:
        """The status and the result of the request."""
        try:
            with self.socket.makefile("rb") as answers:
                return pickle.load(answers)
        except (ConnectionError, EOFError, pickle.UnpicklingError):
            return "crashed", "it crashed or exited"

    def kill(self) -> None:
        """End the process, and any command that a script has started in it."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.socket.close()


class _Ahead(_Child):
    """A child that runs only while one of some cores is idle, on a request that may never come."""

    def __init__(self, cores: set[int]) -> None:
        super().__init__()
        self.request = b""
        with contextlib.suppress(OSError):
            os.sched_setscheduler(self.process.pid, os.SCHED_IDLE, os.sched_param(0))
            os.sched_setaffinity(self.process.pid, cores)

    def finishes(self) -> bool:
        """Wait for its answer, unless other programs leave it no time."""
        with contextlib.suppress(psutil.Error), selectors.DefaultSelector() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            process, before = psutil.Process(self.process.pid), -math.inf
            while (used := sum(process.cpu_times()[:2])) - before > _PATIENCE / 2:
                if selector.select(_PATIENCE):
                    return True
                before = used
        return False


_child: _Child | None = None
_ahead: _Ahead | None = None
_lock = threading.Lock()


def call_gmsh(name: str, *arguments: Any) -> Any:
    """The result of a function of ``gmsh_child``. What gmsh refuses is an ``InputError``."""
    with _lock:
        if _ahead is not None and _ahead.request == pickle.dumps((name, arguments)):
            status, result = _ahead.answer() if _ahead.finishes() else ("late", None)
            if status == "done":
                _ahead.request = b""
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


def call_ahead(cores: set[int], name: str, *arguments: Any) -> None:
    """Start on what ``call_gmsh`` may be asked for next, where the system has an idle priority."""
    global _ahead
    if hasattr(os, "SCHED_IDLE"):
        with _lock:
            if _ahead is not None and _ahead.request:
                stop_ahead()
            _ahead = _ahead or _Ahead(cores)
            _ahead.request = pickle.dumps((name, arguments))
            _ahead.send((name, arguments))


@atexit.register
def stop_ahead() -> None:
    """End any such work."""
    global _ahead
    child, _ahead = _ahead, None
    if child is not None:
        child.kill()


def _ask(request: tuple[str, Any]) -> tuple[str, Any]:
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
        child.socket.close()
    _child, _ahead, _lock = None, None, threading.Lock()


os.register_at_fork(after_in_child=_disown)
