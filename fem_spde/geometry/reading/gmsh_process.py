"""The one child process in which gmsh runs.

gmsh resets signal handlers, holds one global model and crashes on some files. In a process of its
own, it can do none of that to the user's program.
"""

import atexit
import contextlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from ...errors import Error, InputError

# With these, a gmsh that is built with MPI would take itself for a rank of the user's job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "HYDRA_")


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
                start_new_session=True,  # the terminal's Ctrl-C is for the parent to interpret
            )

    def ask(self, request: tuple[str, Any]) -> tuple[str, Any]:
        """The status and the result of a request."""
        with contextlib.suppress(ConnectionError):  # a child that has ended may have said why
            self.socket.sendall(pickle.dumps(request), getattr(socket, "MSG_NOSIGNAL", 0))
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


_child: _Child | None = None
_lock = threading.Lock()


def call_gmsh(name: str, *arguments: Any) -> Any:
    """The result of a function of ``gmsh_child``. What gmsh refuses is an ``InputError``."""
    with _lock:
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


def _ask(request: tuple[str, Any]) -> tuple[str, Any]:
    global _child
    _child = _child or _Child()
    status = None
    try:
        status, result = _child.ask(request)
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
    global _child, _lock
    if _child is not None:
        _child.socket.close()
    _child, _lock = None, threading.Lock()


os.register_at_fork(after_in_child=_disown)
