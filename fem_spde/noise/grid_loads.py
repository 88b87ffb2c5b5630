"""A level's loads as sums of a field's values on a uniform grid.

The field is interpolated multilinearly and integrated against the shape functions. That alone would
damp a wave by (k δ)² / 12, so the values are sharpened by as much first. The grids of all levels
share their origin, and their spacings δ differ by powers of two, so they nest.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp

from ..assembly.pieces import Pieces, composite_rule
from ..assembly.quadrature import reference_rule
from ..linalg.sparse import csr
from .loads import Loads

_POINTS_PER_BOX = 2  # the fewest quadrature points in a box of the grid, so that no value is missed
_SHARPENING = [-1 / 12, 7 / 6, -1 / 12]  # the stencil of 1 − δ² ∂² / 12


def transfer(x: np.ndarray) -> np.ndarray:
    """The factor by which sharpening and interpolation scale a wave along an axis, for x = k δ."""
    return np.sinc(x / (2 * np.pi)) ** 2 * (1 + np.sin(x / 2) ** 2 / 3)


@dataclass(frozen=True, eq=False)
class GridLoads:
    """A level's loads, as ``weights`` times a field's values on a grid.

    The grid's points are ``spacing × (first + index)``, for all indices of an array of ``shape``.
    """

    spacing: float
    first: np.ndarray
    shape: tuple[int, ...]
    weights: sp.csr_array

    @classmethod
    def of(cls, loads: Loads, spacing: float) -> "GridLoads":
        """The sums on a grid of this spacing that stand for a level's ``loads``."""
        first = np.floor(loads.space.points.min(axis=0) / spacing).astype(np.int64) - 1
        last = np.floor(loads.space.points.max(axis=0) / spacing).astype(np.int64) + 2
        shape = tuple((last - first + 1).tolist())
        plain = loads.unknowns.loads(_interpolant_loads(loads, spacing, first, shape))
        stencils = (
            sp.dia_array((np.outer(_SHARPENING, np.ones(n)), [-1, 0, 1]), (n, n)) for n in shape
        )
        return cls(spacing, first, shape, weights=plain @ csr(reduce(sp.kron, stencils)))


def _interpolant_loads(
    loads: Loads, spacing: float, first: np.ndarray, shape: tuple[int, ...]
) -> sp.csr_array:
    """The matrix from the values on a grid to the loads of their interpolant, on all nodes."""
    space, mesh, dim = loads.space, loads.mesh, loads.mesh.dim
    cells, parts = Pieces.whole(mesh._element, mesh.cells), []
    wanted = _POINTS_PER_BOX * cells.volumes / spacing**dim / len(reference_rule(dim)[1])
    # The margin keeps rounding from deciding a depth.
    depths = np.ceil(np.log2(wanted) / dim - 1e-6).clip(min=0).astype(int)
    for which, depth in cells.blocks(depths):
        (barycentric, weights), block = composite_rule(dim, depth), cells.take(which)
        x, dx = block.at(barycentric), block.weights(barycentric, weights)
        dx = dx if loads.density is None else dx * loads.density(x)
        nodes = space.element.nodes(np.sort(mesh.cells[which], axis=1))
        weighted = np.tile(space.element.shapes(barycentric), (len(which), 1)) * dx[:, None]
        hats = _by_point(weighted, nodes.repeat(len(weights), axis=0), width=space.size)
        parts.append((hats.T.tocsr() @ _interpolation(x[:dim].T / spacing - first, shape)).tocoo())
    values, *places = map(
        np.concatenate, zip(*((p.data, p.row, p.col) for p in parts), strict=True)
    )
    return csr((values, places), (space.size, int(np.prod(shape))))


def _by_point(values: np.ndarray, columns: np.ndarray, width: int) -> sp.csr_array:
    """The matrix of some ``width`` whose row i has ``values[i]`` in the columns ``columns[i]``."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return csr((values.ravel(), columns.ravel(), starts), (len(values), width))


def _interpolation(positions: np.ndarray, shape: tuple[int, ...]) -> sp.csr_array:
    """The multilinear interpolation from a grid to ``positions``, (n, d), given in its spacings."""
    boxes = np.floor(positions).astype(np.int64).clip(1, np.array(shape) - 3)
    shares, corners = positions - boxes, np.array(list(product((0, 1), repeat=len(shape))))
    values = np.ones((len(positions), len(corners)))
    for share, is_upper in zip(shares.T, corners.T, strict=True):
        values *= np.where(is_upper, share[:, None], 1 - share[:, None])
    lowest, offsets = (np.ravel_multi_index(tuple(each.T), shape) for each in (boxes, corners))
    return _by_point(values, lowest[:, None] + offsets, width=int(np.prod(shape)))


def common_grid(grids: list[GridLoads]) -> tuple[float, list[int], list[tuple[slice, ...]]]:
    """The spacing and the shape of a grid that holds some others, and the slices of each."""
    spacing = min(grid.spacing for grid in grids)
    strides = [round(grid.spacing / spacing) for grid in grids]
    starts = np.array([grid.first * stride for grid, stride in zip(grids, strides, strict=True)])
    starts -= starts.min(axis=0) // max(strides) * max(strides)  # all start on one point
    stops = starts + (np.array([grid.shape for grid in grids]) - 1) * np.c_[strides] + 1
    places = [
        tuple(slice(*ends, stride) for ends in zip(start, stop, strict=True))
        for start, stop, stride in zip(starts.tolist(), stops.tolist(), strides, strict=True)
    ]
    return spacing, stops.max(axis=0).tolist(), places
