"""White noise, whose matrix is the mass matrix of the supermesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..assembly.quadrature import simplex_quadrature
from ..assembly.space import space_of
from ..assembly.unknowns import folded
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


def _cell_densities(loads: Any) -> np.ndarray:
    """Each cell's mean of the density."""
    rule = simplex_quadrature(loads.mesh.points, loads.mesh.cells)
    weighted = (rule.weights * loads.density(rule.x)).reshape(len(loads.mesh.cells), -1)
    return weighted.sum(axis=1) / loads.mesh.volumes


class _White(Noise):
    is_distribution = True  # it has all scales, so the levels' corrections show its detail

    def matrix(self, rows: Loads, columns: Loads, which: slice = ALL) -> np.ndarray:
        left, right = rows.mesh, columns.mesh
        if rows.density is not None:
            mass = mixed_mass(left, right, [_cell_densities(rows), _cell_densities(columns)])
        else:
            mass = space_of(left).mass if left is right else mixed_mass(left, right)
        mass = folded(folded(mass, rows.leaders).T, columns.leaders).T.tocsr()
        return mass[rows.vertices][:, columns.vertices[which]].toarray()

    def fingerprint(self, loads: Loads) -> list[float]:
        return digest(True)
