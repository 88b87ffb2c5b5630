"""A law given readings, by a square-root Kalman filter.

A sample of the posterior is one of the prior, less what a smoother makes of that sample's own
simulated readings (Matheron's rule). So two levels stay coupled if they share the readings' errors.

A truncated law is too smooth, and precise readings would pin it down completely. So what it has
lost at the sensors counts as a further error of theirs: once with the correlation of its sketch,
and once node by node, since the sketch may have fewer columns than there are sensors.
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
    """Those of one time: v = H y + root ε. Their innovations are e = W (v − H E[y | earlier]).

    Attributes:
        numbers: Their places in the observations, and so in ε.
        nodes, weights: Their interpolation.
        misfit: The values less the prior mean.
        lost: What they see of the link's lost columns.
        scale: About their prior deviations.
        gain: Cov(y, e).
        certain: Combinations of them that have no variance, in units of ``scale``.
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
        """Take in a factor of the predicted y. Returns the covariance of e with its normals."""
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
    """``places`` has the index of each reading's time."""

    def __init__(self, law: Law, given: Observations, places: np.ndarray) -> None:
        super().__init__(law)
        self.given, self.readings = given, len(given)
        most = np.bincount(places).max()
        require_memory(f"{most} readings at one time", "Use fewer sensors", 80.0 * most**2)
        matrix = given._matrix(law.space.evaluation)
        probes = self._forward(self.shocks(probe_stream(17), _PROBES))
        self._seen = {
            j: self._readings(j, np.flatnonzero(places == j), matrix, probes[j])
            for j in np.unique(places).tolist()
        }
        self.read_times = set(self._seen)
        for _ in self._filter(max(self._seen) + 1, False):
            pass
        misfits = {j: seen.misfit[:, None] for j, seen in self._seen.items()}
        self._innovations = list(self._innovate(misfits))
        shocks, self._weights = self._smooth(misfits)
        shifts = (link.basis @ y for link, y in zip(self.links, self._forward(shocks), strict=True))
        self.mean = law.means + [law.space.whole(shift)[:, 0] for shift in shifts]

    def _readings(
        self, j: int, numbers: np.ndarray, matrix: sp.csr_array, probes: np.ndarray
    ) -> _Readings:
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
        return _Readings(numbers, nodes, weights, values - prior, H, weights @ lost, root, scale)

    def _filter(self, stop: int, for_smoothing: bool) -> Iterator[tuple[np.ndarray, ...]]:
        """For each time a factor F of y = F u given the readings so far, with u standard normal.

        If it ``for_smoothing``, the covariances of the last time's u with this u and with e follow.
        """
        F = np.empty((0, 0))
        for j, link in enumerate(self.links[:stop]):
            before = F.shape[1]
            F = np.hstack([times(link.carry, F), link.dense_shock]) if j else link.dense_shock
            E = np.empty((0, F.shape[1]))
            if seen := self._seen.get(j):
                E = seen.whiten(F)
                F = np.pad(F, ((0, 0), (0, len(seen.root)))) - seen.gain @ E
            if not for_smoothing:
                F = np.linalg.qr(F.T, "r").T if j + 1 < stop and F.size else F[:, :0]
                yield (F,)
            elif j and F.size:
                Q, R = np.linalg.qr(F.T)
                yield (F := R.T), Q[:before], E[:, :before].T
            else:
                yield F, np.eye(before, F.shape[1]), E[:, :before].T

    def _innovate(self, misfits: ByTime) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each time with readings: what earlier ones leave of some misfits, and their e."""
        y = np.zeros((len(self.links[0].shock), next(iter(misfits.values())).shape[1]))
        for j, link in enumerate(self.links[: max(self._seen) + 1]):
            y = times(link.carry, y) if j else y
            if seen := self._seen.get(j):
                e = seen.W @ (rest := misfits[j] - seen.H @ y)
                y = y + seen.gain @ e
                yield j, rest, e

    def _smooth(self, misfits: ByTime) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """The shocks' mean given some misfits, and those over their covariance."""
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

    def _unseen(
        self, shocks: Sequence[np.ndarray], errors: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Their orthogonal projection on what changes no reading."""
        y, errors = self._forward(shocks), errors.copy()
        read = {j: x.H @ y[j] + x.root @ errors[x.numbers] for j, x in self._seen.items()}
        found, weights = self._smooth(read)
        for j, seen in self._seen.items():
            errors[seen.numbers] -= seen.root @ weights[j]
        return [eta - part for eta, part in zip(shocks, found, strict=True)], errors

    def states(self, shocks: Sequence[np.ndarray], errors: np.ndarray) -> list[np.ndarray]:
        return self._forward(self._unseen(shocks, errors)[0])

    def gradient(self, loads: ByTime, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        return self._unseen(self._backward(loads, count), np.zeros((self.readings, count)))

    @cached_property
    def _covariances(self) -> list[np.ndarray]:
        """Backwards in time, D = I − Cov(u | all readings) gathers what later ones tell."""
        entries = sum(len(link.shock) ** 2 for link in self.links)
        what = f"the conditioned law at {len(self.links)} times"
        require_memory(what, "Use fewer times, or method='low-rank'", 16.0 * entries)
        steps, covariances = list(self._filter(len(self.links), True)), []
        D = np.zeros(2 * steps[-1][0].shape[1:])
        while steps:
            F, A, E = steps.pop()
            covariances.append((F - F @ D) @ F.T if D.any() else F @ F.T)
            D = E @ E.T + A @ D @ A.T
        return covariances[::-1]

    def covariance(self, j: int) -> np.ndarray:
        return self._covariances[j]

    def responses(self, changes: ByTime, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        fields = super().responses(changes, sorted({*wanted, *self._seen}))
        rows_at = self.law.space.rows_at
        read = {j: x.weights @ rows_at(fields[j], x.nodes) for j, x in self._seen.items()}
        y = self._forward(self._smooth(read)[0])
        return {j: fields[j] - self.links[j].basis @ y[j] for j in wanted}

    def lost_shift(self, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        """A sample of what truncation has dropped from the mean, as a column for each time."""
        lost = {
            j: self.links[j].lost @ (seen.lost.T @ self._weights[j])
            for j, seen in self._seen.items()
        }
        return self.responses(lost, wanted)

    def contradiction(self) -> str | None:
        """Why the readings cannot be, if the model is certain of something else."""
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
        """A warning if the readings are wildly unlikely, all together or one among the others."""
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
