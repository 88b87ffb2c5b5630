"""The operators' dependence on time, separated into fixed vectors and weights that change.

Each of the drift B(t), the loads and the walls' masses is written as Σ_k θ_k(t) v_k, with fixed
matrices or vectors v_k and piecewise polynomials θ_k. Only the v_k then have to be projected.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...assembly.operators import DRIFT, SCALE, SOURCE, WALLS, Operators
from ...linalg.piecewise import Piecewise, merged_breaks
from ...linalg.separation import WHOLE, Entries, separated
from ...linalg.sparse import csr
from ..scheme import MissedData

# The most times that cells of time are halved, beyond those that the scan of the data has found.
# Smooth data needs a few, and a moving edge any number.
_HALVINGS = 64


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights θ(t) of the drifts, of the loads and of the walls' masses, and g(t)²."""

    drift: Piecewise
    load: Piecewise
    wall: Piecewise
    g2: Piecewise

    @cached_property
    def forcing(self) -> Piecewise:
        """The weights of the loads, followed by those of the walls' masses."""
        return Piecewise.side_by_side([self.load, self.wall])

    def edges(self, start: float, stop: float, *parts: Piecewise) -> np.ndarray:
        """The rising times from start to stop at which the drift or one of the ``parts`` breaks."""
        return reduce(merged_breaks, (x.breaks_between(start, stop) for x in (self.drift, *parts)))


class TimeData:
    """The separated data of a level, from time zero to a finite ``span``.

    Without ``has_drift`` there are no drifts, since B is then part of the stiffness matrix.

    Attributes:
        weights: The weights in time.
        drifts: The matrices of B(t) = weights.drift(t) @ drifts.
        loads: A row for M x(0) + wall_mass(0), then rows for the loads, then for the walls' masses.
    """

    def __init__(self, operators: Operators, span: float, has_drift: bool) -> None:
        self._operators, self._span = operators, span
        self._changing: list[tuple[str, Piecewise, bool]] = []  # a name, weights, and is_load
        B, size = operators.B().sorted_indices() if has_drift else operators.M, operators.size
        rows = operators.rows
        # Rows are weighed by their response, so that a good conductor does not drown the rest.
        scale = 1 / operators.diagonal(operators.M + span * operators.A)
        drift, entries = self._separate(
            lambda t: operators.B(t).sorted_indices().data,
            np.repeat(1 / operators.diagonal(operators.M), np.diff(B.indptr)),
            operators.courses(DRIFT) if size else [],
            is_present=has_drift,
            is_load=False,
            entries=Entries(rows.comm, slice(B.indptr[rows.mine.start], B.indptr[rows.mine.stop])),
        )
        self.drifts = [csr((row, B.indices, B.indptr), B.shape) for row in entries]
        load, loads = self._separate(
            lambda t: operators.source(t) + operators.wall_load(t),
            scale,
            operators.courses(SOURCE, WALLS, DRIFT) if size else [],
        )
        courses = operators.courses(WALLS) if size else []
        wall, masses = self._separate(operators.wall_mass, scale, courses, is_present=bool(courses))
        g2, squares = self._separate(
            lambda t: operators.g(np.array([t])) ** 2,
            np.ones(1),
            operators.courses(SCALE),
            is_load=False,
        )
        g2 = replace(g2, coefficients=g2.coefficients @ squares.reshape(-1, 1))
        start = operators.initial_load() * (operators.end_time < math.inf)
        self.loads = np.vstack(
            [start + operators.wall_mass(0.0) if len(wall) else start, *loads, *masses]
        )
        self.weights = Weights(drift, load, wall, g2)

    def _separate(
        self,
        f: Callable[[float], np.ndarray],
        scale: np.ndarray,
        courses: list[tuple[str, Piecewise]],
        is_present: bool = True,
        is_load: bool = True,
        entries: Entries = WHOLE,
    ) -> tuple[Piecewise, np.ndarray]:
        """The weights and the fixed rows of one part of the data: f(t) = weights(t) @ rows.

        Args:
            f: The part as a vector, at a time.
            scale: The weight of each entry of that vector in the error of the separation.
            courses: The name and the course in time of each changing datum that enters the part.
            is_present: Whether the problem has this part. If not, there are no rows.
            is_load: Whether the part affects only the mean.
            entries: The entries of the vector that this rank holds.
        """
        if not (courses and is_present):
            rows = np.array([f(0.0)] if is_present else [])
            return Piecewise.constant(np.ones(len(rows)), self._span), rows
        halvings = round(_HALVINGS * max(self._operators.effort, 1.0))
        steady = Piecewise.constant([1.0], self._span)
        course = Piecewise.side_by_side([steady, *(each for _, each in courses)])
        weights, rows = separated(lambda t: scale * f(t), course, halvings, entries)
        worst = max(courses, key=lambda each: each[1].misses @ np.diff(each[1].breaks))[0]
        self._changing.append((worst, weights, is_load))
        return weights, rows / scale

    def missed(self, times: np.ndarray) -> MissedData:
        """The datum that was followed worst, as it is felt at some times."""
        found = [MissedData()]
        for name, weights, is_load in self._changing if len(times) else ():
            share, when = weights.shortfall(times)
            cause = f"{name} changes too often to be followed, as near t = {when:.6g}"
            found.append(MissedData(share, cause, is_load))
        return max(found)
