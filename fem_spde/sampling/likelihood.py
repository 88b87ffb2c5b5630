"""The likelihood of readings, by a Kalman filter that takes them one at a time.

Each reading gets a forecast from all those before it. The density of all readings is the product
of the densities of those forecasts' errors. With n coordinates a reading costs n², so the whole
cost is linear in the times and in the sensors.

The filter first works on the covariance, in C. A variance is then a difference, which loses digits
if the readings are far more precise than the prior. In that case it starts again on a factor of the
covariance (Potter 1963), which loses only half as many. Readings that even this cannot tell from
certain ones are left to ``Posterior``.

The variance that a low-rank law has lost at a sensor counts as further noise of that sensor.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..jit import Kernel, agrees
from ..linalg.series import sandwich, times
from ..model.observations import Observations
from ..moments.law import Law, Link
from ..schemes.scheme import Modal
from .posterior import Posterior

# The least variance of a forecast, relative to the terms that it is a difference of. That leaves
# six digits on a covariance, and ten on a factor.
_LEAST_BY_COVARIANCE, _LEAST_BY_FACTOR = 1e-10, 1e-12
_DECLARATIONS = """
typedef struct { ptrdiff_t n; double *x, *P, *largest, *work; } State;
typedef struct { const double *H; const int64_t *rows; const double *values, *noise;
                 double *forecasts, *variances; } Readings;
int update(State s, Readings r, ptrdiff_t first, ptrdiff_t stop, double least);
int filter(State s, Readings r, ptrdiff_t count, const double *times, const int64_t *stops,
           const double *rates, const double *settled, double *lost, double least);
"""


class Forecasts(NamedTuple):
    """The law of each reading, given those of earlier times and those before it at its own.

    Attributes:
        values: The readings.
        means, variances: Their forecasts, and the variances of the forecasts' errors.
        lost_shares: The variance that the law has lost at each sensor, over that of its noise.
    """

    values: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    lost_shares: np.ndarray

    @property
    def innovations(self) -> np.ndarray:
        """The forecasts' errors over their deviations. The model makes them standard normal."""
        return (self.values - self.means) / np.sqrt(self.variances)

    @property
    def log_likelihood(self) -> float:
        """The logarithm of the density of all readings."""
        return -float(np.sum(self.innovations**2 + np.log(2 * math.pi * self.variances))) / 2

    @property
    def doubt(self) -> float:
        """About the most by which the lost variance can move ``log_likelihood``."""
        return float(self.lost_shares @ np.maximum(self.innovations**2, 1.0)) / 2


class _Filter:
    """The readings in the order of their times, and the forecasts that a pass gives them.

    Args:
        sensors: The sensor of each reading.
        stops: For each of the law's times, the number of readings up to and including its own.
        misfits: The readings less their prior means.
        noise: The variances of their errors.
    """

    def __init__(
        self, sensors: np.ndarray, stops: np.ndarray, misfits: np.ndarray, noise: np.ndarray
    ) -> None:
        self._sensors, self._stops = sensors.astype(np.int64), stops.astype(np.int64)
        self._misfits, self._noise = misfits, noise
        self.forecasts, self.variances = np.empty((2, len(misfits)))

    def _in_c(self, H: np.ndarray) -> tuple[object, ...]:
        """The fields of the C struct ``Readings``. H has a row for each sensor."""
        given = np.ascontiguousarray(H), self._sensors, self._misfits, self._noise
        return tuple(map(_KERNEL.pointer, (*given, self.forecasts, self.variances)))

    def by_modes(self, H: np.ndarray, when: np.ndarray, first: np.ndarray, modal: Modal) -> bool:
        """A pass in decoupled coordinates from a ``first`` covariance. Says if it is accurate."""
        P, pointer = sandwich(modal.inverse, first, modal.inverse).copy(), _KERNEL.pointer
        x, largest, work, lost = np.zeros((4, len(P)))
        state = len(P), *map(pointer, (x, P, largest, work))
        given = (np.ascontiguousarray(each) for each in (when, self._stops, *modal[:2], lost))
        readings = self._in_c(H @ modal.vectors)
        return bool(
            _KERNEL.lib.filter(
                state, readings, len(when), *map(pointer, given), _LEAST_BY_COVARIANCE
            )
        )

    def _steps(self, links: Iterator[Link]) -> Iterator[tuple[Link, int, int]]:
        """Each time's link with the run of its readings, up to the last time that has any."""
        stops = self._stops[: np.searchsorted(self._stops, self._stops[-1]) + 1].tolist()
        return zip(links, [0, *stops], stops, strict=False)

    def by_covariance(self, H: dict[int, np.ndarray], links: Iterator[Link]) -> bool:
        """A pass through any links. H has the sensors' rows, by the id of a basis."""
        before, pointer = None, _KERNEL.pointer
        x, P = np.zeros((2, 0, 0))
        for link, first, stop in self._steps(links):
            if before is None or link.shock is not before.shock:
                added = link.dense_shock @ link.dense_shock.T
            if before is None or link.basis is not before.basis:
                readings, room = self._in_c(H[id(link.basis)]), np.zeros((2, len(added)))
                largest, work = map(pointer, room)
            if before is None:
                x, P = np.zeros((len(added), 1)), added.copy()
            else:
                x, P = times(link.carry, x), sandwich(link.carry, P, link.carry) + added
            state, before = (len(P), pointer(x), pointer(P), largest, work), link
            if not _KERNEL.lib.update(state, readings, first, stop, _LEAST_BY_COVARIANCE):
                return False
        return True

    def by_factor(self, H: dict[int, np.ndarray], links: Iterator[Link]) -> bool:
        """The same pass on a factor F of the covariance."""
        x, F, largest = np.zeros(0), None, np.zeros(len(next(iter(H.values()))))
        for link, first, stop in self._steps(links):
            if F is None:
                x, F = np.zeros(len(link.shock)), link.dense_shock.copy()
            else:
                x, F = times(link.carry, x[:, None])[:, 0], times(link.carry, F)
                F = np.hstack([F, link.dense_shock])
                F = np.linalg.qr(F.T, "r").T if F.size else F
            rows, sensors = H[id(link.basis)], self._sensors[first:stop]
            np.maximum.at(largest, sensors, ((rows[sensors] @ F) ** 2).sum(axis=1))
            for k, sensor in enumerate(sensors.tolist(), first):
                seen, noise = rows[sensor] @ F, self._noise[k]
                if not (variance := seen @ seen + noise) > _LEAST_BY_FACTOR * largest[sensor]:
                    return False
                self.forecasts[k], self.variances[k], gain = rows[sensor] @ x, variance, F @ seen
                x += gain * ((self._misfits[k] - self.forecasts[k]) / variance)
                F -= np.outer(gain / (variance + math.sqrt(noise) * math.sqrt(variance)), seen)
        return True


def _at_sensors(
    law: Law, matrix: sp.csr_array
) -> tuple[dict[int, np.ndarray], np.ndarray, np.ndarray]:
    """A law at some sensors: their rows by the id of each basis, and the variance that is lost.

    The second has a row for each different loss, and the third gives each time's row in it.
    """
    nodes = np.unique(matrix.indices)
    weights, (bases, losses) = matrix[:, nodes], law.columns()
    H = {id(x): weights @ law.space.rows_at(x, nodes) for x in {id(x): x for x in bases}.values()}
    _, first, which = np.unique([*map(id, losses)], return_index=True, return_inverse=True)
    order, lost = np.argsort(first), []  # ids are in another order on each rank
    for rows in (law.space.rows_at(losses[j], nodes) for j in first[order]):
        apart = weights.multiply(weights) @ linalg.norm(rows, axis=1) ** 2 if rows.size else 0.0
        lost.append(((weights @ rows) ** 2).sum(axis=1) + apart)
    return H, np.array(lost), np.argsort(order)[which]


def forecasts(law: Law, given: Observations, places: np.ndarray) -> Forecasts | None:
    """The forecast of each reading, or None if one is as good as certain.

    ``places`` has the index of each reading's time in the law.
    """
    matrix, sensors = given._sensor_matrix(law.space.evaluation), given._sensors[1]
    H, losses, which = _at_sensors(law, matrix)
    prior, lost = (matrix @ law.means.T)[sensors, places], losses[which[places], sensors]
    order, noise = np.argsort(places, kind="stable"), given.noise_std**2
    stops = np.cumsum(np.bincount(places, minlength=len(law.times)))
    passes = _Filter(sensors[order], stops, (given.values - prior)[order], (noise + lost)[order])
    is_done = False
    if (modal := law.modal) is not None:
        first = law.link(0).dense_shock
        is_done = passes.by_modes(next(iter(H.values())), law.times, first @ first.T, modal)
    if is_done or passes.by_covariance(H, iter(law.links)) or passes.by_factor(H, iter(law.links)):
        back = np.argsort(order)
        shares = np.divide(lost, noise, out=np.where(lost > 0, np.inf, 0.0), where=noise > 0)
        return Forecasts(
            given.values, prior + passes.forecasts[back], passes.variances[back], shares
        )
    return None


def log_likelihood(law: Law, given: Observations, places: np.ndarray) -> tuple[float, float]:
    """The logarithm of the readings' density, and about how far truncation can have moved it."""
    if (found := forecasts(law, given, places)) is not None:
        return found.log_likelihood, found.doubt
    return Posterior(law, given, places).log_likelihood(), math.inf if law.error else 0.0


def _kernel_is_right() -> bool:
    """Whether two readings of a decaying pair, a time apart, get their normal conditional law."""
    rates, h, settled = np.array([1.0, 3.0]), np.array([1.0, -2.0]), np.array([[2.0, 1], [1, 3]])
    passes = _Filter(np.zeros(2), np.arange(1, 3), np.array([0.7, 0.1]), np.full(2, 0.5))
    passes.by_modes(h[None], np.arange(2.0), settled, Modal(rates, settled, np.eye(2), np.eye(2)))
    own, across = h @ settled @ h + 0.5, (h * np.exp(-rates)) @ settled @ h
    expected = np.array([[0, 0.7 * across / own], [own, own - across**2 / own]])
    return agrees(np.array([passes.forecasts, passes.variances]), expected)


_KERNEL = Kernel(Path(__file__).with_suffix(".c"), _DECLARATIONS, _kernel_is_right)
