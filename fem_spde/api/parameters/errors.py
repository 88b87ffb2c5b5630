"""A fit's covariance, and what the readings fail to say of its parameters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...sampling.likelihood import Forecasts
from .scales import Scale
from .search import Search

# A parameter is not determined if its u has this standard error. For a positive one, that is a
# factor of e. One without bounds has a unit of a hundred times the error that it would have alone.
_VAGUE, _VAGUE_IF_FREE = 1.0, 3.0
# The curvature that keeps the information invertible, and an error in u that only it bounds.
_FLOOR, _UNBOUNDED = 1e-4, 10.0
# A parameter has run to a bound if it has moved so far in u, and by itself has so large an error.
_LONG_RUN, _FLAT = 1.0, 5.0
_JOINT_MOVE = 3.0  # standard errors: what nine independent parameters make of one each
_TIED = 0.95  # a correlation from which another parameter is named as the cause


class Errors(NamedTuple):
    """The errors of a fit.

    Attributes:
        in_u: The covariance of the coordinates. It is zero for a parameter at a bound.
        bounds: By its index, the bound to which a parameter has run.
    """

    in_u: np.ndarray
    bounds: dict[int, float]

    @classmethod
    def of(cls, search: Search, start: np.ndarray) -> "Errors":
        """The errors at the best point of a search from the coordinates ``start``."""
        information, moves = search.slopes.information, search.u - start
        bounds = {
            k: scale.high if moves[k] > 0 else scale.low
            for k, scale in enumerate(search.scales.values())
            if not scale.is_free and abs(moves[k]) > _LONG_RUN and information[k, k] < _FLAT**-2
        }
        is_varied = ~np.isin(np.arange(len(start)), list(bounds))
        in_u, block = np.zeros(information.shape), np.ix_(is_varied, is_varied)
        if is_varied.any():
            # Where the readings say next to nothing, second differences are mostly noise.
            observed = search.observed_information(is_varied)
            sizes, axes = np.linalg.eigh(search.expected_information(is_varied))
            is_clear = sizes > _VAGUE**-2
            turned = np.where(
                np.outer(is_clear, is_clear), axes.T @ observed @ axes, np.diag(sizes)
            )
            if np.linalg.eigvalsh(turned[np.ix_(is_clear, is_clear)]).min(initial=1.0) <= 0:
                turned = np.diag(sizes)
            turned[np.diag_indices(len(sizes))] = np.maximum(np.diag(turned), _FLOOR)
            in_u[block] = axes @ np.linalg.inv(turned) @ axes.T
        return cls(in_u, bounds)

    @property
    def _deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.in_u))

    def covariance(self, search: Search) -> np.ndarray:
        """The parameters' covariance: NaN for one at a bound, and ∞ for one that is left open."""
        slopes = [x.slope(u) for x, u in zip(search.scales.values(), search.u, strict=True)]
        covariance = self.in_u * np.outer(slopes, slopes)
        is_open = self._deviations > _UNBOUNDED
        for k in *self.bounds, *np.flatnonzero(is_open):
            covariance[k], covariance[:, k] = math.nan, math.nan
        covariance[is_open, is_open] = math.inf
        return covariance

    def _is_vague(self, k: int, scale: Scale) -> bool:
        return bool(self._deviations[k] > (_VAGUE_IF_FREE if scale.is_free else _VAGUE))

    def warnings(self, search: Search) -> Iterator[str]:
        """Yield a warning for each parameter that is at a bound, or is not determined."""
        names, deviations = list(search.scales), self._deviations
        errors, values = np.sqrt(np.diag(self.covariance(search))), search.values(search.u)
        for k, (name, scale) in enumerate(search.scales.items()):
            if k in self.bounds:
                bound = self.bounds[k]
                goal = f"its bound {bound:g}" if math.isfinite(bound) else "infinity"
                yield (
                    f"{name} runs to {goal}, and has stopped at {values[name]:.6g}. It has no "
                    "standard error, and the others' errors hold with it fixed. Check the model, "
                    "the guess and the bounds, or set it in the model."
                )
            elif self._is_vague(k, scale):
                is_tied = np.abs(self.in_u[k]) > _TIED * deviations * deviations[k]
                others = " and ".join(names[i] for i in np.flatnonzero(is_tied) if i != k)
                cause = f"{others} can make up for it" if others else "they hardly depend on it"
                yield (
                    f"the readings cannot determine {name}, since {cause}: it is "
                    f"{values[name]:.3g} ± {errors[k]:.2g}. Set it in the model, or add readings "
                    "that feel it."
                )

    def mesh_warning(self, search: Search, finer: Forecasts) -> Iterator[str]:
        """Yield a warning if a level with ``finer`` forecasts moves a parameter by its error.

        Correlated parameters can each stay within their errors, and yet leave their joint law.
        """
        pull = search.slopes.gradient(finer) - search.slopes.gradient()
        steps, least = self.in_u @ pull, math.sqrt(search.slopes.misfit)
        moves = [
            f"{name} {'up' if steps[k] > 0 else 'down'} by about {ratio:g} standard errors"
            for k, (name, scale) in enumerate(search.scales.items())
            if k not in self.bounds and not self._is_vague(k, scale)
            if (ratio := float(f"{abs(steps[k]) / self._deviations[k]:.2g}")) > least
        ]
        if not moves and (jointly := math.sqrt(max(pull @ steps, 0.0))) > _JOINT_MOVE * least:
            moves = [f"a combination of the parameters by about {jointly:.2g} standard errors"]
        if moves:
            yield (
                f"the mesh is too coarse for these readings: a finer one moves {', '.join(moves)}. "
                "Fit again on a finer mesh."
            )
