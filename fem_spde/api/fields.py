"""The law that ``solve`` returns. Its methods need no other rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..assembly.forms import forms_of, function_in
from ..assembly.space import Space
from ..errors import InputError, finite_number, one_of, warn, whole_number
from ..functionals.custom import as_functional
from ..functionals.exceedance import ExceedanceArea, probability_above_zero
from ..functionals.flux import Flux
from ..functionals.point_value import PointValue
from ..geometry.mesh import Mesh
from ..linalg.row_file import RowFile, row_blocks
from ..model.clock import Clock
from ..model.coefficients import Scalar
from ..model.covariance import Covariance
from ..model.given.values import real_array
from ..model.mesh_data import FieldData, MeshData
from ..model.observations import Observations
from ..moments.law import Law, Link
from ..noise.nodal import NodalModes
from ..output import saved_field, tables, xdmf
from ..output.archive import PathLike
from ..output.plots.fields import plot_curves, plot_maps
from ..output.plots.panels import FROM_ABOVE, Labels, View, checked_view
from ..parallel.communicator import ALONE
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.joint import JointLaw
from ..sampling.likelihood import log_likelihood
from ..sampling.paths.paths import Paths
from ..sampling.posterior import Posterior
from ..sampling.sampler import plain_batches
from .at_points import AtPoints, FieldAtPoints
from .conditioning import checked, principal_factor, stand_in_for_lost
from .origin import Origin, mean_flows
from .question import require_observations


def draw_samples(
    sampler: JointLaw | Paths, meshes: Sequence[Mesh], n: int, seed: int | None
) -> list[np.ndarray]:
    """For each of a sampler's meshes, ``n`` samples of shape (n, vertices), drawn in batches."""
    n, vertices = whole_number("n", n, minimum=0), sum(len(mesh.points) for mesh in meshes)
    require_memory(f"{n} samples", "Draw fewer at a time, or use mc", 8.0 * n * vertices)
    samples = [np.empty((len(mesh.points), n)).T for mesh in meshes]
    for rows, normals in plain_batches(n, sampler.batch, agreed_seed(seed, ALONE)):
        for array, values in zip(
            samples, sampler.draw(normals, rows.stop - rows.start), strict=True
        ):
            array[rows] = values
    return samples


def dense_product(what: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix ``left @ right.T``, if it fits in memory. The error calls it ``what``."""
    size = f"{what} of {len(left)} × {len(right)} entries"
    require_memory(size, "Work with .factor or .variance instead", 8.0 * len(left) * len(right))
    return left @ right.T


@dataclass(frozen=True, eq=False, repr=False)
class GaussianField:
    """The Gaussian law of X(T) on the vertices: X = mean + factor ξ, with ξ standard normal.

    All arrays have the vertices in the order of ``mesh.points``.

    Attributes:
        mesh: The mesh that the field is on. For degree 2, it is the level's with a further vertex
            in the middle of each edge.
        mean: The mean, of shape (vertices,).
        factor: Of shape (vertices, rank), with columns in order of decreasing variance in L².
        error: The covariance's estimated relative error in the L² trace norm. 0 means exact.
        method: The name of the method that computed the law.
        solver: The name of the sparse solver, or "none" for the closed form, which needs none.
    """

    mesh: Mesh
    mean: np.ndarray
    factor: np.ndarray
    error: float = 0.0
    method: str = "given"
    solver: str = "none"
    _has_no_limit: bool = False  # whether the variance grows without bound under refinement
    _lost: Any = None  # a sketch of what truncation has dropped: an array, a RowFile or None
    _time: float | None = None  # the time of the law, if it is known
    _clock: Clock = Clock()  # noqa: RUF009  (it is frozen)
    _random_inputs: frozenset[int] = frozenset()  # which tell the inputs that have driven it
    _origin: Origin | None = None

    def _as_initial(self) -> tuple[MeshData, Covariance | None]:
        """The field's mean and covariance, as the initial value of another problem."""
        mean = FieldData(self.mesh, self.mean, at="vertices")
        return mean, NodalModes(self.mesh, self.factor) if self.rank else None

    @property
    def _rows(self) -> Any:
        """The factor as an array or a ``RowFile``, for methods that read it in blocks of rows."""
        return self.factor

    def _law(self, lost: np.ndarray | None = None) -> Law:
        """The field as a law at one time, with a sketch of its ``lost`` part if that matters."""
        link = Link.of_factor(self._rows, error=self.error, lost=lost)
        return Law(Space(self.mesh), np.zeros(1), self.mean[None], [link], self.method, self.solver)

    @property
    def rank(self) -> int:
        """The number of columns of the factor."""
        return self._rows.shape[1]

    @property
    def variance(self) -> np.ndarray:
        """The variance at each vertex, of shape (vertices,)."""
        blocks = (self._rows[rows] for rows in row_blocks(self._rows.shape))
        return np.concatenate([np.einsum("ik,ik->i", block, block) for block in blocks])

    @property
    def std(self) -> np.ndarray:
        """The standard deviation at each vertex, of shape (vertices,)."""
        return np.sqrt(self.variance)

    def covariance(self) -> np.ndarray:
        """The dense covariance matrix of the vertex values, of shape (vertices, vertices)."""
        return dense_product("a covariance matrix", self.factor, self.factor)

    def at(self, points: object) -> AtPoints:
        """The law at some points, with ``mean``, ``std``, ``variance`` and ``covariance()``.

        Args:
            points: Their coordinates, of shape (n, d), or those of one. In 1D numbers will do.
        """
        return FieldAtPoints(self, points)

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        """Draw independent samples, of shape (n, vertices).

        Args:
            n: The number of samples.
            seed: The same seed gives the same samples. None takes a new one.
        """
        return draw_samples(JointLaw.of(self._law()), [self.mesh], n, seed)[0]

    def expectation(self, functional: object) -> float:
        """The expectation E φ(X), without sampling.

        Args:
            functional: A ``PointValue``, ``Average``, ``Flux``, ``SquaredNorm``, ``Integral`` or
                ``ExceedanceArea``, or a statistic of one of the first two. Any other functional
                needs ``mc`` or ``mlmc``, unless the field is not random.
        """
        functional = as_functional(functional, may_be_statistic=True)
        if isinstance(functional, Flux):
            return float(
                mean_flows(self._origin, functional, [self._time or 0.0], self.mean[None])[0]
            )
        value = functional._expectation(Space(self.mesh), self.mean, self._rows)
        # The expectation of a point value is the mean's, which the noise does not touch.
        is_exposed = self._has_no_limit and not isinstance(functional, PointValue)
        if message := functional._white_noise_warning(is_exposed):
            warn(message)
        return value

    def quantile(self, probability: float) -> np.ndarray:
        """The quantile of X at each vertex, of shape (vertices,).

        Args:
            probability: The probability, strictly between 0 and 1, that X is below the quantile.
        """
        if not 0 < (probability := finite_number("probability", probability)) < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability!r}")
        return self.mean + ndtri(probability) * self.std

    def exceedance_probability(self, threshold: Scalar) -> np.ndarray:
        """The probability P(X > threshold) at each vertex, of shape (vertices,).

        Args:
            threshold: A number, or a function f(x).
        """
        excess = self.mean - ExceedanceArea(threshold)._at_nodes(Space(self.mesh))
        return probability_above_zero(excess, self.std)

    def _read(self, observations: Observations) -> tuple[Law, Observations, np.ndarray]:
        """The law, some readings of its own time, and that time's index for each reading."""
        given, lost = require_observations("observations", observations, self._clock), self._lost
        if given.times is not None and self._time != math.inf:
            if self._time is None or not np.allclose(given.times, self._time, rtol=1e-9, atol=0):
                own = "is not known" if self._time is None else f"is {self._time:g}"
                raise InputError(
                    f"the times of Observations are {np.unique(given.times).tolist()!r:.200}, and "
                    f"the field's time {own}. Leave times out, or use solve_history."
                )
        elif given.times is not None and np.ptp(given.times):
            raise InputError("the Observations have several times, so use solve_history")
        lost = stand_in_for_lost(self.mesh, self._rows, self.error) if lost is None else lost
        return self._law(lost), given, np.zeros(len(given), int)

    def condition(self, observations: Observations) -> "GaussianField":
        """The law of X given some readings, as a new field.

        A low-rank law omits a little variance. Conditioning treats that variance as extra sensor
        noise and keeps it in the result, so exact readings are matched only approximately.

        Args:
            observations: Readings at the field's time. Impossible ones raise an ``InputError``, and
                very unlikely ones give a warning.
        """
        posterior = checked(Posterior(*self._read(observations)))
        link = posterior.links[0]
        factor, error = principal_factor(self.mesh, link.basis, posterior.covariance(0), link.lost)
        return GaussianField(
            self.mesh,
            posterior.mean[0],
            factor,
            error=error,
            method=self.method,
            solver=self.solver,
            _has_no_limit=self._has_no_limit,
            _lost=link.lost,
            _time=self._time,
            _clock=self._clock,
            _random_inputs=self._random_inputs,
            _origin=self._origin and self._origin.conditioned(),
        )

    def log_likelihood(self, observations: Observations) -> float:
        """The logarithm of the density of some readings, or −∞ if they are impossible.

        Args:
            observations: Readings at the field's time.
        """
        return log_likelihood(*self._read(observations))[0]

    def save(self, path: PathLike) -> None:
        """Write the field to one file, atomically. Under MPI it is enough that one rank calls this.

        Args:
            path: The file to write or replace.
        """
        about = {
            "error": self.error,
            "method": self.method,
            "solver": self.solver,
            "has_no_limit": self._has_no_limit,
            "time": saved_field.as_json(self._time),
            "start": self._clock.stored(),
        }
        saved_field.save(path, self.mesh, self.mean, self._rows, self._lost, about)

    @classmethod
    def load(cls, path: PathLike) -> "GaussianField":
        """Read a field from a file.

        Args:
            path: A file that ``save`` wrote, in this or an earlier version.
        """
        mesh, mean, factor, lost, about = saved_field.load(path)
        kind: Callable[..., GaussianField] = FiledField if isinstance(factor, RowFile) else cls
        return kind(
            mesh,
            mean,
            factor,
            error=about["error"],
            method=about["method"],
            solver=about["solver"],
            _has_no_limit=about["has_no_limit"],
            _lost=lost,
            _time=None if about.get("time") is None else float(about["time"]),
            _clock=Clock.starting(about.get("start")),
        )

    def to_dolfinx(self, values: Any = "mean", space: Any = None) -> Any:
        """The mean, or other values on the vertices, as a dolfinx ``fem.Function``.

        Args:
            values: "mean", "std", "variance", or an array with a value for each vertex.
            space: A scalar Lagrange space on any mesh of the same domain, serial or distributed. By
                default the function lives on a serial copy of the field's mesh.
        """
        name = "values"
        if isinstance(values, str):
            name = one_of("values", values, ("mean", "std", "variance"))
            values = getattr(self, name)
        if np.size(values) != len(self.mean):
            raise InputError(f"values must have shape {self.mean.shape}, not {np.shape(values)}")
        values = real_array("values", values, self.mean.shape)
        function = (
            forms_of(self.mesh).function(values)
            if space is None
            else function_in(space, self.mesh, values)
        )
        function.name = name
        return function

    @property
    def _table(self) -> tables.Table:
        return tables.Table("vertex", self.mesh.points, {"mean": self.mean, "std": self.std})

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the coordinates, the mean and the deviation of each vertex."""
        return tables.frame(self._table)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the mean and the deviation at each vertex."""
        return tables.dataset(self._table)

    def write_xdmf(self, path: PathLike, samples: int = 3, seed: int | None = 0) -> None:
        """Write the mean, the standard deviation, samples and the materials for ParaView.

        Args:
            path: The .xdmf file. The numbers go into an .h5 file of the same name.
            samples: The number of samples to write.
            seed: The seed of the samples.
        """
        drawn = {f"sample_{k}": values for k, values in enumerate(self.sample(samples, seed))}
        xdmf.write(path, self.mesh, [(None, {"mean": self.mean, "std": self.std, **drawn})])

    def plot(
        self,
        samples: int = 2,
        seed: int | None = 0,
        axis: str = "z",
        at: float | None = None,
        *,
        surface: bool = False,
        view: View = FROM_ABOVE,
        label: str = "",
        unit: str = "",
        length_unit: str = "",
    ) -> Any:
        """A matplotlib figure of the mean, the standard deviation and samples.

        A field that is not random is shown alone.

        Args:
            samples: The number of samples to show.
            seed: The seed of the samples.
            axis: In 3D, the coordinate that is constant on the slice shown: "x", "y" or "z".
            at: The value of that coordinate, by default the middle of the domain.
            surface: In 3D, whether to show the solid's surface in place of a slice.
            view: The elevation and the azimuth, in degrees, from which that is seen.
            label, unit, length_unit: The name of X, its unit and that of lengths, for the axes.
        """
        normal = "xyz".index(one_of("axis", axis, ("x", "y", "z")))
        seen_from, labels = (
            checked_view(view) if surface else None,
            Labels(label, unit, length_unit),
        )
        std, drawn, note = self._to_plot(samples, seed)
        if self.mesh.dim == 1:
            figure = plot_curves(self.mesh, self.mean, std, drawn, labels)
        else:
            figure = plot_maps(self.mesh, self.mean, std, drawn, labels, (normal, at), seen_from)
        if note:
            figure.supxlabel(note)
        return figure

    def _to_plot(self, samples: int, seed: int | None) -> tuple[np.ndarray | None, np.ndarray, str]:
        """The deviation, or None if there is none, some samples, and any note on the two."""
        return self.std if self.rank else None, self.sample(samples, seed), ""

    def __repr__(self) -> str:
        accuracy = f"error about {self.error:.1e}" if self.error else "exact"
        return f"<GaussianField on {self.mesh!r}: rank {self.rank}, {self.method}, {accuracy}>"


class FiledField(GaussianField):
    """A field whose factor lies in a file until it is asked for. Most methods read it in parts."""

    _rows: Any = None

    @property
    def factor(self) -> np.ndarray:
        """The whole factor, which this rank alone reads from the file on first use."""
        if isinstance(rows := self._rows, RowFile):
            require_memory(
                f"the whole factor of {rows.shape[0]} × {rows.shape[1]} entries",
                "Use .variance, .sample, .expectation or .save, which read it in parts",
                each_rank=0.0,
                once=8.0 * rows.size,
            )
            vars(self)["_rows"] = rows.read()
        return self._rows

    @factor.setter
    def factor(self, rows: np.ndarray | RowFile) -> None:
        vars(self)["_rows"] = rows
