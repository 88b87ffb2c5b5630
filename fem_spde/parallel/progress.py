"""Progress bars and log lines, from rank 0 alone."""

import logging
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import psutil
from tqdm import tqdm

from .communicator import Communicator

_logger = logging.getLogger("fem_spde")
_LONG_SECONDS = 3.0  # work that takes at least this long is announced
# nrows is fixed, since tqdm shows nothing on a terminal that reports no size, as in a container.
_display = partial(tqdm, leave=False, nrows=20)


def _launcher() -> psutil.Process | None:
    """The mpirun that started this rank, if one did. MPICH's is the parent of a proxy."""
    if "OMPI_COMM_WORLD_RANK" not in os.environ and "PMI_RANK" not in os.environ:
        return None
    parent = psutil.Process().parent()
    return parent.parent() if parent and parent.name().startswith("hydra_") else parent


def _has_terminal() -> bool:
    """Whether stderr ends in a terminal or a notebook."""
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        return True
    # mpirun always gives a rank a pipe, so ask where mpirun's own stderr goes.
    with suppress(psutil.Error, OSError):
        if launcher := _launcher():
            return os.path.realpath(f"/proc/{launcher.pid}/fd/2").startswith("/dev/pts/")
    return False


def bar(total: int, description: str, comm: Communicator, seconds: float = 0.0) -> tqdm:
    """A bar of ``total`` steps, which appears after a second if there is a terminal.

    If the work is expected to take many ``seconds``, it is logged too.
    """
    if seconds >= _LONG_SECONDS:
        log(comm, f"{description}: about {_duration(seconds)}")
    hidden = not (comm.show_progress and _has_terminal())
    return _display(desc=description, total=total, delay=1.0, disable=hidden)


def track(items: range, description: str, comm: Communicator) -> Iterator[int]:
    """Iterate over ``items`` with a progress bar."""
    with bar(len(items), description, comm) as progress:
        for item in items:
            yield item
            progress.update()


def _duration(seconds: float) -> str:
    """A duration in words, to one digit, since an estimate may be off by a factor of two."""
    count, unit = (seconds, "s") if seconds < 95 else (seconds / 60, "min")
    count, unit = (count, unit) if count < 95 else (seconds / 3600, "hours")
    return f"{float(f'{count:.1g}'):.0f} {unit}"


@contextmanager
def announced(work: str, seconds: float, comm: Communicator) -> Iterator[None]:
    """Show a status line during some ``work`` that has no bar, and may take ``seconds``.

    Work that is expected to be long is shown at once, and logged. Other work is shown once it
    has turned out to be long. The line counts the elapsed time.
    """
    is_long = _LONG_SECONDS <= seconds < math.inf
    if is_long:
        work = f"{work}: about {_duration(seconds)}"
        log(comm, work)
    if not (comm.show_progress and _has_terminal()):
        yield
        return
    delay = 0.0 if is_long else _LONG_SECONDS
    with _display(desc=work, bar_format="{desc} [{elapsed}]", delay=delay) as shown:
        done = threading.Event()

        def tick() -> None:
            while not done.wait(1.0):
                shown.update()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()


def log(comm: Communicator, message: str) -> None:
    """Write a line to the ``fem_spde`` logger, at the level INFO."""
    if comm.is_root:
        _logger.info(message)
