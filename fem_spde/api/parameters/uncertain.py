"""A model whose parameters are random, as ``mc``, ``mlmc`` and ``contributions`` take it."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...discretisation import Discretisation
from ...errors import InputError, finite_number
from ...estimation.estimator import Estimator
from ...estimation.uncertain.mixture import Mixture, Varied
from ...functionals.base import BaseFunctional
from ...model.spde import SPDE
from ...parallel.communicator import ALONE, Communicator
from ...parallel.progress import log
from ...sampling.variants import Variant
from .fit import Fit
from .model import Model, Values, by_name, working_at

#: A parameter as a rising function of a standard normal score.
OfScore = Callable[[float], float]
_QUANTILES = ("ppf", "isf"), ("icdf", "iccdf")  # from either end, in scipy's two interfaces
_FAR = 3.0  # the score of a law's far ends


def _of_score(name: str, law: Any) -> OfScore | float:
    """The function for a parameter's law from ``scipy.stats``, or its fixed value."""
    for methods in _QUANTILES:
        if all(hasattr(law, method) for method in methods):
            lower, upper = (getattr(law, method) for method in methods)
            try:
                median = lower(0.5)
            except TypeError:
                median = None
            if np.ndim(median) or median is None or not math.isfinite(median):
                raise InputError(
                    f"the law of {name} must be that of one number, with all its arguments given "
                    "and valid, such as scipy.stats.lognorm(0.2, scale=1.5)"
                )
            return lambda z: float(lower(special.ndtr(z)) if z < 0 else upper(special.ndtr(-z)))
    return finite_number(f"parameters[{name!r}]", law, " or a law from scipy.stats")


def _within(mean: float, error: float, low: float, high: float, z: float) -> float:
    """The value with the score z under a normal law that is cut off at two bounds."""
    below, above = special.ndtr([(low - mean) / error, (mean - high) / error])
    tail = (below if z < 0 else above) + (1 - below - above) * special.ndtr(-abs(z))
    return mean + error * float(special.ndtri(tail)) * (1 if z < 0 else -1)


def _of_fit(fit: Fit, names: Sequence[str]) -> tuple[dict[str, OfScore | float], np.ndarray]:
    """The function or value for some of a fit's parameters, and the correlation of the scores."""
    if unknown := [name for name in names if fit.standard_errors[name] == math.inf]:
        raise InputError(
            f"the fit has not determined {' and '.join(unknown)}, so it has no law to draw from. "
            "Set that in the model and fit again, or give Uncertain a law for each parameter."
        )
    found: dict[str, OfScore | float] = {}
    for name in names:
        x, error, (low, high, _) = (
            fit.parameters[name],
            fit.standard_errors[name],
            fit._scales[name],
        )
        found[name] = partial(_within, x, error, low, high) if error > 0 else x
    kept = [k for k, name in enumerate(fit.parameters) if callable(found.get(name))]
    covariance = fit.covariance[np.ix_(kept, kept)]
    return found, covariance / np.sqrt(np.outer(*2 * [np.diag(covariance)]))


def _is_like(nominal: Discretisation, problem: SPDE, values: Values) -> bool:
    """Whether a scan of a problem finds nothing that the ``nominal`` one has not shown."""
    with suppress(InputError), working_at(values):
        return nominal.foresees(problem)
    return True


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Uncertain:
    """A model with random parameters, as the problem of ``mc``, ``mlmc`` or ``contributions``.

    Args:
        model: A function from named parameters to an ``SPDE``.
        parameters: By its name, each parameter's law from ``scipy.stats``, or a number. They are
            independent. Or a ``Fit``, for the joint normal law of its errors within its bounds.
    """

    model: Callable[..., SPDE]
    parameters: Mapping[str, Any] | Fit
    _model: Model
    _fixed: dict[str, float]
    _laws: dict[str, OfScore]
    #: The lower triangular matrix from independent scores to those of the random parameters.
    _mixing: np.ndarray

    def __init__(self, model: Callable[..., SPDE], parameters: Mapping[str, Any] | Fit) -> None:
        own, correlation = Model(model), None
        if isinstance(parameters, Fit):
            found, correlation = _of_fit(parameters, own.own(parameters.parameters))
        else:
            parameters = by_name("parameters", parameters)
            found = {name: _of_score(name, parameters[name]) for name in own.own(parameters)}
        laws = {name: x for name, x in found.items() if callable(x)}
        vars(self).update(model=model, parameters=parameters, _model=own, _laws=laws)
        vars(self).update(
            _fixed={name: x for name, x in found.items() if name not in laws},
            _mixing=np.eye(len(laws)) if correlation is None else np.linalg.cholesky(correlation),
        )

    def __repr__(self) -> str:
        name = getattr(self.model, "__name__", "model")
        return f"<Uncertain {name} with random {', '.join(self._laws) or 'nothing'}>"

    def _values(self, z: np.ndarray) -> dict[str, float]:
        """All parameters, at some independent standard normal scores."""
        scores = zip(self._laws.items(), (self._mixing @ z).tolist(), strict=True)
        return {name: law(score) for (name, law), score in scores} | self._fixed

    def _nominal(self) -> SPDE:
        """The problem at the parameters' medians."""
        return self._model(self._values(np.zeros(len(self._laws))))

    def _for(self, functionals: Sequence[BaseFunctional]) -> "Uncertain":
        """This model, without its noise if the functionals need only the mean."""
        is_mean_only = bool(self._laws) and all(f._needs_mean_only for f in functionals)
        vars(other := copy(self)).update(_model=replace(self._model, is_mean_only=is_mean_only))
        return other

    def _refuse(self, given: object, checkpoint: object) -> None:
        """Refuse the arguments of an estimate that do not go with random parameters."""
        if given is not None:
            raise InputError(
                "Uncertain cannot take given=, since readings change the parameters' law too. Find "
                "that with fit = fem_spde.fit(model, mesh, observations, guess). Then ask for "
                "Uncertain(model, fit), or for fit.problem with given=fit.observations."
            )
        if checkpoint is not None:
            raise InputError(
                "Uncertain cannot take checkpoint=, since it keeps no laws. Use time_budget to "
                "limit a run."
            )

    def _shares_scans(self, nominal: Discretisation, comm: Communicator) -> bool:
        """Whether the scans of a ``nominal`` level hold at the far ends of each parameter's law.

        A parameter may make data rough, or switch some on. The model is scanned anew at those ends,
        and must show nothing else.
        """
        tasks = []
        for z in np.kron([[-_FAR], [_FAR]], np.eye(len(self._laws))):
            with suppress(InputError), comm.together():  # a sample may never come so far
                problem = self._model.varied(values := self._values(z))
                tasks.append(partial(_is_like, nominal, problem, values))
        return all(comm.each(tasks))

    def _estimator(self, nominal: Estimator) -> Estimator:
        """The estimator under the parameters' law, from one at their medians."""
        is_related = self._shares_scans(nominal.levels[0], nominal.comm)

        def vary(z: np.ndarray, first: int) -> Varied:
            other = self._model.varied(values := self._values(z))
            with working_at(values):
                levels = Variant(nominal.levels, other, ALONE, first, is_related)
            return Varied(levels, partial(working_at, values))

        for name, law in self._laws.items():
            low, median, high = map(law, (-1.96, 0.0, 1.96))
            log(nominal.comm, f"{name}: median {median:.4g}, 95% from {low:.4g} to {high:.4g}")
        return Mixture(nominal, len(self._laws), vary)
