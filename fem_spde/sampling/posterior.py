"""A law given readings, by a square-root Kalman filter and a smoother.

The law's coordinates and the readings v_j of the time j follow

    y_j = carry_j y_{j−1} + shock_j η_j,        v_j = H_j y_j + root_j ε_j,

for standard normal η and ε. A sample of the posterior is one of the prior, less the smoother's
estimate from that sample's own simulated readings (Matheron's rule). So two levels stay coupled if
they share the readings' errors ε.

A truncated law is too smooth, and precise readings would pin it down completely. So the variance
that it has lost at the sensors counts as further sensor noise: once with the correlation of its
sketch, and once node by node, since the sketch may have fewer columns than there are sensors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import linalg, special

from ..linalg.series import times
from ..model.observations import Observations
from ..moments.law import Law
from ..parallel.streams import probe_stream
from ..resources import require_memory
from .process import ByTime, Process

# In a reading's own deviations: what is below the rounding of a law, and a misfit far above that.
_CERTAIN, _CONTRADICTION = 1e-7, 1e-4
_MEAN_ROUNDING = 1e-8  # relative: that of the iterative solvers
_UNLIKELY = 1e-7  # the chance of a false alarm, for each of the two tests
_PROBES = 16  # samples, which give a deviation to within a half


@dataclass(eq=False)
class _Readings:
    """The readings of one time, v = H y + root ε, less their prior mean.

    Their innovations e = W (v − H E[y | earlier readings]) are standard normal. ``whiten`` sets W
    and the attributes after it.

    Attributes:
        numbers: Their indices in the observations, and so in ε.
        nodes, weights: The nodes around the sensors, and the matrix that interpolates from those.
        misfit: The values that were read, less the prior mean.
        lost: The link's lost columns at the sensors.
        scale: Their prior deviations, roughly.
        gain: Cov(y, e).
        certain: Rows with the combinations of readings that have no variance, in units of
            ``scale``.
        log_determinant: The logarithm of the determinant of Cov(v | earlier readings), on its
            range.
    """

    numbers: np.ndarray
    nodes: np.ndarray
    weights: sp.csr_array
    misfit: np.ndarray
    H: np.ndarray
    lost: np.ndarray
    root: np.ndarray
    scale: np.ndarray
    W: np.ndarray = None  # type: ignore[assignment]
    gain: np.ndarray = None  # type: ignore[assignment]
    certain: np.ndarray = None  # type: ignore[assignment]
    log_determinant: float = 0.0

    def whiten(self, factor: np.ndarray) -> np.ndarray:
        """Set the innovations, given a factor F of y = F u before these readings.

        Returns Cov(e, (u, ε)), of shape (innovations, columns of F + readings).
        """
        array = np.hstack([self.H @ factor, self.root]) / self.scale[:, None]
        U, s, Vt = linalg.svd(array, full_matrices=False)
        count = np.count_nonzero(s > _CERTAIN)
        self.W, self.certain = (U[:, :count] / s[:count]).T / self.scale, U[:, count:].T
        self.gain = factor @ Vt[:count, : factor.shape[1]].T
        volume = self.scale
        if count < len(s):
            volume = np.abs(np.diag(np.linalg.qr(self.scale[:, None] * U[:, :count], "r")))
        self.log_determinant = 2 * (np.log(s[:count]).sum() + np.log(volume).sum())
        return Vt[:count]


class Posterior(Process):
    """A law given readings, as a linear map of the shocks and the readings' errors.

    Args:
        law: The prior.
        given: The readings.
        places: For each reading, the index of its time in the law.
    """

    def __init__(self, law: Law, given: Observations, places: np.ndarray) -> None:
        super().__init__(law)
        self.given, self.readings = given, len(given)
        most = np.bincount(places).max()
        require_memory(f"{most} readings at one time", "Use fewer sensors", 80.0 * most**2)
        #: The matrix from the values at the nodes to the readings.
        self.matrix = matrix = given._matrix(law.space.evaluation)
        probes = self._forward(self.shocks(probe_stream(17), _PROBES))
        self._seen = {
            j: self._readings(j, np.flatnonzero(places == j), matrix, probes[j])
            for j in np.unique(places).tolist()
        }
        self.read_times = set(self._seen)
        F, last = np.empty((0, 0)), max(self._seen)
        for j in range(last + 1):  # the filter's pass, which sets the gain of each time
            F = self._filter_step(j, F)[0]
            F = np.linalg.qr(F.T, "r").T if j < last and F.size else F[:, :0]
        misfits = {j: seen.misfit[:, None] for j, seen in self._seen.items()}
        self._innovations = list(self._innovate(misfits))
        shocks, self._weights = self._smooth(misfits)
        self.shifts = self._forward(shocks)
        shifts = (link.basis @ y for link, y in zip(self.links, self.shifts, strict=True))
        self.mean = law.means + [law.space.whole(shift)[:, 0] for shift in shifts]

    def _readings(
        self, j: int, numbers: np.ndarray, matrix: sp.csr_array, probes: np.ndarray
    ) -> _Readings:
        """The readings of time j, which are some ``numbers`` of all.

        ``matrix`` interpolates at all sensors, and ``probes`` has prior samples of y_j as columns.
        """
        link, rows, values = self.links[j], matrix[numbers], self.given.values[numbers]
        nodes = np.unique(rows.indices)
        weights, root = rows[:, nodes], np.diag(self.given.noise_std[numbers])
        basis, lost = (self.law.space.rows_at(x, nodes) for x in (link.basis, link.lost))
        H, prior = weights @ basis, rows @ self.law.means[j]
        if lost.any():
            apart = weights.toarray() * linalg.norm(lost, axis=1)
            U, s, _ = linalg.svd(np.hstack([root, weights @ lost, apart]), full_matrices=False)
            root = U * s @ U.T  # the symmetric root, so that it is alike on all levels
        scale = linalg.norm(np.hstack([H @ probes / math.sqrt(_PROBES), root]), axis=1)
        size = max(np.abs(values).max(), np.abs(self.law.means[j]).max()) or 1.0
        scale[scale == 0] = size * _MEAN_ROUNDING / _CONTRADICTION
        return _Readings(
            numbers,
            nodes,
            weights,
            misfit=values - prior,
            H=H,
            lost=weights @ lost,
            root=root,
            scale=scale,
        )

    def _filter_step(self, j: int, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict time j from a factor F of the time before, and take in any readings at j.

        Returns the new factor, of y_j = F u given the readings so far, and the covariance of the
        innovations with the standard normal u. The old u is the start of the new one.
        """
        link = self.links[j]
        F = np.hstack([times(link.carry, F), link.dense_shock]) if j else link.dense_shock
        if not (seen := self._seen.get(j)):
            return F, np.empty((0, F.shape[1]))
        E = seen.whiten(F)
        return np.pad(F, ((0, 0), (0, len(seen.root)))) - seen.gain @ E, E

    def _innovate(self, misfits: ByTime) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Filter some misfits, which have a column for each sample.

        For each time j with readings this yields j, the misfits less their prediction from earlier
        readings, and the innovations e.
        """
        y = np.zeros((len(self.links[0].shock), next(iter(misfits.values())).shape[1]))
        for j, link in enumerate(self.links[: max(self._seen) + 1]):
            y = times(link.carry, y) if j else y
            if seen := self._seen.get(j):
                e = seen.W @ (rest := misfits[j] - seen.H @ y)
                y = y + seen.gain @ e
                yield j, rest, e

    def _smooth(self, misfits: ByTime) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """The mean of the shocks given some misfits v, and the weights Cov(v)⁻¹ v by time."""
        innovations = {j: e for j, _, e in self._innovate(misfits)}
        count = innovations[max(innovations)].shape[1]
        shocks, weights, r = [], {}, np.zeros((len(self.links[-1].shock), count))
        for j, link in reversed(list(enumerate(self.links))):
            if seen := self._seen.get(j):
                weights[j] = seen.W.T @ (innovations[j] - seen.gain.T @ r)
                r = r + seen.H.T @ weights[j]
            shocks.append(times(link.shock.T, r))
            r = times(link.carry.T, r) if j else r
        return shocks[::-1], weights

    def _project(
        self, shocks: Sequence[np.ndarray], errors: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Project shocks and errors orthogonally on those that change no reading."""
        y, errors = self._forward(shocks), errors.copy()
        read = {j: x.H @ y[j] + x.root @ errors[x.numbers] for j, x in self._seen.items()}
        found, weights = self._smooth(read)
        for j, seen in self._seen.items():
            errors[seen.numbers] -= seen.root @ weights[j]
        return [eta - part for eta, part in zip(shocks, found, strict=True)], errors

    def states(self, shocks: Sequence[np.ndarray], errors: np.ndarray) -> list[np.ndarray]:
        return self._forward(self._project(shocks, errors)[0])

    def gradient(self, loads: ByTime, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        return self._project(self._backward(loads, count), np.zeros((self.readings, count)))

    @cached_property
    def _covariances(self) -> list[np.ndarray]:
        """Cov(y_j | all readings) for each time, by a pass forwards and one backwards."""
        entries = sum(len(link.shock) ** 2 for link in self.links)
        what = f"the conditioned law at {len(self.links)} times"
        require_memory(what, "Use fewer times, or method='low-rank'", 16.0 * entries)
        # For each time: F, and the covariances of the u before with its u and with its innovations.
        steps, F = [], np.empty((0, 0))
        for j in range(len(self.links)):
            before = F.shape[1]
            F, E = self._filter_step(j, F)
            if j and F.size:
                Q, R = np.linalg.qr(F.T)
                F, A = R.T, Q[:before]
            else:
                A = np.eye(before, F.shape[1])
            steps.append((F, A, E[:, :before].T))
        # D = I − Cov(u | all readings) gathers what the later readings tell.
        covariances, D = [], np.zeros((F.shape[1], F.shape[1]))
        while steps:
            F, A, E = steps.pop()
            covariances.append((F - F @ D) @ F.T if D.any() else F @ F.T)
            D = E @ E.T + A @ D @ A.T
        return covariances[::-1]

    def covariance(self, j: int) -> np.ndarray:
        return self._covariances[j]

    def responses(self, changes: ByTime, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        fields = super().responses(changes, sorted({*wanted, *self._seen}))
        read = np.empty((self.readings, next(iter(changes.values())).shape[1]))
        for j, seen in self._seen.items():
            read[seen.numbers] = seen.weights @ self.law.space.rows_at(fields[j], seen.nodes)
        return {j: fields[j] - part for j, part in self.explained(read, wanted).items()}

    def explained(self, read: np.ndarray, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        """The change of the mean at the ``wanted`` times, for each column of changed readings."""
        y = self._forward(self._smooth({j: read[x.numbers] for j, x in self._seen.items()})[0])
        return {j: self.links[j].basis @ y[j] for j in wanted}

    def lost_shift(self, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        """A sample of what truncation has dropped from the mean, as a column for each time."""
        lost = {
            j: self.links[j].lost @ (seen.lost.T @ self._weights[j])
            for j, seen in self._seen.items()
        }
        return self.responses(lost, wanted)

    def contradiction(self) -> str | None:
        """The message that the readings are impossible, or None if they are possible.

        They are impossible if the model and the other readings leave no variance, and fix another
        value.
        """
        for j, rest, _ in self._innovations:
            seen = self._seen[j]
            misses = np.abs(seen.certain.T @ (seen.certain @ (rest[:, 0] / seen.scale)))
            rounding = _MEAN_ROUNDING * linalg.norm(self.given.values[seen.numbers] / seen.scale)
            if misses.max() > _CONTRADICTION + rounding:
                reading = self.given._describe(seen.numbers[misses.argmax()])
                return (
                    f"the reading {reading} is impossible: "
                    "the model and the other readings fix another value there, as on a Dirichlet "
                    "wall or between sensors in one cell. Give a larger noise_std, or a finer mesh"
                )
        return None

    def log_likelihood(self) -> float:
        """The logarithm of the readings' density, on the subspace where they can lie."""
        if self.contradiction():
            return -math.inf
        e = np.vstack([e for *_, e in self._innovations])
        determinant = sum(seen.log_determinant for seen in self._seen.values())
        return -float(np.sum(e**2) + determinant + len(e) * math.log(2 * math.pi)) / 2

    def surprise(self) -> str | None:
        """The warning that the readings are very unlikely, or None if they are not.

        One test takes the χ² of all readings, and one the reading that is furthest from what the
        others suggest.
        """
        scores = np.zeros(self.readings)
        for j, _, e in self._innovations:
            W, numbers = self._seen[j].W, self._seen[j].numbers
            scores[numbers] = np.abs(e[:, 0] @ W) / np.maximum(linalg.norm(W, axis=0), 1e-300)
        e = np.vstack([e for *_, e in self._innovations])
        chances = special.chdtrc(len(e) or 1, np.sum(e**2)), len(e) * special.ndtr(-scores.max())
        if not len(e) or min(chances) > _UNLIKELY:
            return None
        worst = self.given._describe(int(scores.argmax()))
        return (
            f"the observations are very unlikely under the model: χ² = {np.sum(e**2):.3g} for "
            f"{len(e)} readings, and {worst} is {scores.max():.3g} standard deviations from what "
            "the others suggest. Check the units, noise_std and the model."
        )
