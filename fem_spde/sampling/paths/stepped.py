"""Paths by a level's own steps: R x_{j+1} = F_j x_j + g_j ΔW_j."""

from collections.abc import Iterable
from itertools import compress
from typing import Self

import numpy as np

from ...linalg.products import product
from ...parallel.communicator import Communicator
from ...solvers.direct import DENSE_SIZE
from .paths import Paths, SharedSpan


class SteppedPaths(Paths):
    """Paths of a level with steps. On a small level, a step is two dense products."""

    def _prepare(self, comm: Communicator, coarser: Self | None) -> None:
        self._scheme = scheme = self.level.scheme.stepped
        self.lengths = self.variances = np.broadcast_to(scheme.dt, scheme.steps)
        self.solve = scheme.solver_for(scheme.R)
        self.solver, self._dense = self.solve.name, None
        if scheme.operators.is_autonomous and self.level.size <= DENSE_SIZE:
            self._dense = self.solve(scheme.F(0).toarray()), self.solve(self._noise)

    def advance(
        self, x: np.ndarray, j: int, loads: np.ndarray | None, increment: np.ndarray
    ) -> np.ndarray:
        assert loads is not None  # with steps, every source has a factor
        forcing = self._scheme.g[j] * increment
        if self._dense is not None and loads is self._noise:
            x = self._dense[0] @ x
            x += self._dense[1] @ forcing
            return x
        rhs = product(self._scheme.F(j), x)
        # In the order that the solver has left x in, since a mixed sum is slow.
        rhs += np.matmul(loads, forcing, out=np.empty_like(rhs))
        return self.solve(rhs, guess=x)

    def shared_with(self, coarse: Self) -> Iterable[SharedSpan]:
        ratio = len(self.variances) // len(coarse.variances)
        return (
            SharedSpan(self._scheme.dt, ends_fine=True, ends_coarse=(j + 1) % ratio == 0)
            for j in range(len(self.variances))
        )

    def outputs(
        self, times: np.ndarray, comm: Communicator
    ) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        steps = np.rint(times / self._scheme.dt).astype(int)
        is_kept = np.isin(np.arange(len(self.variances) + 1), steps)
        return steps, compress(self._scheme.mean_path(self.solve), is_kept)
