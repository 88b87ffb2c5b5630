"""The laws that ``solve`` and ``solve_pair`` return. Their methods need no other rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..assembly.forms import forms_of, function_in
from ..assembly.space import Space
from ..errors import InputError, finite_number, one_of, warn, whole_number
from ..functionals.custom import as_functional
from ..functionals.exceedance import ExceedanceArea, probability_above_zero
from ..functionals.norm import SquaredNorm
from ..functionals.point_value import PointValue
from ..geometry.mesh import Mesh
from ..linalg.row_file import RowFile, row_blocks
from ..model.coefficients import Scalar
from ..model.given.values import real_array
from ..model.observations import Observations
from ..moments.law import Law, Link
from ..output import plots, saved_field, xdmf
from ..output.archive import PathLike
from ..parallel.communicator import ALONE
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.coupling import Coupling
from ..sampling.joint import JointLaw
from ..sampling.paths.paths import Paths
from ..sampling.posterior import Posterior
from ..sampling.sampler import plain_batches
from .conditioning import checked, principal_factor, stand_in_for_lost
from .question import require_observations

_ABOUT = ("error", "method", "solver", "has_no_limit")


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


def _dense(what: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = f"{what} of {len(left)} × {len(right)} entries"
    require_memory(size, "Work with .factor or .variance instead", 8.0 * len(left) * len(right))
    return left @ right.T


@dataclass(frozen=True, eq=False, repr=False)
class GaussianField:
    """The law of X(T) on all vertices, in the order of ``mesh.points``: X = mean + factor ξ.

    Attributes:
        factor: Of shape (vertices, rank), with columns in order of decreasing variance in L².
        error: The covariance's estimated relative error in the L² trace norm. 0 means exact.
        method, solver: What computed the law. The closed form needs no sparse solver: "none".
    """

    mesh: Mesh
    mean: np.ndarray
    factor: np.ndarray
    error: float = 0.0
    method: str = "given"
    solver: str = "none"
    _has_no_limit: bool = False
    _lost: Any = None
    _time: float | None = None

    @property
    def _rows(self) -> Any:
        """The factor, for what takes it a block of rows at a time."""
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
        """The variance at each vertex."""
        blocks = (self._rows[rows] for rows in row_blocks(self._rows.shape))
        return np.concatenate([np.einsum("ik,ik->i", block, block) for block in blocks])

    @property
    def std(self) -> np.ndarray:
        """The standard deviation at each vertex."""
        return np.sqrt(self.variance)

    def covariance(self) -> np.ndarray:
        """The dense covariance matrix of the vertex values."""
        return _dense("a covariance matrix", self.factor, self.factor)

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        """Independent samples, of shape (n, vertices)."""
        return draw_samples(JointLaw.of(self._law()), [self.mesh], n, seed)[0]

    def expectation(self, functional: Any) -> float:
        """E φ(X) without sampling: for SquaredNorm, PointValue, Integral and ExceedanceArea."""
        functional = as_functional(functional)
        value = functional._expectation(Space(self.mesh), self.mean, self._rows)
        # The expectation of a point value is the mean's, which the noise does not touch.
        is_exposed = self._has_no_limit and not isinstance(functional, PointValue)
        if message := functional._white_noise_warning(is_exposed):
            warn(message)
        return value

    def quantile(self, probability: float) -> np.ndarray:
        """At each vertex, the value that X stays below with this probability."""
        if not 0 < (probability := finite_number("probability", probability)) < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability!r}")
        return self.mean + ndtri(probability) * self.std

    def exceedance_probability(self, threshold: Scalar) -> np.ndarray:
        """P(X > threshold) at each vertex, for a number or f(x)."""
        excess = self.mean - ExceedanceArea(threshold)._at_nodes(Space(self.mesh))
        return probability_above_zero(excess, self.std)

    def _posterior(self, observations: Observations) -> Posterior:
        given, rows, lost = (
            require_observations("observations", observations),
            self._rows,
            self._lost,
        )
        if given.times is not None and self._time != math.inf:
            if self._time is None or not np.allclose(given.times, self._time, rtol=1e-9, atol=0):
                own = "is not known" if self._time is None else f"is {self._time:g}"
                raise InputError(
                    f"the times of Observations are {np.unique(given.times).tolist()!r:.200}, and "
                    f"the field's time {own}. Leave times out, or use solve_history."
                )
        elif given.times is not None and np.ptp(given.times):
            raise InputError("the Observations have several times, so use solve_history")
        lost = stand_in_for_lost(self.mesh, rows, self.error) if lost is None else lost
        return Posterior(self._law(lost), given, np.zeros(len(given), int))

    def condition(self, observations: Observations) -> "GaussianField":
        """The law given some readings. What truncation has dropped stays in its variance."""
        posterior = checked(self._posterior(observations))
        link = posterior.links[0]
        factor, error = principal_factor(self.mesh, link.basis, posterior.covariance(0), link.lost)
        about = error, self.method, self.solver, self._has_no_limit, link.lost, self._time
        return GaussianField(self.mesh, posterior.mean[0], factor, *about)

    def log_likelihood(self, observations: Observations) -> float:
        """The logarithm of the readings' density. It is −∞ if they are impossible."""
        return self._posterior(observations).log_likelihood()

    def save(self, path: PathLike) -> None:
        """Write one file, atomically. Under MPI it is enough that one rank calls this."""
        values = self.error, self.method, self.solver, self._has_no_limit
        about = dict(zip(_ABOUT, values, strict=True)) | {"time": saved_field.as_json(self._time)}
        saved_field.save(path, self.mesh, self.mean, self._rows, self._lost, about)

    @classmethod
    def load(cls, path: PathLike) -> "GaussianField":
        """Read a file that ``save`` wrote, in this or an earlier version."""
        mesh, mean, factor, lost, about = saved_field.load(path)
        time = None if about.get("time") is None else float(about["time"])
        kind = FiledField if isinstance(factor, RowFile) else cls
        rest: list[Any] = [*(about[key] for key in _ABOUT), lost, time]
        return kind(mesh, mean, factor, *rest)

    def to_dolfinx(self, values: Any = "mean", space: Any = None) -> Any:
        """A ``fem.Function`` of "mean", "std", "variance" or an array of vertex values.

        It lives on a serial copy of the mesh, or in ``space``: a scalar Lagrange space on any
        mesh of the same domain, serial or distributed.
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

    def write_xdmf(self, path: PathLike, samples: int = 3, seed: int | None = 0) -> None:
        """Write the mean, the standard deviation, samples and the materials for ParaView.

        The numbers go into an .h5 file of the same name.
        """
        drawn = {f"sample_{k}": values for k, values in enumerate(self.sample(samples, seed))}
        xdmf.write(path, self.mesh, [(None, {"mean": self.mean, "std": self.std, **drawn})])

    def plot(
        self, samples: int = 2, seed: int | None = 0, axis: str = "z", at: float | None = None
    ) -> Any:
        """A matplotlib figure of the mean, the standard deviation and samples.

        In 3D it shows the slice where the coordinate ``axis`` equals ``at``, by default the middle.
        """
        return self._figure(self.std, self.sample(samples, seed), axis, at)

    def _figure(self, std: np.ndarray, samples: np.ndarray, axis: str, at: float | None) -> Any:
        shown = self.mesh, self.mean, std, samples
        if self.mesh.dim == 1:
            return plots.plot_curves(*shown)
        return plots.plot_maps(*shown, "xyz".index(one_of("axis", axis, ("x", "y", "z"))), at)

    def __repr__(self) -> str:
        accuracy = f"error about {self.error:.1e}" if self.error else "exact"
        return f"<GaussianField on {self.mesh!r}: rank {self.rank}, {self.method}, {accuracy}>"


class FiledField(GaussianField):
    """A field whose factor lies in a file until it is asked for. Most methods read it in parts."""

    _rows: Any = None

    @property
    def factor(self) -> np.ndarray:
        """It is read on first use, by this rank alone."""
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


@dataclass(frozen=True, eq=False, repr=False)
class GaussianPair:
    """The joint law of X(T) on two levels."""

    coarse: GaussianField
    fine: GaussianField
    _coupling: Coupling

    @cached_property
    def _fine_seen_by_coarse(self) -> np.ndarray:
        """Cov(X_f, ξ_c)."""
        return self.fine.factor @ (self._coupling.fine @ self._coupling.coarse.T)

    def cross_covariance(self) -> np.ndarray:
        """Cov(X_coarse, X_fine), of shape (coarse vertices, fine vertices)."""
        return _dense("a cross-covariance matrix", self.coarse.factor, self._fine_seen_by_coarse)

    def sample(self, n: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Coupled samples: the coarse ones and the fine ones, each of shape (n, vertices)."""
        sampler = JointLaw.of(self.fine._law(), self.coarse._law(), couplings=[self._coupling])
        fine, coarse = draw_samples(sampler, [self.fine.mesh, self.coarse.mesh], n, seed)
        return coarse, fine

    def mean_square_distance(self) -> float:
        """E‖X_fine − X_coarse‖², exact on the supermesh. Each is zero outside its own mesh."""
        coarse, fine = self.coarse, self.fine
        M = Space(coarse.mesh).mixed_mass(Space(fine.mesh))
        overlap = coarse.mean @ M @ fine.mean + np.vdot(
            coarse.factor, M @ self._fine_seen_by_coarse
        )
        norms = sum(
            SquaredNorm()._expectation(Space(f.mesh), f.mean, f.factor) for f in (coarse, fine)
        )
        return max(float(norms - 2 * overlap), 0.0)

    def __repr__(self) -> str:
        return f"<GaussianPair of {self.coarse!r} and {self.fine!r}>"
