"""The law that ``solve_history`` returns. Its methods need no other rank."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, whole_number
from ..functionals.custom import as_functional
from ..functionals.flux import Flux
from ..functionals.point_value import PointValue
from ..geometry.mesh import Mesh
from ..linalg.row_file import row_blocks
from ..model.clock import Clock
from ..model.observations import Observations
from ..model.times import places
from ..output import saved_field, tables, xdmf
from ..output.archive import PathLike
from ..output.plots.fields import Readings, plot_over_time
from ..output.plots.panels import Labels
from ..parallel.communicator import ALONE
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.likelihood import log_likelihood
from ..sampling.posterior import Posterior
from ..sampling.process import Process
from ..sampling.sampler import batch_size, plain_batches
from .accurate_likelihood import Recipe
from .at_points import HistoryAtPoints
from .conditioning import checked, principal_factor
from .fields import GaussianField
from .origin import Origin, mean_flows
from .question import require_observations


@dataclass(frozen=True, eq=False, repr=False)
class GaussianHistory:
    """The joint Gaussian law of X at several times, as ``solve_history`` returns it.

    ``history[j]`` is the ``GaussianField`` at ``times[j]``, and iterating gives each in turn.
    """

    _process: Process
    _end_time: float
    _has_no_limit: bool
    _clock: Clock = field(default_factory=Clock)
    _random_inputs: frozenset[int] = frozenset()
    _origin: Origin | None = None
    _recipe: Recipe | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh that the fields are on."""
        return self._process.law.space.node_mesh

    @property
    def times(self) -> np.ndarray:
        """The times of the history, in rising order. Dates are seconds since the start."""
        return self._process.law.times.copy()

    @property
    def dates(self) -> np.ndarray | None:
        """The times as ``datetime`` objects, or None if the problem has no start."""
        return None if self._clock.start is None else self._clock.dates(self.times)

    @property
    def mean(self) -> np.ndarray:
        """The mean, of shape (times, vertices)."""
        return self._process.mean

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance, of shape (times, vertices)."""
        blocks = list(row_blocks((len(self.mesh.points), len(self._process.links[-1].shock))))
        return np.array(
            [np.concatenate([self._variance(j, rows) for rows in blocks]) for j in range(len(self))]
        )

    @property
    def std(self) -> np.ndarray:
        """The standard deviation, of shape (times, vertices)."""
        return np.sqrt(self.variance)

    @property
    def _given(self) -> Observations | None:
        """The readings that the history is conditioned on, if there are any."""
        return self._process.given if isinstance(self._process, Posterior) else None

    def _rows(self, j: int, vertices: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of the basis at time j, and of the lost part that is added given readings."""
        link = self._process.links[j]
        basis = link.basis[vertices]
        return basis, link.lost[vertices] if self._given else basis[:, :0]

    def _variance(self, j: int, vertices: slice | np.ndarray, weights: Any = None) -> np.ndarray:
        """The variance at time j of some vertices' values, or of rows of ``weights`` on those."""
        basis, lost = (x if weights is None else weights @ x for x in self._rows(j, vertices))
        own = np.einsum("ik,ik->i", basis @ self._process.covariance(j), basis)
        return own.clip(min=0) + np.einsum("ik,ik->i", lost, lost)

    def __len__(self) -> int:
        return len(self._process.law.times)

    def _index(self, j: Any) -> int:
        """The checked index of a time or a date. A negative one counts from the end."""
        try:
            return range(len(self))[operator.index(j)]
        except TypeError:
            if isinstance(j, date | np.datetime64 | str):
                found = places(self._clock.seconds("the date", [j]), self.times)[0]
                if found >= 0:
                    return int(found)
            what = "the index or the date of one of its times"
            raise InputError(f"a history takes {what}, not {j!r}") from None
        except IndexError:
            raise IndexError(f"the history has {len(self)} times, and no index {j}") from None

    def __getitem__(self, j: int) -> GaussianField:
        law = self._process.law
        link, covariance = law.links[j := self._index(j)], self._process.covariance(j)
        added = link.lost if self._given else None
        factor, share = principal_factor(self.mesh, link.basis, covariance, added)
        return GaussianField(
            self.mesh,
            self.mean[j],
            factor,
            error=max(share, link.error),
            method=law.method,
            solver=law.solver,
            _has_no_limit=self._has_no_limit,
            _lost=link.lost,
            _time=float(law.times[j]),
            _clock=self._clock,
            _random_inputs=self._random_inputs,
            _origin=self._origin,
        )

    def __iter__(self) -> Iterator[GaussianField]:
        return map(self.__getitem__, range(len(self)))

    def at(self, points: object) -> HistoryAtPoints:
        """The law at some points at all times, with ``mean``, ``std`` and ``covariance()``.

        Args:
            points: Their coordinates, of shape (n, d), or those of one. In 1D numbers will do.
        """
        return HistoryAtPoints(self, points)

    def expectation(self, functional: object) -> np.ndarray:
        """The expectation of a functional at each time, of shape (times,), without sampling.

        Args:
            functional: Any that ``GaussianField.expectation`` takes.
        """
        functional = as_functional(functional, may_be_statistic=True)
        if isinstance(functional, Flux):
            return mean_flows(self._origin, functional, self.times.tolist(), self.mean)
        if functional._is_linear and functional._times is None:
            return functional(self.mean, self.mesh)
        return np.array([each.expectation(functional) for each in self])

    @property
    def _table(self) -> tables.Table:
        when = self.times if (dates := self.dates) is None else dates
        return tables.Table("vertex", self.mesh.points, {"mean": self.mean, "std": self.std}, when)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the mean and the deviation for each time and vertex."""
        return tables.frame(self._table)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the mean and the deviation by time and vertex."""
        return tables.dataset(self._table)

    def cross_covariance(self, i: int, j: int) -> np.ndarray:
        """The matrix Cov(X(times[i]), X(times[j])), of shape (vertices, vertices).

        Args:
            i: The index of the time of the rows.
            j: The index of the time of the columns.
        """
        i, j, size = self._index(i), self._index(j), len(self.mesh.points)
        what = f"a cross-covariance matrix of {size} × {size} entries"
        require_memory(what, "Work with .sample or .variance instead", 16.0 * size**2)
        (left, lost), (right, _) = self._rows(i, slice(None)), self._rows(j, slice(None))
        covariance = left @ self._process.cross_covariance(i, j) @ right.T
        return covariance + lost @ lost.T if i == j else covariance

    def _draw(self, n: int, seed: int | None, vertices: np.ndarray | None = None) -> np.ndarray:
        """Samples at some vertices or at all, of shape (n, times, vertices)."""
        process, links = self._process, self._process.links
        mean = self.mean if vertices is None else self.mean[:, vertices]
        n = whole_number("n", n, minimum=0)
        require_memory(f"{n} samples", "Draw fewer at a time, or use mc", 8.0 * n * mean.size)
        samples = np.empty((n, *mean.shape))
        batch = batch_size(self.mean.size, entries=2**20, fewest=16, most=4096)
        for rows, random in plain_batches(n, batch, agreed_seed(seed, ALONE)):
            count = rows.stop - rows.start
            errors = random.standard_normal((process.readings, count))
            added = [random.standard_normal((x.lost.shape[1], count)) for x in links if self._given]
            for j, y in enumerate(process.states(process.shocks(random, count), errors)):
                basis, lost = (
                    (links[j].basis, links[j].lost) if vertices is None else self._rows(j, vertices)
                )
                samples[rows, j] = mean[j] + (basis @ y + (lost @ added[j] if added else 0.0)).T
        return samples

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        """Draw independent samples, of shape (n, times, vertices).

        Args:
            n: The number of samples.
            seed: The same seed gives the same samples. None takes a new one.
        """
        return self._draw(n, seed)

    def _name(self, time: float) -> str:
        """A time as a number or a date, for a message."""
        return f"{time:.12g}" if self._clock.start is None else self._clock.describe(time)

    def _placed(self, observations: Observations) -> tuple[Observations, np.ndarray]:
        """Some readings after any that the history has, and the index of each one's time."""
        given, times = require_observations("observations", observations, self._clock), self.times
        is_latest = given.times is None and self._end_time == math.inf
        when = given._times_up_to(times[-1] if is_latest else self._end_time)
        if (found := places(when, times)).min() < 0:
            t = when[found.argmin()]
            nearest = " and ".join(
                self._name(x) for x in np.sort(times[np.abs(times - t).argsort()[:2]])
            )
            raise InputError(
                f"the times of Observations must be among the history's, and {self._name(t)} is "
                f"not. The nearest are {nearest}. Give that time to solve_history too."
            )
        if (old := self._given) is None:
            return given._with(times=times[found]), found
        parts = old, given
        width = max(x.points.shape[1] for x in parts)
        given = Observations(
            points=np.vstack(
                [np.pad(x.points, ((0, 0), (0, width - x.points.shape[1]))) for x in parts]
            ),
            values=np.concatenate([x.values for x in parts]),
            noise_std=np.concatenate([x.noise_std for x in parts]),
            times=np.append(np.asarray(old.times), times[found]),
        )
        return given._on_clock(self._clock), places(np.asarray(given.times), times)

    def _posterior(self, observations: Observations) -> Posterior:
        """The law given some readings, and those that the history is already conditioned on."""
        return Posterior(self._process.law, *self._placed(observations))

    def _log_density(self, given: Observations, found: np.ndarray) -> float:
        """The prior's log-likelihood of some readings at the times with the indices ``found``."""
        if self._recipe is None:
            return log_likelihood(self._process.law, given, found)[0]
        return self._recipe.log_likelihood(self._process.law, given, found)

    def condition(self, observations: Observations) -> "GaussianHistory":
        """The law at all times given some readings, as a new history.

        Args:
            observations: Readings at some of the history's times. Without times they are of the end
                time. Impossible ones raise an ``InputError``, and very unlikely ones give a
                warning.
        """
        origin = self._origin and self._origin.conditioned()
        return replace(self, _process=checked(self._posterior(observations)), _origin=origin)

    def log_likelihood(self, observations: Observations) -> float:
        """The logarithm of the density of some readings, or −∞ if they are impossible.

        If the history is conditioned on earlier readings, so is the density. If it has a low rank
        and no ``tol`` was given, its law is computed again until the logarithm is good to 0.05.

        Args:
            observations: Readings at some of the history's times.
        """
        known = 0.0
        if (old := self._given) is not None:
            known = self._log_density(old, places(np.asarray(old.times), self.times))
        return self._log_density(*self._placed(observations)) - known

    def save(self, path: PathLike) -> None:
        """Write the history to one file, atomically. Under MPI one rank's call is enough.

        Args:
            path: The file to write or replace.
        """
        about = {
            "end_time": saved_field.as_json(self._end_time),
            "has_no_limit": self._has_no_limit,
            "start": self._clock.stored(),
        }
        saved_field.save_history(path, self._process.law, self._given, about)

    @classmethod
    def load(cls, path: PathLike) -> "GaussianHistory":
        """Read a history from a file.

        Args:
            path: A file that ``save`` wrote, in this or an earlier version.
        """
        law, given, about = saved_field.load_history(path)
        clock = Clock.starting(about.get("start"))
        prior = cls(Process(law), float(about["end_time"]), about["has_no_limit"], clock)
        return prior if given is None else replace(prior, _process=prior._posterior(given))

    def write_xdmf(self, path: PathLike, samples: int = 3, seed: int | None = 0) -> None:
        """Write the mean, the standard deviation and samples as a time series for ParaView.

        Args:
            path: The .xdmf file. The numbers go into an .h5 file of the same name.
            samples: The number of samples to write.
            seed: The seed of the samples.
        """
        drawn = {f"sample_{k}": values for k, values in enumerate(self.sample(samples, seed))}
        fields = {"mean": self.mean, "std": self.std, **drawn}
        series = (
            (t, {name: values[j] for name, values in fields.items()})
            for j, t in enumerate(self.times.tolist())
        )
        xdmf.write(path, self.mesh, series)

    def _readings_at(self, sensor: HistoryAtPoints) -> Readings | None:
        """The readings that the history is conditioned on at one point, if there are any."""
        if (given := self._given) is None:
            return None
        mesh, evaluation = self.mesh, self._process.law.space.evaluation
        gaps = (given._matrix(evaluation) @ mesh.points) - sensor._weights @ mesh.points[
            sensor._nodes
        ]
        if not (is_here := np.abs(gaps).max(axis=1) <= mesh._outline.blur).any():
            return None
        when = sensor._when[places(np.asarray(given.times)[is_here], self.times)]
        return Readings(when, given.values[is_here], given.noise_std[is_here])

    def plot(
        self,
        point: Sequence[float] | float,
        samples: int = 2,
        seed: int | None = 0,
        *,
        label: str = "",
        unit: str = "",
    ) -> Any:
        """A matplotlib figure of X at a point over time: its mean within a band, and samples.

        A conditioned history also shows the readings of a sensor at that point.

        Args:
            point: The coordinates of a point in the domain. In 1D a number will do.
            samples: The number of samples to show.
            seed: The seed of the samples.
            label, unit: The name of X and its unit, for the axis.
        """
        sensor = self.at([PointValue(point).point])
        drawn = self._draw(samples, seed, sensor._nodes) @ sensor._weights.toarray()[0]
        title = f"{label or 'X'} at ({', '.join(f'{x:g}' for x in sensor.points[0])})"
        std = sensor.std[:, 0] if self._process.law.rank else None
        readings, labels = self._readings_at(sensor), Labels(label, unit)
        return plot_over_time(sensor._when, sensor.mean[:, 0], std, drawn, readings, title, labels)

    def __repr__(self) -> str:
        times, error = self.times, self._process.law.error
        accuracy = f"error about {error:.1e}" if error else "exact"
        given = f", given {len(self._given)} readings" if self._given else ""
        return (
            f"<GaussianHistory on {self.mesh!r}: {len(times)} times from {times[0]:g} to "
            f"{times[-1]:g}, {self._process.law.method}, {accuracy}{given}>"
        )
