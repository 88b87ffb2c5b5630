"""The law of X at some points, as ``at`` of a field or a history returns it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..assembly.space import Space
from ..errors import InputError, table_numbers
from ..geometry.mesh import Mesh
from ..output import tables
from ..resources import require_memory

if TYPE_CHECKING:
    from .fields import GaussianField
    from .history import GaussianHistory


def _checked(points: Any, dim: int) -> np.ndarray:
    """A user's point or points, of shape (points, coordinates)."""
    if {*(names := [*"xyz"[:dim]])} <= {*getattr(points, "columns", ())}:  # a table that names them
        points = points[names]
    x = table_numbers("points", points)
    x = x.reshape(-1, 1) if x.ndim < 2 and dim == 1 else np.atleast_2d(x)
    if x.ndim != 2 or not x.size or not np.isfinite(x).all():
        raise InputError(f"points must be finite, and have the shape (n, {dim}), not {x.shape}")
    return x


class AtPoints(ABC):
    """The Gaussian law of X at some points.

    Its arrays have the shape (points,) for a field, and (times, points) for a history.

    Attributes:
        points: The coordinates, with a row for each point.
        mean: The mean.
    """

    def __init__(self, mesh: Mesh, mean: np.ndarray, points: object) -> None:
        self.points = _checked(points, mesh.dim)
        matrix = Space(mesh).evaluation(self.points, "the point")
        self._nodes = np.unique(matrix.indices)
        self._weights = matrix[:, self._nodes]
        self.mean = mean[..., self._nodes] @ self._weights.T

    @property
    @abstractmethod
    def variance(self) -> np.ndarray:
        """The variance."""

    @property
    def std(self) -> np.ndarray:
        """The standard deviation."""
        return np.sqrt(self.variance)

    def covariance(self) -> np.ndarray:
        """The covariance matrix of all values, in the order of ``mean.ravel()``."""
        what = f"a covariance matrix of {self.mean.size} × {self.mean.size} entries"
        require_memory(
            what, "Take fewer points or times, or use .variance", 16.0 * self.mean.size**2
        )
        return self._covariance()

    @abstractmethod
    def _covariance(self) -> np.ndarray: ...

    @property
    def _when(self) -> np.ndarray | None:
        """The dates or else the times, if there are several."""
        return None

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the coordinates, the mean and the deviation of each value."""
        return tables.frame(self._table)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the mean and the deviation."""
        return tables.dataset(self._table)

    @property
    def _table(self) -> tables.Table:
        return tables.Table("point", self.points, {"mean": self.mean, "std": self.std}, self._when)

    def __repr__(self) -> str:
        return (
            f"<the law of X at {len(self.points)} points, with a mean of shape {self.mean.shape}>"
        )


class FieldAtPoints(AtPoints):
    """The law of a field at some points. It reads only the factor's rows around them."""

    def __init__(self, field: "GaussianField", points: object) -> None:
        super().__init__(field.mesh, field.mean, points)
        self._field = field

    @cached_property
    def _factor(self) -> np.ndarray:
        return self._weights @ self._field._rows[self._nodes]

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("ik,ik->i", self._factor, self._factor)

    def _covariance(self) -> np.ndarray:
        return self._factor @ self._factor.T


class HistoryAtPoints(AtPoints):
    """The law of a history at some points.

    Attributes:
        times, dates: As for the history.
    """

    def __init__(self, history: "GaussianHistory", points: object) -> None:
        super().__init__(history.mesh, history.mean, points)
        self._history, self.times, self.dates = history, history.times, history.dates

    @property
    def _when(self) -> np.ndarray:
        return self.times if self.dates is None else self.dates

    @cached_property
    def variance(self) -> np.ndarray:
        history = self._history
        return np.array(
            [history._variance(j, self._nodes, self._weights) for j in range(len(history))]
        )

    def _covariance(self) -> np.ndarray:
        history, (times, count) = self._history, self.mean.shape
        rows = [[self._weights @ x for x in history._rows(j, self._nodes)] for j in range(times)]
        covariance, process = np.empty((times, count, times, count)), history._process
        for j, (basis, lost) in enumerate(rows):
            states = process.states(*process.gradient({j: basis.T}, count))
            covariance[:, :, j] = [own @ y for (own, _), y in zip(rows, states, strict=True)]
            covariance[j, :, j] += lost @ lost.T
        return covariance.reshape(times * count, -1)
