"""Quadrature on the cells or facets of a mesh, as points, weights and basis values."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from ..compat import quadrature_rule
from ..geometry.element import Element
from ..geometry.simplices import in_space, signed_volumes
from ..linalg.sparse import csc, csr

#: The degree and the scheme in each dimension. These rules have positive weights and no point on
#: a cell's boundary, and they are symmetric, so the order of a cell's vertices does not matter.
#: Degree 4 is exact for a quadratic times two linear functions, and for two quadratic ones.
#: In 1D, more points cost little.
RULES = {1: (11, "default"), 2: (4, "default"), 3: (5, "Xiao-Gimbutas")}
#: The values, rows and columns of a sparse matrix. Values in the same place add up.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def reference_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric coordinates of shape (points, dim + 1), and weights that sum to one."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = quadrature_rule(dim, *RULES[dim])
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The rule ∫ f ≈ Σ weights[q] f(x[:, q]), with the same number of points in each simplex.

    Attributes:
        x: The points, of shape (3, n), one simplex after the other.
        element: The mesh's element, whose shape functions are the Φ_i.
        corners: The vertices of each simplex.
        barycentric: The points' barycentric coordinates, of shape (simplices, points, corners). The
            first axis has the length one if they are the same in all simplices.
    """

    x: np.ndarray
    weights: np.ndarray
    element: Element
    corners: np.ndarray
    barycentric: np.ndarray

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes of each simplex."""
        return self.element.nodes(self.corners)

    @cached_property
    def shapes(self) -> np.ndarray:
        """The shape functions at the points, in the form of ``barycentric``."""
        return self.element.shapes(self.barycentric)

    @cached_property
    def basis(self) -> sp.csr_array:
        """The matrix that has Φ_i at the point q in its row q and column i."""
        shape = len(self.corners), *self.shapes.shape[1:]
        values, nodes = (
            np.broadcast_to(each, shape).ravel()
            for each in (self.shapes, self.nodes[:, None].astype(np.int32))
        )
        starts = np.arange(0, len(values) + 1, shape[2])
        return csr(
            (values, nodes, starts),
            (len(self.weights), self.element.size),
            copy=not values.flags.writeable,
        )

    @cached_property
    def loads(self) -> sp.csc_array:
        """The matrix that takes the values of f to the integrals ∫ f Φ_i."""
        loads = self.basis.T.copy()
        loads.data *= np.repeat(self.weights, np.diff(loads.indptr))
        return loads

    def take(self, is_kept: np.ndarray) -> "Quadrature":
        """The rule on some of the simplices, which a mask selects."""
        points = is_kept.repeat(self.barycentric.shape[1])
        barycentric = self.barycentric if len(self.barycentric) == 1 else self.barycentric[is_kept]
        return Quadrature(
            self.x[:, points],
            self.weights[points],
            self.element,
            self.corners[is_kept],
            barycentric,
        )

    def loads_of(self, f: np.ndarray, power: int = 1) -> np.ndarray:
        """The integrals ∫ f Φ_i^power. Unlike ``loads @ f``, this needs no matrix."""
        weighted = (self.weights * f).reshape(-1, self.barycentric.shape[1])
        shapes = self.shapes if power == 1 else self.shapes**power
        shares = (
            weighted @ shapes[0] if len(shapes) == 1 else np.einsum("cq,cqk->ck", weighted, shapes)
        )
        return np.bincount(self.nodes.ravel(), shares.ravel(), self.element.size)

    def entries(self, f: np.ndarray) -> Entries:
        """The matrix ∫ f Φ_k Φ_i, or for a vector f of shape (d, n) the matrix ∫ f·∇Φ_k Φ_i."""
        count, size = self.nodes.shape
        weighted = (self.weights * f).reshape(*f.shape[:-1], count, -1)
        if f.ndim == 1:
            trial = weighted[:, :, None] * self.shapes
        else:
            slopes = self.element.slopes(self.corners, self.barycentric)
            gradients = self.element.gradients(slopes, self.barycentric)
            trial = (np.moveaxis(weighted, 0, 2)[:, :, None] @ gradients)[:, :, 0]
        local = self.shapes.swapaxes(1, 2) @ trial
        return (
            local.ravel(),
            self.nodes.repeat(size, axis=1).ravel(),
            np.tile(self.nodes, size).ravel(),
        )


def from_points(
    element: Element, corners: np.ndarray, barycentric: np.ndarray, weights: np.ndarray
) -> Quadrature:
    """The rule with the points at ``barycentric`` in each simplex of ``corners``.

    The ``weights`` are those on the straight simplices.
    """
    x, dim = np.zeros((3, len(corners), barycentric.shape[1])), element.vertices.shape[1]
    for total, coordinate in zip(x, element.vertices.T, strict=False):
        if len(barycentric) == 1:
            np.matmul(coordinate[corners], barycentric[0].T, out=total)
        else:
            np.einsum("cqk,ck->cq", barycentric, coordinate[corners], out=total)
    if element.is_curved:
        element.bend(np.moveaxis(x[:dim], 0, 2), corners, barycentric)
        weights = weights * np.ravel(element.stretches(corners, barycentric))
    return Quadrature(x.reshape(3, -1), weights, element, corners, barycentric)


def simplex_volumes(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The volume of each of some cells or facets. A facet that is a point has the volume one."""
    dim = simplices.shape[1] - 1
    if dim == points.shape[1]:
        return np.abs(signed_volumes(points[simplices]))
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(dim)


def simplex_quadrature(element: Element, simplices: np.ndarray) -> Quadrature:
    """The standard rule on each of some cells or facets, one simplex after the other."""
    barycentric, weights = reference_rule(simplices.shape[1] - 1)
    weights = np.outer(simplex_volumes(element.vertices, simplices), weights).ravel()
    return from_points(element, simplices, barycentric[None], weights)


def quadratic_loads(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, sp.csc_array]:
    """The nodes of degree 2, and the matrix from values there to the interpolant's linear loads.

    The nodes, of shape (3, n), are the cells' vertices and the midpoints of their edges. They are a
    third as many as the standard rule's points in 2D, and a tenth in 3D.
    """
    dim, cells = cells.shape[1] - 1, cells.astype(np.int64)
    i, k = np.triu_indices(dim + 1)  # a node lies midway between these corners
    barycentric, weights = reference_rule(dim)
    shapes = np.where(i == k, 2 * barycentric[:, i] - 1, 4 * barycentric[:, i]) * barycentric[:, k]
    local = (barycentric.T * weights) @ shapes / math.factorial(dim)  # on the reference cell
    keys = np.minimum(cells[:, i], cells[:, k]) * len(points) + np.maximum(cells[:, i], cells[:, k])
    unique, first, nodes = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)  # in the order of the cells, which keeps neighbours together
    x = in_space(points[np.array(np.divmod(unique[order], len(points)))].mean(axis=0))
    sizes = math.factorial(dim) * simplex_volumes(points, cells)  # the Jacobians
    numbers, loads = np.argsort(order)[nodes].ravel(), csc((len(points), len(order)))
    del keys, nodes
    for corner, row in zip(cells.T, local, strict=True):  # one at a time, which bounds the memory
        places = np.repeat(corner, len(row)), numbers
        loads += csc((np.outer(sizes, row).ravel(), places), loads.shape)
    return x, loads
