"""A field as the finitely many modes that some loads can see of it.

That is how a level takes a source with several channels, all of which must see the same modes, and
white noise on a wall, which has one mode for each node there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linalg.principal import canonical_columns, spectrum
from ..parallel.communicator import Communicator
from ..resources import require_memory
from .loads import ALL, Loads, PointSums
from .noise import Factor, Forcing, Functionals, ModeSource, Noise

_LEAST_VARIANCE = 1e-12  # of the largest: a direction with less would be mostly rounding


def independent_modes(noise: Noise, seen: Functionals) -> Forcing:
    """Standard normal numbers of which some functionals of a field are linear combinations."""
    what, advice = f"the covariance of {len(seen)} loads", "Give it as Modes, or use a coarser mesh"
    require_memory(
        f"{what} of a random input that enters in several ways", advice, 40.0 * len(seen) ** 2
    )
    Q = noise.matrix(seen, seen)
    # The functionals have different units, so it is their correlations that are decomposed.
    scale = np.divide(1, np.sqrt(np.abs(np.diag(Q))), out=np.zeros(len(Q)), where=np.diag(Q) != 0)
    variances, U = spectrum(scale[:, None] * Q * scale)
    count = np.count_nonzero(variances > _LEAST_VARIANCE * variances.max(initial=0.0))
    variances, U = variances[:count], U.reshape(len(Q), -1)[:, :count]
    return Forcing(
        noise, seen, canonical_columns(variances, scale[:, None] * U / np.sqrt(variances))
    )


class FiniteNoise(Noise):
    """Another noise, of which a level sees only some modes.

    Args:
        modes: The standard normal coefficients of those modes.
        channels: For each channel, a factor and the parts that add up to its loads.

    Attributes:
        loads: A column for each mode in the first channel, then for each in the second, and so on.
    """

    def __init__(
        self, modes: Forcing, channels: Sequence[tuple[float, Sequence[Loads | PointSums]]]
    ) -> None:
        self.coefficients, self._noise = modes, modes.noise
        self.loads = np.hstack([k * sum(map(modes.covariance_of, parts)) for k, parts in channels])
        self.typical_rank = 4 * modes.weights.shape[1]
        inherited = "is_distribution", "profiles", "grain", "default_tol", "matrix", "check"
        for name in *inherited, "variance", "typical", "detail", "fingerprint", "fine_fingerprint":
            setattr(self, name, getattr(modes.noise, name))

    def matrix(self, rows: Functionals, columns: Functionals, which: slice = ALL) -> np.ndarray:
        return self._noise.matrix(rows, columns, which)

    def combined(self, weights: np.ndarray) -> Forcing:
        """The vector ``weights.T`` times the coefficients. Rows beyond their number are ignored."""
        own = self.coefficients.weights
        return replace(self.coefficients, weights=own @ weights[: own.shape[1]])

    def forcing(self, loads: Loads, basis: np.ndarray) -> Forcing:
        return self.combined(self.loads.T @ basis)

    def modes(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> ModeSource:
        return _GivenModes(self, self.loads[rows].T)

    def factor(self, loads: Loads) -> Factor:
        return Factor(self.loads, self.coefficients, lost_loads=self.loads[:, :0])


class _GivenModes(ModeSource):
    _noise: FiniteNoise

    def forcing(self, weights: np.ndarray) -> Forcing:
        return self._noise.combined(weights)
