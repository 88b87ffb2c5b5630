"""How an error travels to the other ranks, and how the job then prints it only once."""

import pickle
import sys
from types import TracebackType

from ..errors import Error

_IS_COPY = "_fem_spde_copy"  # the attribute that marks an error which came from another rank


def portable(error: BaseException) -> BaseException:
    """The error itself if it survives pickling, or else an ``Error`` with its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")
    return error


class _QuietForCopies:
    """Wraps ``sys.excepthook``, and passes on all but the copies of another rank's error."""

    def __init__(self) -> None:
        self._previous = sys.excepthook

    def __call__(
        self, kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        if not hasattr(error, _IS_COPY):
            self._previous(kind, error, traceback)


def report_once(error: BaseException, origin: int, is_origin: bool) -> None:
    """If nobody catches a shared error, let only the rank where it arose print the traceback."""
    error.add_note(f"(raised on rank {origin} and passed to all ranks)")
    if not is_origin:
        setattr(error, _IS_COPY, True)
        if not isinstance(sys.excepthook, _QuietForCopies):
            sys.excepthook = _QuietForCopies()
