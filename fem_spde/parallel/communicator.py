"""The ranks of one public call, and the few collective operations that the library needs.

Every operation starts by asking whether any rank has failed. A rank that fails answers that
question instead of going on, so the others raise its error at their next operation and none hangs.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from ..errors import InputError, OutOfMemory, warn
from ..machine import return_freed_memory, reuse_freed_memory
from ..resources import cores_per_rank, note_ranks_on_node, ranks_share_cores
from . import messages
from .failures import portable, report_once

T = TypeVar("T")
_thread_pools = cache(ThreadpoolController)
# The seconds for which a waiting rank polls before it starts to sleep: briefly if another process
# needs its core, and else long enough that waking up adds little to the wait.
_BRIEF_POLLING, _LONG_POLLING = 2e-3, 0.1
_SLEEP = 2e-4  # seconds between two later polls


class Communicator:
    """An MPI communicator on which an error of one rank is raised on all.

    A *split* of some items is an array of ``size + 1`` offsets: rank r has the items from
    ``split[r]`` up to ``split[r + 1]``. Every method that communicates is collective.
    """

    def __init__(self, comm: MPI.Intracomm = MPI.COMM_SELF, show_progress: bool = False) -> None:
        self._comm = comm
        self._shared_error: BaseException | None = None
        self._is_working_alone = False
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.is_root = self.rank == 0
        #: Whether the job has more ranks than cores on this node.
        self.shares_cores = ranks_share_cores()
        #: Whether a rank that waits should soon leave its core to work in the background.
        self.leaves_cores = False
        self.show_progress = show_progress and self.is_root

    def _wait(self, request: MPI.Request) -> None:
        """Poll until a request is complete, and after a while sleep between the polls.

        Sleeping leaves the core to another process, but waking can take milliseconds.
        """
        polling = _BRIEF_POLLING if self.shares_cores or self.leaves_cores else _LONG_POLLING
        sleep_from = time.perf_counter() + polling
        while not request.Test():
            if time.perf_counter() > sleep_from:
                time.sleep(_SLEEP)
            # Background work would keep the core for a whole time slice, so do not yield to it.
            elif self.shares_cores or not self.leaves_cores:
                os.sched_yield()

    def _check(self, error: BaseException | None = None, vote: bool = True) -> bool:
        """If any rank brings an ``error``, raise that of the lowest such rank on all ranks.

        Otherwise return whether ``vote`` is true on all ranks, which costs no further message.
        """
        if self.size == 1:
            return vote
        if self._is_working_alone:
            raise RuntimeError("a task for one rank alone has called for the other ranks")
        minima = np.array([self.size if error is None else self.rank, vote])
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, minima, MPI.MIN))
        origin, all_agree = minima.tolist()
        if origin < self.size:
            is_origin = origin == self.rank
            own = portable(error) if is_origin and error is not None else None
            received = self._comm.bcast(own, root=origin)
            self._shared_error = received if own is None else own
            report_once(self._shared_error, origin, is_origin)
            raise self._shared_error
        return bool(all_agree)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that all ranks leave in the same way: normally, or with the same error."""
        try:
            yield
            self._check()
        except KeyboardInterrupt:
            # An interrupt can land inside a collective, after which no exchange is safe.
            if self.size > 1:
                self._comm.Abort(130)  # the shell's exit status for Ctrl-C
            raise
        except BaseException as error:
            if isinstance(error, MemoryError) and not isinstance(error, OutOfMemory):
                out_of_memory = OutOfMemory.in_place_of(error)
                return_freed_memory()  # ulimit counts the freed heap, and would leave no room
                self._check(out_of_memory)
                raise out_of_memory from error
            if error is not self._shared_error:
                self._check(error)
            raise

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on rank 0 and return its result everywhere."""
        return self.each([task])[0]

    def each(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run task k on rank k modulo ``size``, and return all the results on every rank."""
        with self.together():
            self._is_working_alone = self.size > 1
            try:
                results = {k: tasks[k]() for k in range(self.rank, len(tasks), self.size)}
            finally:
                self._is_working_alone = False
        for k in range(len(tasks) if self.size > 1 else 0):
            received = pkl5.Intracomm(self._comm).bcast(results.get(k), root=k % self.size)
            results.setdefault(k, received)
        return [results[k] for k in range(len(tasks))]

    def gather(self, item: T) -> list[T]:
        """Every rank's item, in the order of the ranks."""
        self._check()
        return self._comm.allgather(item) if self.size > 1 else [item]

    @cached_property
    def hosts(self) -> list[str]:
        """The name of each rank's node. The first access is collective."""
        return self.gather(MPI.Get_processor_name())

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over the ranks. The argument may be overwritten."""
        self._check()
        if self.size > 1:
            array = np.ascontiguousarray(array, dtype=float)
            messages.add_up(self._comm, array)
        return array

    def max(self, values: ArrayLike) -> Any:
        """The maximum over the ranks: a numpy scalar for a number, and else entry by entry."""
        return np.max(np.array(self.gather(values)), axis=0)

    def range(self, values: np.ndarray) -> tuple[float, float]:
        """The least and the greatest of all ranks' values."""
        minus_least, greatest = self.max([-values.min(), values.max()]).tolist()
        return -minus_least, greatest

    def checked_mpi_comm(self) -> MPI.Intracomm:
        """The raw MPI communicator for one call of another library, once no rank has failed."""
        self._check()
        return self._comm

    def split(self, count: int, block: int = 1) -> np.ndarray:
        """An even split of ``count`` items, whose shares start at multiples of ``block``."""
        blocks = -(-count // block)
        starts = [self._start(rank, blocks) * block for rank in range(self.size + 1)]
        return np.minimum(starts, count)

    def _start(self, rank: int, count: int) -> int:
        """The first of ``count`` evenly split items that belongs to a rank."""
        return -(-count * rank // self.size)

    def mine(self, split: np.ndarray) -> slice:
        """This rank's part of a split."""
        return slice(int(split[self.rank]), int(split[self.rank + 1]))

    def share(self, count: int) -> slice:
        """This rank's part of ``count`` items that are split evenly."""
        return slice(self._start(self.rank, count), self._start(self.rank + 1, count))

    def counts_from(self, sent: np.ndarray) -> np.ndarray:
        """How many items each rank will send to this one, given that this one sends ``sent[r]``."""
        ones = np.ones(self.size, int)
        return self.exchange(sent[:, None], ones, ones)[:, 0].astype(int)

    def exchange(self, local: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """Send the next ``sent[r]`` rows of ``local`` to each rank r, and get ``received[r]`` rows.

        Returns the rows that arrive, in the order of the ranks.
        """
        if self.size == 1:
            return local
        largest = max(local.size, received.sum() * local.shape[1])
        fits = self._check(vote=largest <= messages.LARGEST)
        return self._exchange(local, sent, received, fits)

    def _exchange(
        self, local: np.ndarray, sent: np.ndarray, received: np.ndarray, fits: bool
    ) -> np.ndarray:
        """``exchange``, once the ranks have agreed whether it ``fits`` in one call of MPI."""
        send, width = np.ascontiguousarray(local, dtype=float), local.shape[1]
        result = np.empty((received.sum(), width))
        messages.all_to_all(self._comm, send, sent * width, result, received * width, fits)
        return result

    def transpose(self, local: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Transpose a matrix of which each rank has some columns.

        Args:
            local: This rank's columns, of shape (all rows, own columns).
            columns: The split of the columns.
            rows: The split of the rows, which become the result's columns.

        Returns:
            This rank's columns of the transpose, of shape (all columns, own rows). As with ``.T``,
            entries that were neighbours in memory stay so.
        """
        if self.size == 1:
            return local.T
        width, height = np.diff(columns), np.diff(rows)
        sent, received = height * width[self.rank], width * height[self.rank]
        fits = max(width.max() * rows[-1], height.max() * columns[-1]) <= messages.LARGEST
        # The ranks vote on the memory order: all must use the same, and an empty share has none.
        if not self._check(vote=local.flags.c_contiguous):
            parts = [part.T for part in np.split(local, rows[1:-1])]
            send = np.empty((local.size, 1))
            for part, place in zip(parts, np.split(send, np.cumsum(sent)[:-1]), strict=True):
                place.reshape(part.shape)[:] = part
            arrived = self._exchange(send, sent, received, fits)
            return arrived.reshape(columns[-1], height[self.rank])
        arrived = self._exchange(local.reshape(-1, 1), sent, received, fits)
        blocks = zip(np.split(arrived, np.cumsum(received)[:-1]), width, strict=True)
        return np.hstack([block.reshape(height[self.rank], n) for block, n in blocks]).T

    def stack(self, local: np.ndarray, root_only: bool = False) -> np.ndarray:
        """All ranks' rows, one rank after the other. With ``root_only``, only rank 0 gets any."""
        if self.size == 1:
            return local
        heights = np.empty(self.size, np.int64)
        self.checked_mpi_comm().Allgather(np.array([len(local)], np.int64), heights)
        result = np.empty((0 if root_only and not self.is_root else heights.sum(), local.shape[1]))
        send, counts = np.ascontiguousarray(local, dtype=float), heights * local.shape[1]
        messages.collect(self._comm, send, result, counts, to_all=not root_only)
        return result

    def by_shares(self, rows: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        """An array of ``count`` rows on all ranks, of which each computes ``rows(its share)``."""
        return self.stack(rows(self.share(count)))

    def product(self, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The product of matrices that all ranks have, with the work split between them."""
        return self.stack(reduce(np.matmul, others, first[self.share(len(first))]))

    def warn(self, message: str) -> None:
        """Warn once for all ranks."""
        if self.is_root:
            warn(message)


class _OfOneCall(Communicator):
    """The ranks of one public call, which gives a warning once, however many levels it fits."""

    def __init__(self, comm: MPI.Intracomm, show_progress: bool) -> None:
        super().__init__(comm, show_progress)
        self._warnings: set[str] = set()

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            super().warn(message)


#: One rank by itself.
ALONE = Communicator()


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """Run a block with at most ``most`` BLAS threads, or with fewer if the user has set fewer."""
    pools = _thread_pools()
    with pools.limit(limits=min([most, *(pool["num_threads"] for pool in pools.info())])):
        yield


@contextmanager
def collective(comm: MPI.Intracomm | None = None, progress: bool = False) -> Iterator[Communicator]:
    """The frame of a public call: errors reach all ranks, and threads do not exceed the cores.

    It yields the ``Communicator`` of the user's ``comm``, which by default is all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
    comm = _OfOneCall(comm, bool(progress))
    with comm.together():
        note_ranks_on_node(comm.hosts.count(comm.hosts[comm.rank]))
        comm.shares_cores = ranks_share_cores()
        reuse_freed_memory()
        with blas_threads(cores_per_rank()):
            yield comm
