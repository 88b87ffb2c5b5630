"""White noise, whose matrix is the mass matrix of the supermesh."""

from dataclasses import dataclass

import numpy as np

from ..assembly.space import space_of
from ..geometry.mesh import Mesh
from ..geometry.search.supermesh import mixed_mass
from ..linalg.digest import digest
from ..model.covariance import Covariance
from .loads import ALL, Loads
from .noise import Noise


@dataclass(frozen=True)
class WhiteNoise(Covariance):
    """Space-time white noise: q(x, y) = δ(x − y)."""

    def _on(self, mesh: Mesh) -> Noise:
        return _White()


class _White(Noise):
    is_distribution = True  # it has all scales, so the levels' corrections show its detail

    def matrix(self, rows: Loads, columns: Loads, which: slice = ALL) -> np.ndarray:
        left, right = rows.mesh, columns.mesh
        mass = space_of(left).mass if left is right else mixed_mass(left, right)
        return mass[rows.vertices][:, columns.vertices[which]].toarray()

    def fingerprint(self, loads: Loads) -> list[float]:
        return digest(True)
