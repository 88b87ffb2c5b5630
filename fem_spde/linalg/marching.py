"""A Krylov space for a flow that carries its loads across many cells before they diffuse.

The rates then lie near the imaginary axis, where sweeps over real shifts stall. But the response
is a sum of the iterates of z ← z − 2s (K + sM)⁻¹ M z, with Laguerre functions of the time as
weights. Those are midpoint steps, and a few principal directions hold hundreds of them.
"""

import math
from typing import Any

import numpy as np

from .krylov import KrylovSpace
from .partition import Map

_SNAPSHOTS = 64  # that are compressed together, which makes it a matrix product
# Each sweep goes further, and the second keeps smaller directions, so a change shows either lack.
_LONGER, _FIRST_FLOOR = 1.4, 100


class MarchedSpace(KrylovSpace):
    """Each sweep also follows its first loads for some ``steps`` of one ``shift``."""

    is_exhaustive = True

    def __init__(self, *arguments: Any, shift: float, solve: Map, steps: float) -> None:
        super().__init__(*arguments)
        self._shift, self._solve, self._steps = shift, solve, steps

    def _norm(self, z: np.ndarray) -> float:
        return math.sqrt(self._partition.comm.sum(np.einsum("ki,ki->k", self._times_M(z), z)).sum())

    def sweep(self, loads: np.ndarray) -> None:
        partition, floor = self._partition, self._floor * (1 if len(self) else _FIRST_FLOOR)
        z = partition.solve(self._solve, loads[: len(loads) // len(self.shifts)])
        least, count = floor * self._norm(z), math.ceil(_SNAPSHOTS / len(z))
        for _ in range(math.ceil(self._steps / count)):
            snapshots = []
            for _ in range(count):
                snapshots.append(z)
                z = z - 2 * self._shift * partition.solve(self._solve, self._times_M(z))
            if (size := self._norm(block := np.vstack(snapshots))) <= least:
                break
            self.include(block, max(least / size, 1e-14))
        self._steps *= _LONGER
        super().sweep(loads)
