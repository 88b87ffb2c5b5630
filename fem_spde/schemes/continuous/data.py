"""The operators' dependence on time, as fixed matrices and loads with weights that change."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...assembly.operators import DRIFT, SCALE, SOURCE, WALLS, Operators
from ...linalg.piecewise import WHOLE, Entries, Piecewise, separated

_HALVINGS = 64  # beyond the scan's cells. Smooth data needs a few, and a moving edge any number


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of the drifts, of the loads and of the walls' masses, and g²."""

    drift: Piecewise
    load: Piecewise
    wall: Piecewise
    g2: Piecewise

    def edges(self, start: float, stop: float, *parts: Piecewise) -> np.ndarray:
        """The breaks of the drift and of some other parts between two times."""
        breaks = np.concatenate([[start, stop], *(part.breaks for part in (self.drift, *parts))])
        return np.unique(breaks.clip(start, stop))


class TimeData:
    """B(t) = weights.drift(t) @ drifts, and likewise the loads. ``span`` is finite.

    Attributes:
        loads: Rows for M x(0) + wall_mass(0), for the loads, and for the walls' masses.
        error: What the worst part misses, relatively, and the cause.
    """

    def __init__(self, operators: Operators, span: float, has_drift: bool) -> None:
        self._operators, self._span, self.error = operators, span, (0.0, "")
        B, size = operators.B().sorted_indices() if has_drift else operators.M, operators.size
        rows = operators.rows
        # Rows are weighed by their response, so that a good conductor does not drown the rest.
        scale = 1 / operators.diagonal(operators.M + span * operators.A)
        drift, entries = self._part(
            "advection or reaction",
            lambda t: operators.B(t).sorted_indices().data,
            np.repeat(1 / operators.diagonal(operators.M), np.diff(B.indptr)),
            operators.breaks(DRIFT) if size else None,
            has_drift,
            Entries(rows.comm, slice(B.indptr[rows.mine.start], B.indptr[rows.mine.stop])),
        )
        self.drifts = [sp.csr_matrix((row, B.indices, B.indptr), B.shape) for row in entries]
        times = operators.breaks(DRIFT, SOURCE, WALLS) if size else None
        load, loads = self._part(
            "source or boundary",
            lambda t: operators.source(t) + operators.wall_load(t),
            scale,
            times,
        )
        times = operators.breaks(WALLS) if size else None
        wall, masses = self._part("boundary", operators.wall_mass, scale, times, times is not None)
        g2, squares = self._part(
            operators.g.name,
            lambda t: operators.g(np.array([t])) ** 2,
            np.ones(1),
            operators.breaks(SCALE),
        )
        g2 = replace(g2, coefficients=g2.coefficients @ squares.reshape(-1, 1))
        start = operators.initial_load() * (operators.end_time < math.inf)
        self.loads = np.vstack(
            [start + operators.wall_mass(0.0) if len(wall) else start, *loads, *masses]
        )
        self.weights = Weights(drift, load, wall, g2)

    def _part(
        self,
        name: str,
        f: Callable[[float], np.ndarray],
        scale: np.ndarray,
        breaks: np.ndarray | None,
        is_there: bool = True,
        entries: Entries = WHOLE,
    ) -> tuple[Piecewise, np.ndarray]:
        if breaks is None or not is_there:
            rows = np.array([f(0.0)] if is_there else [])
            return Piecewise.constant(np.ones(len(rows)), self._span), rows
        halvings = round(_HALVINGS * max(self._operators.effort, 1.0))
        weights, rows = separated(lambda t: scale * f(t), breaks, halvings, entries)
        cause = f"{name} changes too often to be followed, as near t = {weights.worst:.6g}"
        self.error = max(self.error, (weights.error, cause))
        return weights, rows / scale
