"""How much work a sparse factorisation takes on a 3D mesh, judged from the mesh's shape.

Nested dissection cuts the mesh in two, again and again. A cut through s nodes becomes a dense block
that takes about s³ operations. So fins, shells and pipes factorise far faster than a cube of as
many nodes.
"""

import numpy as np

from .mesh import Mesh
from .simplices import diameters

_DEPTH = 3  # of the cuts that are counted. Those below add under 1% in a cube
# A cell is flat below this share of its diameter cubed, which is a box five times as wide as high.
_FLAT = 1 / 90
# With the first share of flat cells, multigrid takes hundreds of iterations in place of twenty. A
# factorisation may then take the second number times the work, which is ten times the memory.
_SOME, _LENIENCE = 0.01, 30.0
_CUBE = 1.3  # the work on a cube, over that of its first cut


def dissection_work(mesh: Mesh) -> float:
    """The sum of s³ over the first cuts, each by the best plane through the median of an axis."""

    def work(cells: np.ndarray, depth: int) -> float:
        if not (depth and len(cells)):
            return 0.0
        cuts = []
        for x in mesh.points.T:
            is_below = (corners := x[cells]) < np.median(corners)
            if (is_cut := is_below.any(axis=1) & ~is_below.all(axis=1)).any():
                cuts.append((len(np.unique(cells[is_cut][is_below[is_cut]])), is_below.any(axis=1)))
        vertices, side = min(cuts, key=lambda cut: cut[0], default=(0, np.zeros(len(cells), bool)))
        nodes = float(vertices * mesh._degree**2)
        return nodes**3 + work(cells[side], depth - 1) + work(cells[~side], depth - 1)

    return work(mesh.cells, _DEPTH)


def _has_flat_cells(mesh: Mesh) -> bool:
    """Whether a notable share of the cells is flat, as in a thin film."""
    return bool((mesh.volumes < _FLAT * diameters(mesh.points[mesh.cells]) ** 3).mean() > _SOME)


def is_slender(mesh: Mesh, size: float) -> bool:
    """Whether a factorisation suits a mesh at least as well as a cube with ``size`` nodes."""
    work, of_cube = dissection_work(mesh), _CUBE * size**2
    return work <= of_cube or (work <= _LENIENCE * of_cube and _has_flat_cells(mesh))
