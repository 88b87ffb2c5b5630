"""A Krylov space for a flow that carries its loads across many cells before they diffuse.

The rates then lie near the imaginary axis, where sweeps over real shifts stall. But the response
is a sum of the iterates of z ← z − 2s (K + sM)⁻¹ M z, with Laguerre functions of the time as
weights. Here K is the whole operator, flow included. Those iterates are midpoint steps, and a few
principal directions hold hundreds of them. A direction is kept if its singular value is above the
floor, a share of the first iterate's norm. Each call of ``sweep`` enlarges the space once.
"""

import math
from typing import Any

import numpy as np

from .krylov import KrylovSpace
from .partition import Map

_SNAPSHOTS = 64  # so many iterates are compressed together, by matrix products
# Each sweep marches further than the last, and the first has a higher floor than the rest. So the
# change from sweep to sweep shows both a march that was too short and a floor that was too high.
_GROWTH_OF_STEPS, _FIRST_FLOOR_FACTOR = 1.4, 100
_LOWEST_FLOOR = 1e-14  # a smaller share of the iterates is rounding


class MarchedSpace(KrylovSpace):
    """A ``KrylovSpace`` whose sweeps also march their first loads through time.

    Args:
        arguments: Those of ``KrylovSpace``.
        shift: The s of the midpoint steps.
        solve: The solver of K + sM.
        steps: The number of steps in the first sweep.
    """

    is_exhaustive = True  # a sweep takes in the whole response, so no residual need be checked

    def __init__(self, *arguments: Any, shift: float, solve: Map, steps: float) -> None:
        super().__init__(*arguments)
        self._shift, self._solve, self._steps = shift, solve, steps

    def _norm(self, z: np.ndarray) -> float:
        """The M-norm of all vectors of a block together."""
        return math.sqrt(self._partition.comm.sum(np.einsum("ki,ki->k", self._times_M(z), z)).sum())

    def sweep(self, loads: np.ndarray) -> None:
        """March some loads until they decay, and then sweep as usual.

        ``loads`` has equally many rows for each shift in turn, and the first shift's are marched.
        """
        partition = self._partition
        floor = self._floor * (1 if len(self) else _FIRST_FLOOR_FACTOR)
        z = partition.solve(self._solve, loads[: len(loads) // len(self.shifts)])
        negligible = floor * self._norm(z)
        steps_per_block = math.ceil(_SNAPSHOTS / len(z))
        for _ in range(math.ceil(self._steps / steps_per_block)):
            snapshots = []
            for _ in range(steps_per_block):
                snapshots.append(z)
                z = z - 2 * self._shift * partition.solve(self._solve, self._times_M(z))
            block = np.vstack(snapshots)
            if (size := self._norm(block)) <= negligible:
                break
            self._take_in(block, floor=max(negligible / size, _LOWEST_FLOOR))
        self._steps *= _GROWTH_OF_STEPS
        super().sweep(loads)
