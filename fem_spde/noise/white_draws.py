"""White noise's loads, cell by cell (Croci, Giles, Rognes and Farrell 2018).

The noise on disjoint regions is independent. Where a fine cell meets a coarse one, the hat
functions of both are linear, so d + 1 normal numbers give the loads of both. That holds for linear
elements only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..assembly.quadrature import simplex_quadrature
from ..geometry.mesh import Mesh
from ..geometry.search.supermesh import overlaps, unit_mass
from ..geometry.simplices import Simplices
from ..linalg.products import product
from ..linalg.sparse import csr, diagonal, side_by_side
from .loads import Loads
from .noise import Draws

_UNCOVERED = 1e-9  # a smaller share of a cell is the rounding of the supermesh


def cell_densities(loads: Loads) -> np.ndarray:
    """Each cell's mean of the density."""
    if loads.density is None:
        return np.ones(len(loads.mesh.cells))
    rule = simplex_quadrature(loads.mesh.points, loads.mesh.cells)
    weighted = (rule.weights * loads.density(rule.x)).reshape(len(loads.mesh.cells), -1)
    return weighted.sum(axis=1) / loads.mesh.volumes


def _roots(grams: np.ndarray) -> np.ndarray:
    """The symmetric square roots, which unlike eigenvectors do not turn with rounding."""
    values, U = np.linalg.eigh(grams)
    return (U * np.sqrt(values.clip(min=0))[:, None]) @ U.swapaxes(1, 2)


def _scattered(loads: Loads, cells: np.ndarray, local: np.ndarray) -> sp.csr_array:
    """The loads of the unknowns, for a block of columns in each of some cells."""
    mesh, local = loads.mesh, local * cell_densities(loads)[cells, None, None]
    numbers = np.arange(local.shape[0] * local.shape[2]).reshape(-1, 1, local.shape[2])
    rows, columns = np.broadcast_arrays(mesh.cells[cells, :, None], numbers)
    entries = local.ravel(), (rows.ravel(), columns.ravel())
    return loads.unknowns.loads(csr(entries, (loads.space.size, numbers.size)))


def _alone(loads: Loads) -> sp.csr_array:
    """A cell's mass matrix is a multiple of I + 11ᵀ, so one number a cell and a vertex will do."""
    mesh, size = loads.mesh, loads.mesh.dim + 1
    roots = np.sqrt(mesh.volumes / (size * (size + 1)))[:, None, None].repeat(size, axis=1)
    cells = np.arange(len(mesh.cells))
    own = _scattered(loads, cells, roots * np.eye(size)).power(2).sum(axis=1)
    return side_by_side([diagonal(np.sqrt(own)), _scattered(loads, cells, roots)])


def _uncovered(mesh: Mesh, cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that some blocks do not fill, as on a curved wall, and the roots of the rest."""
    rest = mesh.volumes[:, None, None] * unit_mass(mesh.dim)
    np.subtract.at(rest, cells, local @ local.swapaxes(1, 2))
    open_cells = np.flatnonzero(rest.sum(axis=(1, 2)) > _UNCOVERED * mesh.volumes)
    return open_cells, _roots(rest[open_cells])


def _together(fine: Loads, coarse: Loads) -> list[sp.csr_array]:
    i, j, grams = overlaps(fine.mesh, coarse.mesh)
    theirs = Simplices(coarse.mesh.points[coarse.mesh.cells])
    own = _roots(grams)
    other = theirs.barycentric(j, fine.mesh.points[fine.mesh.cells[i]]).swapaxes(1, 2) @ own
    f, c = (
        (_scattered(loads, cells, local), _scattered(loads, *_uncovered(loads.mesh, cells, local)))
        for loads, cells, local in ((fine, i, own), (coarse, j, other))
    )
    # The numbers of the intersections are shared, and each level has its own for the rest.
    return [
        side_by_side([f[0], f[1], csr((len(fine), c[1].shape[1]))]),
        side_by_side([c[0], csr((len(coarse), f[1].shape[1])), c[1]]),
    ]


class WhiteDraws(Draws):
    """Sparse matrices times normal numbers."""

    def __init__(self, levels: Sequence[Loads]) -> None:
        self._matrices = [_alone(*levels)] if len(levels) == 1 else _together(*levels)
        self.normals, self.products = self._matrices[0].shape[1], sum(m.nnz for m in self._matrices)

    def __call__(self, source: Any, count: int) -> list[np.ndarray]:
        numbers = source.standard_normal((self.normals, count))
        return [product(matrix, numbers) for matrix in self._matrices]
