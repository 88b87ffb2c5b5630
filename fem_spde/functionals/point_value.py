"""A sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import finite_number
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch
from ..geometry.search.locate import sensor_matrix
from .base import BaseFunctional, Evaluator, summed


@dataclass(frozen=True)
class PointValue(BaseFunctional):
    """X at a point."""

    point: Sequence[float] | float

    def __post_init__(self) -> None:
        point = np.ma.ravel(self.point).tolist()
        coordinates = tuple(finite_number("each coordinate of point", x) for x in point)
        object.__setattr__(self, "point", coordinates)

    def _row(self, mesh: Mesh) -> sp.csr_array:
        return sensor_matrix(mesh, np.array([self.point]), "point")

    def _on(self, mesh: Mesh) -> Evaluator:
        row = self._row(mesh)
        return lambda values: values[:, row.indices] @ row.data

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        row = self._row(patch.mesh)[:, patch.own]
        return summed(lambda values: values @ row.data, row.indices, patch.comm)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return float(self(mean[None], mesh)[0])
