"""Running another library in a process of its own, which answers requests over a socket.

gmsh and VTK hold global state, bring their own copies of shared libraries, and crash on some files.
In a child process they can do none of that to the user's program.

A child's standard input is the socket. It reads pickled requests from it, and answers each with
("done", result), ("refused", cause) or ("unavailable", cause).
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
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

# With these, a library that is built with MPI would take itself for a rank of the user's job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "HYDRA_")
#: The name of one of the child's functions, and its arguments.
Request = tuple[str, tuple]


class Link:
    """A socket to a child process.

    A pipe to a child that has died would raise SIGPIPE, on which PETSc aborts the program.
    """

    def __init__(self, end: socket.socket) -> None:
        end.settimeout(None)  # whatever default the user has set
        self.socket, self.answers = end, Connection(os.dup(end.fileno()))

    def send(self, request: Request) -> None:
        """Send a request, without waiting for its answer."""
        with contextlib.suppress(ConnectionError):  # a child that has ended may have said why
            self.socket.sendall(pickle.dumps(request), getattr(socket, "MSG_NOSIGNAL", 0))

    def answer(self) -> tuple[str, Any]:
        """The status and the result of the oldest request. The status may also be "crashed"."""
        try:
            status, result = self.answers.recv()
            if status == "forked":  # a socket to the copy follows
                return "done", (result, socket.recv_fds(self.socket, 1, 1)[1][0])
            return status, result
        except (OSError, EOFError, IndexError, pickle.UnpicklingError):
            return "crashed", "it crashed or exited"

    def close(self) -> None:
        """Let go of the socket. The process ends once nobody holds it."""
        self.socket.close()
        self.answers.close()


class _Child(Link):
    """A child process that runs a Python program, with the socket as its input and output."""

    def __init__(self, program: Path) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        ours, theirs = socket.socketpair()
        super().__init__(ours)
        with theirs:
            theirs.settimeout(None)
            self.process = subprocess.Popen(
                [sys.executable, "-P", program],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=subprocess.DEVNULL,
                env=environment | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                # The terminal's Ctrl-C is for the parent to interpret. A session of its own would
                # also get it an equal share of a core from Linux, whatever its priority.
                process_group=0,
            )

    def kill(self) -> None:
        """End the process, and any command that it has started."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.close()


class Server:
    """A program that is started for the first request, and again after each one that fails."""

    def __init__(self, program: Path) -> None:
        self._program, self.lock = program, threading.RLock()
        self.child: _Child | None = None
        atexit.register(self._stop)
        os.register_at_fork(after_in_child=self._disown)

    def ask(self, name: str, *arguments: object) -> tuple[str, Any]:
        """The status and the result of a call to one of the program's functions."""
        with self.lock:
            is_reused = self.child is not None
            status, result = self._ask_once((name, arguments))
            if status == "crashed" and is_reused:  # this request may not be to blame
                status, result = self._ask_once((name, arguments))
        return status, result

    def _ask_once(self, request: Request) -> tuple[str, Any]:
        self.child = self.child or _Child(self._program)
        status = None
        try:
            self.child.send(request)
            status, result = self.child.answer()
        finally:
            if status != "done":  # an error may corrupt the library, and after Ctrl-C it is busy
                self._stop()
        return status, result

    def _stop(self) -> None:
        child, self.child = self.child, None
        if child is not None:
            child.kill()

    def _disown(self) -> None:
        """After a fork, leave the child to the process that started it."""
        if self.child is not None:
            self.child.close()
        self.child, self.lock = None, threading.RLock()
