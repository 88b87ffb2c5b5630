"""One job at a time in a folder, by a lock that the system drops when its process dies."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import StorageError

#: The descriptors of the locks that this process holds.
_held: set[int] = set()


def _disown() -> None:
    """Close the locks in a forked child, which would otherwise keep them after its parent died."""
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_disown)


def _open(path: Path) -> int | None:
    """A descriptor of the lock file, which is made if need be, or None if it cannot be opened."""
    # NFS locks only what is open for writing. Another user's file may only be open to reading.
    for flags in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):
        with suppress(OSError):
            return os.open(path, flags, 0o666)
    return None


def _acquire(path: Path) -> int | None:
    """The descriptor of the locked file, or None in a folder where none can be made."""
    while (descriptor := _open(path)) is not None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise StorageError(
                f"the checkpoint {path.parent} is in use by another job. It was left as it is. "
                "Wait for that job to end, or give another folder."
            ) from None
        except OSError:
            return descriptor  # this file system has no locks
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)  # its last holder removed the file before we had locked it
    return None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for a block, or raise a ``StorageError`` if another job holds it."""
    path = folder / "lock"
    remove = not os.path.exists(path)  # a refused call leaves even a killed job's file as it is
    if (descriptor := _acquire(path)) is not None:
        _held.add(descriptor)
    try:
        yield
        remove = True
    finally:
        if descriptor in _held:  # unless no lock could be made, or this is a forked child
            _held.remove(descriptor)
            if remove:
                with suppress(OSError):
                    path.unlink()
            os.close(descriptor)
