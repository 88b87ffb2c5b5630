"""Random streams, keyed by what they are for and never by the rank that draws them."""

import secrets
from enum import IntEnum

import numpy as np

from ..errors import whole_number
from .communicator import Communicator


class Purpose(IntEnum):
    """The first part of a stream's key. The numbers are part of what a seed means."""

    SAMPLES = 0
    SCRAMBLING = 1
    TRUNCATION = 2
    PROBES = 3
    PERTURBATIONS = 4
    ANCHORS = 5
    CONTRIBUTIONS = 6


def stream(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """An independent generator for each seed, purpose and key, such as (level, batch)."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *key))
    return np.random.Generator(np.random.SFC64(sequence))


def probe_stream(*key: int) -> np.random.Generator:
    """Fixed random numbers for randomised algorithms, whose result must not depend on a seed."""
    return stream(0, Purpose.PROBES, *key)


def agreed_seed(seed: int | None, comm: Communicator) -> int:
    """The seed that all ranks use: rank 0's, or a fresh one if that is None."""
    return comm.on_root(
        lambda: secrets.randbits(53) if seed is None else whole_number("seed", seed, minimum=0)
    )
