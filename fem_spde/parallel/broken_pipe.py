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
    """Replace PETSc's handler of SIGPIPE by the one that the user had set, or else by ours."""
    if threading.current_thread() is threading.main_thread():
        # PETSc sets its handler in C, so Python still reports the one from before.
        before = signal.getsignal(signal.SIGPIPE)
        signal.signal(
            signal.SIGPIPE, _on_broken_pipe if before in (signal.SIG_IGN, None) else before
        )
