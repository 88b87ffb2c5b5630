"""What this process may use: memory, cores and samples. Requests beyond that are refused early."""

from dataclasses import dataclass

from .errors import LimitError
from .machine import announced_ranks, bound_cores, job_cores, job_memory, process_memory

_CORES = job_cores()
_USABLE_SHARE = 0.8  # of the memory, since sizes are only estimated


@dataclass(slots=True)
class Limits:
    """The limits in force, as ``fem_spde.limits``. Assign to a field to change it.

    Attributes:
        memory: The bytes that all ranks on one node may use together. The default is 80% of what
            the machine, the container or the scheduler grants the job.
        samples: The most samples of one estimate, summed over all levels.
    """

    memory: float = _USABLE_SHARE * min(job_memory(), process_memory() * announced_ranks())
    samples: float = 1e11


limits = Limits()
_ranks_seen_on_node = 1


def note_ranks_on_node(count: int) -> None:
    """Record a communicator's number of ranks on this node, in case the launcher gave none."""
    global _ranks_seen_on_node
    _ranks_seen_on_node = max(_ranks_seen_on_node, count)


def ranks_on_node() -> int:
    """How many ranks of this job share this node's memory and cores."""
    return max(_ranks_seen_on_node, announced_ranks())


def ranks_share_cores() -> bool:
    """Whether the job has more ranks than cores on this node."""
    return ranks_on_node() > _CORES


def cores_per_rank() -> int:
    """How many threads this rank can run without taking a core from another."""
    return max(1, min(len(bound_cores()), _CORES // ranks_on_node()))


def memory_per_rank() -> float:
    """The bytes that each rank may use if all use equally many."""
    return min(limits.memory / ranks_on_node(), _USABLE_SHARE * process_memory())


def fits_in_memory(each_rank: float, once: float = 0.0) -> bool:
    """Whether a node holds ``each_rank`` bytes for each of its ranks, and ``once`` bytes more."""
    fits_process = each_rank + once <= _USABLE_SHARE * process_memory()
    return fits_process and each_rank * ranks_on_node() + once <= limits.memory


def require_memory(what: str, alternative: str, each_rank: float, once: float = 0.0) -> None:
    """Raise ``LimitError`` unless some work fits in memory.

    Args:
        what: The work, as the subject of the message.
        alternative: Advice on how to need less, as a sentence without its full stop.
        each_rank: The bytes that every rank needs.
        once: Further bytes that only one rank of the node needs.
    """
    if each_rank + once > (room := _USABLE_SHARE * process_memory()):
        raise LimitError(
            f"{what} needs about {(each_rank + once) / 1e9:.3g} GB in one process, and ulimit -d "
            f"or -v leaves it {room / 1e9:.3g} GB. {alternative}, or raise that limit."
        )
    if not fits_in_memory(each_rank, once):
        ranks = ranks_on_node()
        sharing = f" for the {ranks} ranks on this node" if ranks > 1 else ""
        raise LimitError(
            f"{what} needs about {(each_rank * ranks + once) / 1e9:.3g} GB{sharing}, and the limit "
            f"is {limits.memory / 1e9:.3g} GB. {alternative}, or raise fem_spde.limits.memory."
        )


def require_samples(count: float, alternative: str) -> None:
    """Raise ``LimitError``, with the advice in ``alternative``, if ``count`` exceeds the limit."""
    if count > limits.samples:
        raise LimitError(
            f"this estimate needs about {count:.2g} samples, and the limit is "
            f"{limits.samples:.2g}. {alternative}, or raise fem_spde.limits.samples."
        )
