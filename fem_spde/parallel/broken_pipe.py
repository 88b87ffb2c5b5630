"""A quiet end for ``python script.py | head``. PETSc takes SIGPIPE for a crash, and aborts MPI."""

import os
import select
import signal
import threading
from types import FrameType


def _on_broken_pipe(number: int, frame: FrameType | None) -> None:
    """End as any Unix tool does if nobody reads stdout. Other pipes raise ``BrokenPipeError``."""
    stdout = select.poll()
    stdout.register(1, select.POLLOUT)
    if any(events & (select.POLLERR | select.POLLHUP) for _, events in stdout.poll(0)):
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)


def take_back_sigpipe() -> None:
    """Replace PETSc's handler by the user's own, or else by ours."""
    if threading.current_thread() is threading.main_thread():
        before = signal.getsignal(signal.SIGPIPE)  # Python has not noticed PETSc's
        signal.signal(
            signal.SIGPIPE, _on_broken_pipe if before in (signal.SIG_IGN, None) else before
        )
