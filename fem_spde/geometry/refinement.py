"""How much finer one mesh is than another, and where a mesh is only one cell thick."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg

from .mesh import Mesh
from .simplices import Simplices, diameters, facets_of, row_keys

_OPPOSED = -0.5  # the cosine between the normals of two walls that face each other
_MEAN_POWER = 6  # of the mean diameter: so high that the large cells count most
_LEAST_THICK_SHARE = 0.5  # of the volume, for the cells that are not thin to stand for the mesh
_FEW_CELLS = 3  # so many of the very smallest cells may be accidents of the meshing
_SAME_RATIO = 0.03  # relative: Richardson's weight then changes by under a tenth
_SAME_SIZE, _SMALLER = 1.25, 1.6  # ratios of diameters. Halving one direction gives up to 1.4


@dataclass(frozen=True, eq=False)
class ThinFacets:
    """The boundary facets whose cell reaches across the domain, to a wall that faces them.

    Attributes:
        facets, cells: The vertices of each facet, and of its cell.
        across: The cell's other vertex.
        width: The distance of that vertex from the facet.
        slopes: The outward derivative of each of the cell's basis functions.
    """

    facets: np.ndarray
    cells: np.ndarray
    across: np.ndarray
    width: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh) -> "ThinFacets":
        """The thin facets of a mesh."""
        cells = np.sort(mesh.cells, axis=1)
        cells = cells[np.isin(cells, mesh.boundary_facets).sum(axis=1) >= mesh.dim]
        facets = facets_of(cells)
        keys = row_keys(np.vstack([facets, mesh.boundary_facets]))
        rows = np.flatnonzero(np.isin(keys[: len(facets)], keys[len(facets) :]))
        cell, corner = np.divmod(rows, mesh.dim + 1)
        simplices = Simplices(mesh.points[cells[cell]])
        inward = simplices.gradients[np.arange(len(rows)), :, corner]
        width = 1 / np.linalg.norm(inward, axis=1)
        normals = -inward * width[:, None]
        # A vertex's normal is the sum of its facets' normals, weighted by their areas.
        vertex_normals = np.zeros(mesh.points.shape)
        np.add.at(vertex_normals, facets[rows], -(inward * simplices.volumes[:, None])[:, None])
        across = cells[cell, corner]
        opposite = vertex_normals[across]
        thin = (normals * opposite).sum(axis=1) < _OPPOSED * np.linalg.norm(opposite, axis=1)
        slopes = np.einsum("cd,cdk->ck", normals, simplices.gradients)
        return cls(
            facets=facets[rows[thin]],
            cells=cells[cell[thin]],
            across=across[thin],
            width=width[thin],
            slopes=slopes[thin],
        )


@dataclass(frozen=True, eq=False)
class Fineness:
    """The size of a mesh's cells.

    Attributes:
        h: A mean of the diameters in which the large ones count most, as they do in the error.
        edges: The mean of e eᵀ over the edges, which gives the size in each direction. It leaves
            out parts that are one cell thick, since a thin insulated fin may well stay so.
            It is None if most of the mesh is that thin.
        smallest: The diameter of the smallest cells.
        mean: The edge of a cube with the mean volume of the cells.
    """

    h: float
    edges: np.ndarray | None
    smallest: float
    mean: float

    @classmethod
    def of(cls, mesh: Mesh) -> "Fineness":
        """The fineness of a mesh."""
        corners, weights = mesh.points[mesh.cells], mesh.volumes / mesh.measure
        sizes = diameters(corners)
        h = sizes.max() * (weights @ (sizes / sizes.max()) ** _MEAN_POWER) ** (1 / _MEAN_POWER)
        weights = weights * ~np.isin(mesh.cells, ThinFacets.of(mesh).cells).all(axis=1)
        smallest = float(np.partition(sizes, rank := min(_FEW_CELLS, len(sizes) // 4))[rank])
        mean = (mesh.measure / len(sizes)) ** (1 / mesh.dim)
        if weights.sum() < _LEAST_THICK_SHARE:
            return cls(h=float(h), edges=None, smallest=smallest, mean=mean)
        edges = (corners[:, i] - corners[:, k] for i, k in combinations(range(mesh.dim + 1), 2))
        squares = sum(e.T * weights @ e for e in edges) / weights.sum()
        return cls(h=float(h), edges=squares, smallest=smallest, mean=mean)

    def is_scaled_to(self, fine: "Fineness", ratio: float) -> bool:
        """Whether another mesh's large cells and its average ones are ``ratio`` times smaller."""
        ratios = np.array([self.h / fine.h, self.mean / fine.mean])
        return bool(np.allclose(ratios, ratio, rtol=_SAME_RATIO))

    def is_graded_to(self, fine: "Fineness") -> bool:
        """Whether another mesh has much smaller small cells, but about the same large ones."""
        return self.h < _SAME_SIZE * fine.h and self.smallest > _SMALLER * fine.smallest

    def ratio_to(self, fine: "Fineness") -> float:
        """How many times smaller another mesh's cells are, in the direction that gains least."""
        overall = self.h / fine.h
        if self.edges is None or fine.edges is None:
            return overall
        slowest = float(linalg.eigvalsh(self.edges, fine.edges)[0]) ** 0.5
        # The directions of a few cells differ by chance, so only a clear lag counts.
        return slowest if slowest < min(overall, overall**0.5) else overall
