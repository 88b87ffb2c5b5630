"""Hands a distributed factor to each rank as a file, so that any one of them can read it alone.

A node has one copy, in its temporary folder. The file has no name, and so it ends with the job.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack, suppress

import numpy as np

from ..assembly.space import Space
from ..errors import LimitError, StorageError
from ..linalg.row_file import RowFile


def _require_room(shape: tuple[int, int], folder: str) -> None:
    size, free = 8 * shape[0] * shape[1], shutil.disk_usage(folder).free
    if size > free:
        raise LimitError(
            f"the field's factor takes {size / 1e9:.3g} GB, and the temporary folder {folder} has "
            f"{free / 1e9:.3g} GB free. Set TMPDIR to a larger one, or use mc, which needs no file."
        )


def gather_to_file(space: Space, factor: np.ndarray) -> RowFile:
    """A file with all rows of a factor, of which each rank passes the rows that it holds.

    The first rank of each node writes the file. A rank that cannot open it writes one of its own.
    """
    comm, shape = space.comm, (space.size, factor.shape[1])
    first_on_node = comm.hosts.index(comm.hosts[comm.rank])
    folder = tempfile.gettempdir()
    try:
        with ExitStack() as stack:
            own = stack.enter_context(tempfile.NamedTemporaryFile(prefix="fem_spde-", buffering=0))
            path, descriptor = comm.gather(own.name)[first_on_node], own.fileno()
            if first_on_node != comm.rank:
                with suppress(OSError):  # ranks may have private folders
                    descriptor = stack.enter_context(open(path, "rb")).fileno()
            rows, writes = RowFile(descriptor, shape), descriptor == own.fileno()
            file = os.fdopen(os.dup(own.fileno()), "wb")
            comm.gather(None)  # all have opened it before it loses its name
        with file:
            if writes:
                _require_room(shape, folder)
            file.writelines(block.data for block in space.to_write(factor, writes) if block.size)
    except OSError as error:
        raise StorageError(
            f"cannot keep the field's factor in {folder}: {error.strerror}. Set TMPDIR to another "
            "folder, or use mc, which needs no file."
        ) from error
    comm.gather(None)  # all is written before any rank reads
    return rows
