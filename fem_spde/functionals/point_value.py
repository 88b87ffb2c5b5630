"""A sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, finite_number
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch
from ..geometry.search.locate import covers, interpolation_matrix
from .base import BaseFunctional, Evaluator, summed


@dataclass(frozen=True)
class PointValue(BaseFunctional):
    """X at a point."""

    point: Sequence[float] | float

    def __post_init__(self) -> None:
        point = np.ma.ravel(self.point).tolist()
        coordinates = tuple(finite_number("each coordinate of point", x) for x in point)
        object.__setattr__(self, "point", coordinates)

    def _row(self, mesh: Mesh) -> sp.csr_matrix:
        point = np.array(self.point)
        if len(point) == 3 > mesh.dim:  # it may be in the coordinates that the mesh was given in
            kept = point[list(mesh._frame.axes)]
            height = np.abs(mesh._frame.as_given(kept[:, None])[:, 0] - point).max()
            point = kept if height <= mesh._outline.blur else point
        if len(point) != mesh.dim and (len(point) != 3 or point[mesh.dim :].any()):
            raise InputError(f"point must have {mesh.dim} coordinates, not {self.point}")
        if not covers(mesh, point[None, : mesh.dim])[0]:
            raise InputError(
                f"point {self.point} is outside the domain of {mesh!r}. Choose a point inside "
                "it, or on its wall."
            )
        return interpolation_matrix(mesh, point[None, : mesh.dim])

    def _on(self, mesh: Mesh) -> Evaluator:
        row = self._row(mesh)
        return lambda values: values[:, row.indices] @ row.data

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        row = self._row(patch.mesh)[:, patch.own]
        return summed(lambda values: values @ row.data, row.indices, patch.comm)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return float(self(mean[None], mesh)[0])
