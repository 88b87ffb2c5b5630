"""White noise, whose matrix between two levels is the mass matrix of their supermesh.

Its loads are drawn cell by cell (Croci, Giles, Rognes and Farrell 2018). The noise on disjoint
regions is independent. Where a fine cell meets a coarse one, the shape functions of both are
polynomials, so a normal number for each node of one cell gives the loads of both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..assembly.quadrature import simplex_quadrature
from ..geometry.element import node_places, shapes, unit_mass
from ..geometry.mesh import Mesh
from ..geometry.search.supermesh import overlaps
from ..geometry.simplices import Simplices
from ..linalg.digest import digest
from ..linalg.products import product
from ..linalg.sparse import csr, diagonal, side_by_side
from ..model.covariance import Covariance
from .loads import ALL, Loads, SomeLoads
from .noise import Draws, Noise, Normals

# By a facet's dimension, how often it is split for a rule that follows another mesh's kinks.
_WALL_SPLITS = 0, 5, 2
_UNCOVERED = 1e-9  # a smaller share of a cell is the rounding of the supermesh


@dataclass(frozen=True)
class WhiteNoise(Covariance):
    """Space-time white noise: q(x, y) = δ(x − y)."""

    _has_modes = False

    def _on(self, mesh: Mesh) -> Noise:
        return _White()


class _White(Noise):
    """``WhiteNoise`` as a level sees it."""

    is_distribution = True  # it has all scales, so the levels' corrections show its detail
    is_streamed = True

    def matrix(
        self, rows: Loads | SomeLoads, columns: Loads | SomeLoads, which: slice = ALL
    ) -> np.ndarray:
        (left, own), (right, theirs) = (
            (x.loads, x.rows) if isinstance(x, SomeLoads) else (x, ALL) for x in (rows, columns)
        )
        # The noise on different places is independent.
        masses = [
            _mixed_mass(a, b) for a in left.parts for b in right.parts if _place(a) == _place(b)
        ]
        mass = sum(masses[1:], masses[0]) if masses else csr((left.space.size, right.space.size))
        mass = left.unknowns.loads(mass, own)
        return right.unknowns.loads(mass.T, theirs)[which].T.toarray()

    def draws(self, levels: Sequence[tuple[Self, Loads]]) -> Draws:
        return _WhiteDraws([loads for _, loads in levels])

    def fingerprint(self, loads: Loads) -> list[float]:
        return digest(True)


def _place(loads: Loads) -> tuple[int, int] | None:
    """What tells the wall of some loads from others, on any level. It is None inside the domain."""
    return (id(loads.wall.condition), loads.wall.pieces.dim) if loads.wall else None


def _mixed_mass(rows: Loads, columns: Loads) -> sp.csr_array:
    """The integrals of the products of two levels' weighted basis functions, on all their nodes.

    The facets of two meshes need not lie in each other, as on a curved wall. So on a wall, the
    coarser level is evaluated at many points on each facet of the finer one.
    """
    if rows.wall is None or columns.wall is None or rows.density is None or columns.density is None:
        densities = [] if rows.density is None else [*map(_cell_densities, (rows, columns))]
        return rows.space.mixed_mass(columns.space, densities)
    if len(rows.wall.pieces) < len(columns.wall.pieces):
        return csr(_mixed_mass(columns, rows).T)
    rule, other = rows.rule, rows.rule.basis
    if rows.mesh is not columns.mesh:
        pieces = rows.wall.pieces
        for _ in range(_WALL_SPLITS[pieces.dim]):
            pieces = pieces.split()
        rule = pieces.quadrature()
        other = columns.space.evaluation(rule.x[: rows.mesh.dim].T, "a point of a finer wall")
    return csr(rule.loads @ diagonal(rows.density(rule.x) * columns.density(rule.x)) @ other)


def _cell_densities(loads: Loads) -> np.ndarray:
    """Each cell's mean of the density by which the loads are weighted.

    The noise is taken on the straight cells, so a bent one also has the root of its stretch.
    """
    mesh, element = loads.mesh, loads.space.element
    if loads.density is None:
        return np.sqrt(loads.space.cell_weights())
    rule = simplex_quadrature(element, mesh.cells)
    weights = rule.weights.reshape(len(mesh.cells), -1)
    totals = (weights * loads.density(rule.x).reshape(weights.shape)).sum(axis=1)
    return totals / (
        np.sqrt(mesh.volumes * weights.sum(axis=1)) if element.is_curved else mesh.volumes
    )


def _roots(grams: np.ndarray) -> np.ndarray:
    """The symmetric square roots of some matrices. Unlike eigenvectors, they are stable."""
    values, U = np.linalg.eigh(grams)
    return (U * np.sqrt(values.clip(min=0))[:, None]) @ U.swapaxes(1, 2)


def _scattered(loads: Loads, cells: np.ndarray, local: np.ndarray) -> sp.csr_array:
    """The matrix from normal numbers to the loads of the unknowns, assembled from local blocks.

    ``local`` has the shape (blocks, nodes, numbers). Block k takes numbers of its own to the loads
    of the nodes of ``cells[k]``.
    """
    mesh, local = loads.mesh, local * _cell_densities(loads)[cells, None, None]
    numbers = np.arange(local.shape[0] * local.shape[2]).reshape(-1, 1, local.shape[2])
    rows, columns = np.broadcast_arrays(mesh._element.nodes(mesh.cells)[cells, :, None], numbers)
    entries = local.ravel(), (rows.ravel(), columns.ravel())
    return loads.unknowns.loads(csr(entries, (loads.space.size, numbers.size)))


def _alone(loads: Loads) -> sp.csr_array:
    """A sparse factor of one level's mass matrix.

    A linear cell's mass matrix is a multiple of I + 11ᵀ, so one number for each cell and one for
    each vertex will do.
    """
    mesh, size = loads.mesh, loads.mesh.dim + 1
    cells = np.arange(len(mesh.cells))
    if loads.space.degree > 1:
        root = _roots(unit_mass(mesh.dim, loads.space.degree)[None])
        return _scattered(loads, cells, np.sqrt(mesh.volumes)[:, None, None] * root)
    roots = np.sqrt(mesh.volumes / (size * (size + 1)))[:, None, None].repeat(size, axis=1)
    own = _scattered(loads, cells, roots * np.eye(size)).power(2).sum(axis=1)
    return side_by_side([diagonal(np.sqrt(own)), _scattered(loads, cells, roots)])


def _uncovered(mesh: Mesh, cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that some blocks do not fill, as at a curved wall, and blocks for the rest."""
    rest = mesh.volumes[:, None, None] * unit_mass(mesh.dim, mesh._degree)
    np.subtract.at(rest, cells, local @ local.swapaxes(1, 2))
    open_cells = np.flatnonzero(rest.sum(axis=(1, 2)) > _UNCOVERED * mesh.volumes)
    return open_cells, _roots(rest[open_cells])


def _together(fine: Loads, coarse: Loads) -> list[sp.csr_array]:
    """The fine and the coarse rows of a sparse factor of two levels' joint mass matrix."""
    i, j, grams = overlaps(fine.mesh, coarse.mesh)  # fine cell i[k] meets coarse cell j[k]
    coarse_cells, roots = Simplices(coarse.mesh.points[coarse.mesh.cells]), _roots(grams)
    places = node_places(fine.mesh.dim, max(fine.space.degree, coarse.space.degree))
    in_coarse = places @ coarse_cells.barycentric(j, fine.mesh.points[fine.mesh.cells[i]])
    of_fine = shapes(places, fine.space.degree).T @ roots
    of_coarse = shapes(in_coarse, coarse.space.degree).swapaxes(1, 2) @ roots
    (fine_shared, fine_rest), (coarse_shared, coarse_rest) = (
        (_scattered(loads, cells, local), _scattered(loads, *_uncovered(loads.mesh, cells, local)))
        for loads, cells, local in ((fine, i, of_fine), (coarse, j, of_coarse))
    )
    # The numbers of the intersections are shared, and each level has its own for the rest.
    return [
        side_by_side([fine_shared, fine_rest, csr((len(fine), coarse_rest.shape[1]))]),
        side_by_side([coarse_shared, csr((len(coarse), fine_rest.shape[1])), coarse_rest]),
    ]


class _WhiteDraws(Draws):
    """Draws of the loads on one level or two, as sparse factors times normal numbers."""

    def __init__(self, levels: Sequence[Loads]) -> None:
        self._matrices = [_alone(*levels)] if len(levels) == 1 else _together(*levels)
        self.normals, self.products = self._matrices[0].shape[1], sum(m.nnz for m in self._matrices)

    def __call__(self, source: Normals, count: int) -> list[np.ndarray]:
        numbers = source.standard_normal((self.normals, count))
        return [product(matrix, numbers) for matrix in self._matrices]
