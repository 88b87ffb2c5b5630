"""White noise, whose matrix is the mass matrix of the supermesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.mesh import Mesh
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
        densities = [] if rows.density is None else [cell_densities(rows), cell_densities(columns)]
        mass = rows.unknowns.loads(rows.space.mixed_mass(columns.space, densities))
        return columns.unknowns.loads(mass.T, which).T.toarray()

    def draws(self, levels: Sequence[tuple[Any, Loads]]) -> Draws:
        return WhiteDraws([loads for _, loads in levels])

    def fingerprint(self, loads: Loads) -> list[float]:
        return digest(True)
