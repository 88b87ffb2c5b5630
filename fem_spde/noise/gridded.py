"""A stationary kernel that a level sees on a grid of its own, so that no factor is needed.

The grid is just another quadrature rule for the one true field. So a level has the same law in
both its pairs, whether a term computes that law or draws paths.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..assembly.space import Space
from ..linalg.pivots import KernelValues
from ..linalg.products import product
from .circulant import Circulant
from .grid_loads import GridLoads, common_grid, transfer
from .kernel import KernelNoise
from .loads import ALL, Loads
from .long_waves import SHORTEST, LongWaves
from .noise import Draws, Forcing, Noise, Normals, Spectrum

# By degree, the largest spacing over that of typical nodes, so that all modes are driven.
_COARSEST = {1: 0.8, 2: 1.0}
# A grid may have this many points for each vertex, or so many in all, if the tolerance needs them.
_POINTS_PER_VERTEX, _MOST_POINTS = 64, 2**20
# The shares of the tolerance for the grid's spacing, and for the dropped negative eigenvalues.
_GRID_SHARE, _EMBEDDING_SHARE = 0.48, 0.02
_GAUSSIAN_REACH = 5.5  # at so many length scales, a Gaussian kernel has fallen to 3e-7
_BLOCK = 2**21  # values that are transformed at once: 16 MB


@dataclass(frozen=True)
class Response:
    """How much of the solution's variance each wavenumber holds, as if the body had no walls.

    ``damping`` is 2 T a / m, by which diffusion damps the wavenumber k as 1 / (1 + damping k²).
    """

    spectrum: Spectrum
    space: Space
    damping: float

    def _shares(self, length: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers from that of the domain to ``highest``, and their shares of the variance."""
        d, lowest = self.space.mesh.dim, 1 / np.ptp(self.space.mesh.points, axis=0).max()
        k = np.geomspace(lowest, max(highest, 2 * lowest), 400)
        shares = self.spectrum.density(k * length) / (1 + self.damping * k**2) * (k / lowest) ** d
        return k, shares / (shares.sum() or 1.0)

    def rank(self, tol: float) -> float:
        """The fewest modes that leave out only the share ``tol``, counted by Weyl's law."""
        lengths, mesh, d = self.spectrum.lengths, self.space.mesh, self.space.mesh.dim
        length = math.prod(lengths) ** (1 / len(lengths))
        k, shares = self._shares(length, highest=1e6 / length)
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
        return ball * mesh.measure * (k[np.argmax(shares.cumsum() > 1 - tol)] / 2 / math.pi) ** d

    def error(self, spacing: float, highest: float) -> float:
        """The share of the variance up to the wavenumber ``highest`` that a grid gets wrong.

        A grid damps the waves, and aliases finer ones into them.
        """
        length, d = min(self.spectrum.lengths), self.space.mesh.dim
        k, shares = self._shares(length, highest)
        images = np.linalg.norm(list(itertools.product(range(-4, 5), repeat=d)), axis=1)
        aliased = self.spectrum.density(2 * math.pi / spacing * length * images[images > 0]).sum()
        relative = aliased / np.maximum(self.spectrum.density(k * length), aliased / 10 + 1e-300)
        return float(shares @ (1 - transfer(k * spacing) ** 2 + relative))

    def spacing(self, tol: float) -> tuple[float, float]:
        """The coarsest grid spacing that meets ``tol`` or is affordable, and its error."""
        mesh, length = self.space.mesh, min(self.spectrum.lengths)
        sizes = (math.factorial(mesh.dim) * mesh.volumes) ** (1 / mesh.dim) / self.space.degree
        box, highest = np.ptp(mesh.points, axis=0), math.pi / np.quantile(sizes, 0.1)
        most = max(_MOST_POINTS, _POINTS_PER_VERTEX * self.space.size)
        # The margin keeps rounding, and so the units, from deciding a power.
        spacing = length * 2.0 ** math.floor(
            math.log2(_COARSEST[self.space.degree] * np.median(sizes) / length) + 1e-6
        )
        while np.prod(box / spacing + 4) > most:
            spacing *= 2
        while (error := self.error(spacing, highest)) > _GRID_SHARE * tol:
            if np.prod(2 * box / spacing + 4) > most:
                break
            spacing /= 2
        return spacing, error


class GriddedNoise(Noise):
    """A stationary ``kernel`` on a grid whose spacing meets the tolerance ``tol`` if it can.

    A ``Forcing`` of this noise sees its ``GridLoads``.
    """

    is_streamed = True

    def __init__(self, kernel: KernelNoise, response: Response, tol: float) -> None:
        self._kernel, self._spectrum = kernel, response.spectrum
        self._allowed = _EMBEDDING_SHARE * tol
        self._spacing, error = response.spacing(tol)
        self.error, self._grids = min(error + self._allowed, 1.0), dict[bytes, GridLoads]()
        box = np.ptp(response.space.mesh.points, axis=0)
        self.grid_points = np.prod((box + np.minimum(box, self._spectrum.reach)) / self._spacing)
        for name in (
            "variance",
            "typical",
            "detail",
            "fingerprint",
            "fine_fingerprint",
        ):  # no grid in these
            setattr(self, name, getattr(kernel, name))

    def _grid(self, loads: Loads | GridLoads) -> GridLoads:
        """Some loads as sums on this noise's grid, which are kept for each set of unknowns."""
        if isinstance(loads, GridLoads):
            return loads
        if (key := loads.unknowns.nodes.tobytes()) not in self._grids:
            self._grids[key] = GridLoads.of(loads, self._spacing)
        return self._grids[key]

    def _embedded(
        self, grids: list[GridLoads], q: KernelValues | None = None, reach: float = math.inf
    ) -> tuple[Circulant, list[tuple[slice, ...]]]:
        """The embedding of the kernel, or of q, on the common grid, and the slices of each."""
        spacing, shape, places = common_grid(grids)
        stride, reach = max(place[0].step for place in places), min(reach, self._spectrum.reach)
        return Circulant(q or self._kernel.values, shape, spacing, reach, stride), places

    def forcing(self, loads: Loads, basis: np.ndarray) -> Forcing:
        return Forcing(self, self._grid(loads), basis)

    def matrix(
        self, rows: Loads | GridLoads, columns: Loads | GridLoads, which: slice = ALL
    ) -> np.ndarray:
        left, right = self._grid(rows), self._grid(columns)
        # Each column takes a transform, so the transpose is cheaper if it has fewer.
        if left.weights.shape[0] < len(range(right.weights.shape[0])[which]):
            return self._between(right, left, which, ALL).T
        return self._between(left, right, ALL, which)

    def _between(
        self, left: GridLoads, right: GridLoads, rows: slice, columns: slice
    ) -> np.ndarray:
        """Some rows and columns of the covariance of two grids' loads, by FFTs."""
        torus, (here, there) = self._embedded([left, right])
        seen, weights = left.weights[rows], right.weights[columns]
        result = np.empty((seen.shape[0], weights.shape[0]))
        width = _BLOCK // math.prod(torus.sides) + 1
        for first in range(0, weights.shape[0], width):
            part = weights[first : first + width].toarray()
            values = np.zeros((len(part), *torus.shape))
            values[:, *there] = part.reshape(-1, *right.shape)
            values = torus.times(values)[:, *here].reshape(len(part), -1)
            result[:, first : first + width] = product(seen, values.T)
        return result

    def draws(self, levels: Sequence[tuple[Self, Loads]]) -> Draws:
        grids = [noise._grid(loads) for noise, loads in levels]
        torus, places = self._embedded(grids)
        spectrum, spacing, waves = self._spectrum, min(grid.spacing for grid in grids), None
        if torus.negative_share > self._allowed and spectrum.smooth_part:
            # Rather than pad the torus, take the long waves out of it and draw them apart.
            length = SHORTEST[len(torus.shape) - 1] * max(torus.shape) * spacing
            smooth = spectrum.smooth_part(length)
            reach = _GAUSSIAN_REACH * length * max(spectrum.lengths) / min(spectrum.lengths)
            torus = self._embedded(
                grids, lambda x, y: self._kernel.values(x, y) - smooth(x, y), reach
            )[0]
            waves = LongWaves(smooth, torus.shape, spacing, length)
        torus.make_valid(self._allowed)
        return _GridDraws(torus, waves, grids, places)


class _GridDraws(Draws):
    """Draws on a torus, plus any long waves. ``places`` are the grids' slices of the common one."""

    def __init__(
        self,
        torus: Circulant,
        waves: LongWaves | None,
        grids: list[GridLoads],
        places: list[tuple[slice, ...]],
    ) -> None:
        self._torus, self._waves, self._grids, self._places = torus, waves, grids, places
        self.normals = math.prod(torus.sides)
        self.products = sum(grid.weights.nnz for grid in grids) + 10 * self.normals

    def __call__(self, source: Normals, count: int) -> list[np.ndarray]:
        pairs = (count + 1) // 2  # each complex draw gives two fields
        values = [np.empty((pairs, *grid.shape), complex) for grid in self._grids]
        for k in range(pairs):
            fine, coarse = self._torus.draw(source)
            smooth = None if self._waves is None else self._waves.draw(source)
            for array, place in zip(values, self._places, strict=True):
                own = (
                    slice(s.start // s.step, s.start // s.step + n)
                    for s, n in zip(place, array.shape[1:], strict=True)
                )
                array[k] = (fine if place[0].step == 1 else coarse)[tuple(own)]
                if smooth is not None:
                    array[k] += smooth[place]
        columns = (np.ascontiguousarray(each.reshape(pairs, -1).T).view(float) for each in values)
        loads = map(product, (grid.weights for grid in self._grids), columns)
        return [each[:, :count] for each in loads]
