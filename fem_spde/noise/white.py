"""White noise, whose matrix is the mass matrix of the supermesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..assembly.space import space_of
from ..assembly.unknowns import folded
from ..geometry.mesh import Mesh
from ..geometry.search.supermesh import mixed_mass
from ..linalg.digest import digest
from ..model.covariance import Covariance
from .loads import ALL, Loads
from .noise import Draws, Noise
from .white_draws import WhiteDraws, cell_densities


@dataclass(frozen=True)
class WhiteNoise(Covariance):
    """Space-time white noise: q(x, y) = δ(x − y)."""

    _has_modes = False

    def _on(self, mesh: Mesh) -> Noise:
        return _White()


class _White(Noise):
    is_distribution = True  # it has all scales, so the levels' corrections show its detail
    is_streamed = True

    def matrix(self, rows: Loads, columns: Loads, which: slice = ALL) -> np.ndarray:
        left, right = rows.mesh, columns.mesh
        if rows.density is not None:
            mass = mixed_mass(left, right, [cell_densities(rows), cell_densities(columns)])
        else:
            mass = space_of(left).mass if left is right else mixed_mass(left, right)
        mass = folded(folded(mass, rows.leaders).T, columns.leaders).T.tocsr()
        return mass[rows.vertices][:, columns.vertices[which]].toarray()

    def draws(self, levels: Sequence[tuple[Any, Loads]]) -> Draws:
        return WhiteDraws([loads for _, loads in levels])

    def fingerprint(self, loads: Loads) -> list[float]:
        return digest(True)
