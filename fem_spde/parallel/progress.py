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
_LONG = 3.0  # seconds, from which work is announced
# With the rows of a terminal that reports no size, as in a container, tqdm would show nothing.
_line = partial(tqdm, leave=False, nrows=20)


def _launcher() -> psutil.Process | None:
    """The mpirun that started this rank. That of MPICH does so through a proxy."""
    if "OMPI_COMM_WORLD_RANK" not in os.environ and "PMI_RANK" not in os.environ:
        return None
    parent = psutil.Process().parent()
    return parent.parent() if parent and parent.name().startswith("hydra_") else parent


def _someone_watches() -> bool:
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        return True
    # mpirun always gives a rank a pipe, so ask where mpirun's own stderr goes.
    with suppress(psutil.Error, OSError):
        if launcher := _launcher():
            return os.path.realpath(f"/proc/{launcher.pid}/fd/2").startswith("/dev/pts/")
    return False


def bar(total: int, description: str, comm: Communicator, seconds: float = 0.0) -> tqdm:
    """A bar that appears after a second, if a terminal is watching.

    The logger hears of the work if the ``seconds`` that it is expected to take are many.
    """
    if seconds >= _LONG:
        log(comm, f"{description}: about {_duration(seconds)}")
    hidden = not (comm.show_progress and _someone_watches())
    return _line(desc=description, total=total, delay=1.0, disable=hidden)


def track(items: range, description: str, comm: Communicator) -> Iterator[int]:
    """Iterate with a bar."""
    with bar(len(items), description, comm) as progress:
        for item in items:
            yield item
            progress.update()


def _duration(seconds: float) -> str:
    """Rounded to one digit, since an estimate may be off by a factor of two."""
    count, unit = (seconds, "s") if seconds < 95 else (seconds / 60, "min")
    count, unit = (count, unit) if count < 95 else (seconds / 3600, "hours")
    return f"{float(f'{count:.1g}'):.0f} {unit}"


@contextmanager
def announced(work: str, seconds: float, comm: Communicator) -> Iterator[None]:
    """A block of work that has no bar of its own, and is expected to take some ``seconds``.

    If that is long, a line says so at once, and the logger too. Any other work gets its line
    once it has turned out to be long. The line's clock runs while the work does.
    """
    if is_long := _LONG <= seconds < math.inf:
        log(comm, work := f"{work}: about {_duration(seconds)}")
    if not (comm.show_progress and _someone_watches()):
        yield
        return
    delay = 0.0 if is_long else _LONG
    with _line(desc=work, bar_format="{desc} [{elapsed}]", delay=delay) as shown:
        done = threading.Event()

        def tick() -> None:
            while not done.wait(1.0):
                shown.update()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            clock.join()


def log(comm: Communicator, message: str) -> None:
    """Write a line to the ``fem_spde`` logger, at the level INFO."""
    if comm.is_root:
        _logger.info(message)
