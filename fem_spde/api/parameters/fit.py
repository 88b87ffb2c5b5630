"""Fitting a model's parameters to readings, by maximum likelihood."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...errors import Error, InputError
from ...geometry.bisection import refined
from ...geometry.levels import Level
from ...geometry.mesh import Mesh
from ...model.observations import Observations
from ...model.spde import SPDE
from ...output.plots.fits import Sensor, plot_fit
from ...output.plots.panels import Labels
from ...parallel.communicator import Communicator, collective
from ...parallel.progress import bar, log
from ...sampling.likelihood import Forecasts
from ..accurate_likelihood import ALLOWED
from ..choices import options_of, require_level
from .errors import Errors
from .innovations import innovation_warning
from .likelihood import Likelihood, with_noise_std
from .model import NOISE_STD, Model, Values, in_words, numbers_by_name, working_at
from .scales import Scale, scales_of
from .search import Search

_MOST_SEARCHES = 4  # each starts where the last has ended, with the data scanned anew
_MOST_PLOTTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The parameters that make some readings most likely, as ``fit`` returns them.

    Attributes:
        parameters: The value of each parameter, by its name.
        standard_errors: Their errors, from the observed information. One is NaN for a parameter
            at a bound, and infinite for one on which the readings say nothing.
        covariance: The covariance matrix of those errors, in the order of ``parameters``.
        log_likelihood: The logarithm of the readings' density at the parameters.
        converged: Whether the search has reached a maximum. Read the ``warnings`` too.
        problem: The model's problem at the parameters.
        observations: The readings, with any fitted ``noise_std``.
        warnings: The text of each warning about this fit.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    problem: SPDE
    observations: Observations
    warnings: tuple[str, ...]
    _scales: Mapping[str, Scale]
    _forecasts: Forecasts
    _times: np.ndarray

    def plot(self, *, label: str = "", unit: str = "") -> Any:
        """A matplotlib figure of the readings, their one-step forecasts and the innovations.

        It has a row for each sensor. Of more than eight, it shows those that fit worst. Sensors
        that were read only once share a row.

        Args:
            label, unit: The name of X and its unit, for the axes.
        """
        found, (points, sensors) = self._forecasts, self.observations._sensors
        z, clock, times = found.innovations, self.problem._clock, self._times
        columns = found.values, found.means, np.sqrt(found.variances)
        if not np.ptp(times):
            every = Sensor("all sensors", np.arange(len(z)), *columns)
            return plot_fit([every], "reading", Labels(label, unit))
        misfits = np.bincount(sensors, z**2) / np.bincount(sensors)
        shown = []
        for k in np.sort(np.argsort(-misfits, kind="stable")[:_MOST_PLOTTED]):
            own = np.flatnonzero(sensors == k)
            own = own[np.argsort(times[own], kind="stable")]
            when = times[own] if clock.start is None else clock.dates(times[own])
            name = f"at ({', '.join(f'{x:g}' for x in points[k])})"
            shown.append(Sensor(name, when, *(column[own] for column in columns)))
        return plot_fit(shown, "t", Labels(label, unit))

    def _rows(self) -> Iterator[tuple[str, str]]:
        """Each parameter's name, and its value to two digits of its error."""
        for name, value in self.parameters.items():
            error, digits = self.standard_errors[name], 4
            if 0 < error < abs(value):
                digits = min(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)), 13)
                digits += 2
            yield name, f"{value:.{digits}g}" + f" ± {error:.2g}" * (not math.isnan(error))

    def __repr__(self) -> str:
        found = ", ".join(f"{name} = {text}" for name, text in self._rows())
        return f"<Fit {found}{'' if self.converged else ', NOT CONVERGED'}>"

    def __str__(self) -> str:
        width, count = max(map(len, self.parameters)), len(self.observations)
        head = f"fit to {count} readings, log-likelihood {self.log_likelihood:.2f}"
        return "\n".join([
            head + ("" if self.converged else ", NOT CONVERGED"),
            *(f"{name:>{width}} = {text}" for name, text in self._rows()),
            *(f"warning: {text}" for text in self.warnings),
        ])  # fmt: skip


def _finer(level: Level, problem: SPDE) -> Level:
    """A level with twice the nodes in each direction."""
    mesh = level.mesh._plain
    if level.degree == 1 and level.steps is None:
        return Level(mesh, degree=2)
    finer = refined(mesh, np.ones(len(mesh.cells), bool), problem._shifts_on(mesh))
    return Level(finer, level.steps and 4 * level.steps, degree=level.degree)


def _maximise(
    around: Callable[[Values], Likelihood],
    scales: Mapping[str, Scale],
    guess: Values,
    comm: Communicator,
) -> Search:
    """Search for the maximum, until a likelihood that is set up there anew agrees with it."""
    with bar(0, "fitting", comm) as progress:

        def report(value: float) -> None:
            progress.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
            progress.update()
            log(comm, f"fitting: log-likelihood {value:.2f}")

        search = Search(around(guess), scales, guess, report)
        for _ in range(_MOST_SEARCHES):
            search.run()
            before, tol = search.slopes.forecasts.log_likelihood, search.likelihood.tol
            search.likelihood = around(search.values(search.u))
            found = search.likelihood.made_accurate(tol)
            is_same = abs(found.log_likelihood - before) < ALLOWED * search.slopes.misfit
            if (search.likelihood.tol == tol and is_same) or not search.has_converged:
                search.slopes = search.slopes._replace(forecasts=found)
                break
            search.move_to(search.u, found)
    return search


def _mesh_warning(
    search: Search, errors: Errors, on: Callable[[Level, Values], Likelihood]
) -> Iterator[str]:
    """Yield a warning if a finer level would move the parameters, or cannot be tried."""
    values, nominal = search.values(search.u), search.likelihood.nominal
    try:
        with working_at(values):
            finer = on(_finer(nominal.level, nominal.maker.problem), values)
            finer.tol = search.likelihood.tol
            (found,) = finer.each([values])
    except Error as error:
        yield f"the mesh's effect on the parameters is not known, since a finer one fails {error}"
    else:
        yield from errors.mesh_warning(search, found)


def fit(
    model: Callable[..., SPDE],
    level: Level | Mesh,
    observations: Observations,
    guess: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    *,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Fit:
    """Find the parameters of a model that make some readings most likely.

    It warns of a parameter that the readings cannot determine or that runs to a bound, of
    innovations that do not look like the model's, and of a mesh that is too coarse.

    Args:
        model: A function from named parameters to an ``SPDE``.
        level: A mesh, or a ``Level``.
        observations: The readings.
        guess: The value from which each parameter starts, by its name. The name ``noise_std`` is
            not given to the model, and fits the sensors' error.
        bounds: A pair (low, high) for any of the parameters, with None for no bound. Otherwise
            one with a positive guess stays positive, and any other has no bounds.
        method, solver: As in ``solve``.
        tol: As in ``solve``. By default it falls until the log-likelihood is good to 0.05.
        comm, progress: As in ``solve``. The ranks share out the values that are tried.

    Returns:
        The fit, on every rank.
    """
    with collective(comm, progress) as comm:
        own, level, options = Model(model), require_level("level", level), options_of(method, tol)
        scales = scales_of(guess := numbers_by_name("guess", guess), bounds)
        if NOISE_STD in guess and own.takes_noise_std:
            raise InputError(
                "in guess, noise_std is the sensors' error, but the model has an argument of that "
                "name too. Rename that one."
            )
        on = partial(Likelihood, own, observations, options, solver, comm)
        search = _maximise(partial(on, level), scales, guess, comm)
        start = np.array([x.coordinate(guess[name]) for name, x in search.scales.items()])
        errors, values = Errors.of(search, start), search.values(search.u)
        nominal, found = search.likelihood.nominal, search.slopes.forecasts
        given, times, places = search.likelihood.placed(problem := nominal.maker.problem)
        nominal.warn_of_peclet(comm)
        nominal.warn_of_time(comm, times)
        notes = [
            f"the fit has not converged: at {in_words(values)} the maximum is still "
            f"{search.slopes.remaining:.2g} standard errors away. Start from another guess, or "
            "check that the model is smooth in its parameters."
        ] * (not search.has_converged)
        notes = [*innovation_warning(given, found.innovations, places), *notes]
        notes += errors.warnings(search)
        notes += _mesh_warning(search, errors, on) if search.has_converged else ()
        for message in notes:
            comm.warn(message)
        covariance = errors.covariance(search)
        return Fit(
            parameters=values,
            standard_errors=dict(zip(values, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
            covariance=covariance,
            log_likelihood=found.log_likelihood,
            converged=search.has_converged,
            problem=problem,
            observations=with_noise_std(observations, values),
            warnings=tuple(notes),
            _scales=search.scales,
            _forecasts=found,
            _times=times[places],
        )
