"""Estimates the error of a low-rank law, by random trials of the true operator on the surrogate.

The surrogate is the scheme on a few long steps. Loads that stand for the omitted modes are run
through it to measure their effect. A projection is tested by applying the surrogate's covariance
to random probes, once on the whole space and once in the projection's coordinates.

The iterations choose their modes and their space by estimates of their own, and cannot see where
those fail. This estimator shares neither their points nor their random numbers.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.failures import Unresolved
from ...linalg.partition import Partition
from ...linalg.principal import columns_needed, tail_sums, white_loads
from ...model.covariance import Source, Timing
from ...parallel.streams import probe_stream
from ...schemes.scheme import Dynamics, Scheme
from ...schemes.surrogate import ModeLoads, Rows, Stepper
from .expansion import Expansion

# If one direction holds all the error, a mean of 16 squares falls short of half its expectation
# in 5% of cases, and the root of a mean of 8 in 2%. Falling short of a sixth is below 1e-4.
_SAMPLES, _PROBES, MARGIN = 16, 8, 2.0
# So many trial solutions show where a projection errs, though not by how much.
_SOLUTIONS = 4
# A surrogate whose trace is off by more than this is refined by as much.
_TOO_LARGE = 4.0
# A variance has died away below this share of what was put in: a millionth in the deviations.
_NEGLIGIBLE = 1e-12
_PLAIN_MARGIN = 0.6  # the surrogate has each variance right to within 40%


class Trials(NamedTuple):
    """The ``error`` of a projected covariance, and a block of errors of projected solutions."""

    error: float
    solution_errors: np.ndarray


class Compression(NamedTuple):
    """A shorter expansion: a few orthonormal combinations of the modes.

    Attributes:
        combinations: An array of shape (modes, combinations).
        effects: The effect of each combination on the solution, as the expansion estimates it.
        lost: The effect of all that is dropped, by the same estimate.
        dropped: A block whose outer products stand for the covariance that is dropped.
    """

    combinations: np.ndarray
    effects: np.ndarray
    lost: float
    dropped: np.ndarray


class ErrorEstimator:
    """The trials for one level and one end time. Errors are absolute, in the trace norm of M.

    Args:
        scheme: The scheme, which gives the surrogate.
        partition: How the vectors are split over the ranks.
        effect: The trace of the covariance that is to be expected if nothing decays.
        at_points: Takes a source and a vector to its values where that source's modes are chosen.

    Attributes:
        surrogate: The long steps, which ``calibrate`` may refine.
        negligible: A trace below this has died away, and need not be resolved relative to itself.
    """

    def __init__(
        self,
        scheme: Scheme,
        partition: Partition,
        effect: float,
        at_points: Callable[[Source, np.ndarray], np.ndarray],
    ) -> None:
        self.negligible, self.surrogate = _NEGLIGIBLE * effect, scheme.surrogate(partition)
        self._scheme, self._partition, self._at_points = scheme, partition, at_points
        self._times_M = partition.operator(scheme.operators.M)
        self._scale, self._sensitivities = 1.0, dict[Source, np.ndarray]()
        # The results of the trials on the whole space, after the sizes that they are valid for.
        self._truth: tuple[tuple[float, ...], np.ndarray] = (), partition.empty()

    def _gram(self, block: np.ndarray) -> np.ndarray:
        return self._partition.inner(block, self._times_M(block))

    def trace(self, block: np.ndarray) -> float:
        """The sum of the squared M-norms of a block's vectors."""
        return float(np.trace(self._gram(block)))

    def plain_share(self, modes: Mapping[Source, ModeLoads]) -> float:
        """The factor on a tolerance in the norm of M that makes it hold in the plain L² norm.

        The two differ because M is weighted with the capacity.
        """
        operators, partition = self._scheme.operators, self._partition
        least, greatest = operators.capacities
        if least == greatest or not (weighted := self.trace(sample := self.sample(modes))):
            return 1.0
        plain = np.trace(partition.inner(sample, partition.operator(operators.plain_M)(sample)))
        return max(_PLAIN_MARGIN * least * float(plain) / weighted, least / greatest)

    def sample(self, modes: Mapping[Source, ModeLoads], count: int = _SAMPLES) -> np.ndarray:
        """A block whose outer products add up to about the covariance that some modes cause."""
        modes = {source: loads for source, loads in modes.items() if len(loads)}
        if not modes:
            return self._partition.empty()
        return np.sqrt(self._scale) * self.surrogate.sample(modes, count, probe_stream(7))

    def calibrate(self, modes: Mapping[Source, ModeLoads], trace: float) -> bool:
        """Refine the surrogate while it overstates ``trace`` by far. Returns whether it changed.

        It is not made to follow a decay below ``negligible``. Its findings are scaled instead.
        """
        before, self._scale = (self.surrogate.resolution, self._scale), 1.0
        while not self.surrogate.is_exact:
            found = self.trace(self.sample(modes, _PROBES))
            if found <= _TOO_LARGE * max(trace, self.negligible):
                self._scale = trace / found if found > _TOO_LARGE * trace > 0 else 1.0
                break
            finer = _TOO_LARGE * self.surrogate.resolution
            self.surrogate = self._scheme.surrogate(self._partition, resolution=finer)
        return (self.surrogate.resolution, self._scale) != before

    @cached_property
    def _probes(self) -> np.ndarray:
        operators = self._scheme.operators
        return white_loads(operators.M, operators.lumped, self._partition, _PROBES, probe_stream(8))

    def _sensitivity(self, source: Source) -> np.ndarray:
        """At each point, how many times more than usual an input's load there affects the end."""
        surrogate, partition = self.surrogate, self._partition
        if source not in self._sensitivities:
            squares = np.zeros(partition.width)
            if not self._scheme.operators.is_uniform:
                variances = surrogate.variances[Timing.WHITE][::-1]
                for variance, u in zip(variances, surrogate.adjoints(self._probes), strict=True):
                    squares += variance * (u**2).sum(axis=0)
                if source.timing is Timing.START:
                    squares = (surrogate.enter(Timing.START, u, True) ** 2).sum(axis=0)
            values = self._at_points(source, partition.whole(squares[None])[:, 0])
            self._sensitivities[source] = _excess(values)
        return self._sensitivities[source]

    def sketch(self, source: Source, expansion: Expansion) -> Rows:
        """Loads that stand for the modes that an expansion leaves out."""
        if expansion.is_complete:
            return Rows(self._partition.empty())
        return Rows(expansion.sketch(self._sensitivity(source)), self._partition.comm.sum)

    def left_out(self, expansions: Mapping[Source, Expansion]) -> np.ndarray:
        """A ``sample`` of the covariance that the solution lacks through the omitted modes."""
        return self.sample({source: self.sketch(source, e) for source, e in expansions.items()})

    def lengthen(
        self,
        expansions: Mapping[Source, Expansion],
        allowed: float,
        affordable: Callable[[float], bool],
    ) -> None:
        """Add modes where they matter, until those left out have at most the effect ``allowed``."""
        allowed /= sum(not expansion.is_complete for expansion in expansions.values()) or 1
        for source, expansion in expansions.items():
            while (effect := self.trace(self.left_out({source: expansion}))) > allowed:
                expansion.improve(allowed / effect, self._sensitivity(source), affordable)

    def compressed(
        self, source: Source, expansion: Expansion, allowance: float, allowed: float
    ) -> Compression:
        """A compression of the modes that by the trials drops at most the effect ``allowed``.

        The first attempt drops the ``allowance``, by the expansion's own estimate.
        """
        effects, combinations = expansion.principal()
        while True:
            count = columns_needed(effects, allowance)
            kept, lost = combinations[:, :count], float(tail_sums(effects)[count])
            dropped = self.sample({source: expansion.without(kept)})
            if (effect := self.trace(dropped)) <= allowed:
                return Compression(kept, effects[:count], lost, dropped)
            if lost == 0:
                raise Unresolved
            allowance = lost * allowed / effect / 2

    def _trials(
        self, stepper: Stepper, modes: Mapping[Source, ModeLoads], probes: np.ndarray
    ) -> np.ndarray:
        """A row for Σ times each probe, followed by rows for a few random solutions."""
        solutions = stepper.sample(modes, _SOLUTIONS, probe_stream(9))
        return np.vstack([stepper.covariance_times(modes, probes), solutions])

    def of_projection(
        self,
        modes: Mapping[Source, ModeLoads],
        basis: np.ndarray,
        W: np.ndarray,
        dynamics: Dynamics,
        loads: dict[Source, np.ndarray],
    ) -> Trials:
        """Compare the surrogate with its projection onto the combinations W of a ``basis``.

        ``dynamics`` and ``loads`` are the scheme and the modes' loads in those coordinates. The
        error is the trace norm of the covariances' difference times the probes. That is the norm
        of the difference itself if it has a low rank, and less otherwise.
        """
        partition, surrogate = self._partition, self.surrogate
        if self._truth[0] != (key := (self.surrogate.resolution, *map(len, modes.values()))):
            self._truth = key, self._trials(surrogate, modes, self._probes)
        probes = partition.inner(self._probes, basis) @ W

        def projected() -> np.ndarray:
            reduced = surrogate.reduced(dynamics)
            return self._trials(reduced, {n: Rows(f) for n, f in loads.items()}, probes) @ W.T

        errors = self._truth[1] - partition.comm.on_root(projected) @ basis
        # The squares may overflow in extreme units.
        unit = max(partition.comm.gather(np.abs(errors[:_PROBES]).max(initial=0.0))) or 1.0
        if not np.isfinite(gram := self._gram(errors[:_PROBES] / unit) / _PROBES).all():
            return Trials(np.inf, errors[_PROBES:])
        norm = partition.comm.on_root(lambda: np.sqrt(np.linalg.eigvalsh(gram).clip(min=0)).sum())
        return Trials(MARGIN * self._scale * unit * norm, errors[_PROBES:])


def _excess(values: np.ndarray) -> np.ndarray:
    """The values over four times their median, or 1 where they are less.

    The factor is beyond the scatter of the probes, so that a uniform body gets uniform weights.
    """
    usual = max(4 * np.median(values), 1e-30 * values.max())
    return np.maximum(values / usual, 1.0) if 0 < usual < np.inf else np.ones(len(values))
