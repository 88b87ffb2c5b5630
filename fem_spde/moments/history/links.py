"""The links of a law at several times, from the transition over each interval between them."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from ...assembly.space import Space
from ...discretisation import Discretisation
from ...linalg.principal import make_canonical, probes, spectrum
from ...model.covariance import Timing
from ...parallel.communicator import ALONE, Communicator
from ...parallel.progress import track
from ...resources import require_memory
from ..inputs import mode_columns
from ..law import InputCoordinates, LazyLinks, Link, Loss
from ..moments import Reduced


def require_room(times: int, entries: float) -> None:
    """Refuse a history whose matrices have too many entries."""
    what, alternative = f"the law at {times} times", "Use fewer or evenly spaced times"
    require_memory(what, f"{alternative}, a larger tol or a coarser mesh", 8.0 * entries)


def principal(
    space: Space, basis: np.ndarray, covariance: np.ndarray, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """A principal factor of a covariance in a ``basis``, and the variance of each of its columns.

    The factor has a row for each coordinate. Its signs and rotations do not depend on rounding.
    """
    variances, U = comm.on_root(partial(spectrum, covariance, must_be_definite=False))
    factor = U.reshape(len(covariance), len(variances)) * np.sqrt(variances)
    signature = space.product(probes(variances, space.size), basis)
    make_canonical(variances, signature @ factor, factor)
    return factor, variances


class Chain(LazyLinks):
    """The links of a projected scheme, whose coordinates are the same at all times.

    Intervals of the same length share their matrices, unless the dynamics changes in time.

    Args:
        level: The level of the law.
        basis: The coordinates' vectors, of shape (held nodes, coordinates).
        reduced: The scheme in those coordinates, with the modes of its inputs.
        Q: The covariances of the loads there. If the first time is zero, it has X(0)'s own.
        times: The rising times.
        losses: The error of the law at each time.
        tol: The relative tolerance of any time steps within an interval.
    """

    def __init__(
        self,
        level: Discretisation,
        basis: np.ndarray,
        reduced: Reduced,
        Q: dict[Timing, np.ndarray],
        times: np.ndarray,
        losses: Sequence[Loss],
        tol: float,
    ) -> None:
        dynamics, inputs, first = reduced.dynamics, {}, basis.shape[1]
        for source, (units, _) in dynamics.input_modes().items():
            columns = slice(first, first := first + len(units))
            inputs[source] = InputCoordinates(reduced.forcing[source], columns, units)
        if sources := tuple(inputs):
            basis = np.hstack([basis, mode_columns(level, basis.dot, dynamics, sources)])
            dynamics = dynamics.showing(sources)
        self.basis, self.losses, self.modal = basis, losses, dynamics.modal(Q)
        self._space, self._dynamics, self._inputs = level.space, dynamics, inputs
        self._Q, self._times, self._tol = Q, times.tolist(), tol
        self._first_time = math.inf if level.operators.end_time == math.inf else self._times[0]
        self._matrices: dict[str | int, tuple[np.ndarray, ...]] = {}
        self._links: list[Link] = []

    def __len__(self) -> int:
        return len(self._times)

    def _key(self, j: int) -> str | int:
        """What the times with the same matrices have in common."""
        is_shared = j and self._dynamics.is_invariant
        return f"{self._times[j] - self._times[j - 1]:.11g}" if is_shared else j

    def _transition(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The carry up to time j, and the covariance that is new then."""
        if not j:
            return np.empty(0), self._dynamics.first_covariance(
                self._first_time, self._Q, self._tol
            )
        later = self._Q.copy()
        later.pop(Timing.START, None)
        return self._dynamics.transition(self._times[j - 1], self._times[j], later, self._tol)

    def link(self, j: int, comm: Communicator) -> Link:
        if (key := self._key(j)) not in self._matrices:
            carry, covariance = comm.on_root(partial(self._transition, j))
            self._matrices[key] = carry, *principal(self._space, self.basis, covariance, comm)
        carry, shock, variances = self._matrices[key]
        return Link(self.basis, carry, shock, variances, *self.losses[j], self._inputs)

    def computed(self, comm: Communicator) -> list[Link]:
        """All links."""
        count = len({*map(self._key, numbers := range(len(self)))})
        require_room(len(self), 2 * count * self.basis.shape[1] ** 2)
        return [self.link(j, comm) for j in track(numbers, f"history, {len(self)} times", comm)]

    def __getitem__(self, j: Any) -> Any:
        self._links = self._links or self.computed(ALONE)
        return self._links[j]

    def __iter__(self) -> Any:
        return iter(self[:])

    def moved(self, space: Space, moved: Mapping[int, Any]) -> Self:
        other, different = copy(self), {id(loss): loss for loss in self.losses}
        losses = {key: Loss(error, moved[id(lost)]) for key, (error, lost) in different.items()}
        other.basis, other.losses = moved[id(self.basis)], [losses[id(x)] for x in self.losses]
        other._space, other._inputs, other._links = space, {}, []
        return other


def without_noise(level: Discretisation, count: int) -> list[Link]:
    """The links at ``count`` times of a solution that is not random."""
    none = np.empty((level.space.held_size, 0))
    return count * [Link.of_factor(none, lost=none)]
