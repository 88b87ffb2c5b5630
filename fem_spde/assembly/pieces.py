"""Cells or facets that are cut into smaller simplices, for quadrature finer than the mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..geometry.element import Element
from .quadrature import Quadrature, from_points, reference_rule, simplex_volumes

# Each child's corners, as the midpoints between two corners of its parent. The tetrahedra are
# Bey's, whose shapes do not degenerate however often they are cut.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 12 02"],
    3: [
        "00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33",
        "01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23",
    ],
}  # fmt: skip
_BLOCK_POINTS = 2**16  # few enough to stay in the processor's cache
# Grading stops at a length of the first share of the end's coordinate, below which points round to
# the end, or of the second share of the cell.
_LEAST_OF_COORDINATE, _LEAST_OF_CELL = 1e-13, 1e-18


@cache
def _children(dim: int) -> np.ndarray:
    """The barycentric coordinates of the children's corners, of shape (2^d, d + 1, d + 1)."""
    ends = [[[int(end) for end in pair] for pair in child.split()] for child in _CHILDREN[dim]]
    return np.eye(dim + 1)[np.array(ends)].mean(axis=2)


@cache
def composite_rule(dim: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """``reference_rule`` on each piece of a simplex whose edges are halved ``depth`` times."""
    if depth == 0:
        return reference_rule(dim)
    barycentric, weights = composite_rule(dim, depth - 1)
    return (barycentric @ _children(dim)).reshape(-1, dim + 1), np.tile(weights, 2**dim) / 2**dim


@cache
def centres_after_splitting(dim: int, depth: int) -> np.ndarray:
    """The barycentric centres of a simplex's pieces after ``depth`` splits, in their order."""
    if depth == 0:
        return np.full((1, dim + 1), 1 / (dim + 1))
    return (centres_after_splitting(dim, depth - 1) @ _children(dim)).reshape(-1, dim + 1)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices of dimension d, each of which lies in one of some cells or facets, its owner.

    Attributes:
        element: The mesh's element.
        simplices: The vertices of the cells or facets.
        owner: The row of ``simplices`` in which each piece lies.
        corners: Each piece's corners in its owner's barycentric coordinates, (n, d + 1, d + 1).
        volumes: The volume of each piece, before any bending.
    """

    element: Element
    simplices: np.ndarray
    owner: np.ndarray
    corners: np.ndarray
    volumes: np.ndarray

    @classmethod
    def whole(cls, element: Element, simplices: np.ndarray) -> "Pieces":
        """Each simplex as one piece. How it is cut does not depend on its vertices' order."""
        corners = np.eye(simplices.shape[1])[np.argsort(simplices, axis=1)]
        volumes = simplex_volumes(element.vertices, simplices)
        return cls(element, simplices, np.arange(len(simplices)), corners, volumes)

    @classmethod
    def graded(cls, element: Element, cells: np.ndarray) -> "Pieces":
        """Pieces of a 1D mesh that resolve integrable singularities at the ends of the domain.

        A cell at an end is halved again and again towards it, for as long as floating point can
        tell the points from the end. The distance to the singularity is then at least a piece's
        length.
        """
        points, is_end = element.vertices, np.bincount(cells.ravel()) == 1
        at_end = is_end[cells].any(axis=1)
        # A piece is a row of: the vertex it is measured from, the other vertex, start and stop.
        ends, spans = [cells[~at_end]], [np.tile([0.0, 1.0], ((~at_end).sum(), 1))]
        for near, far in np.vstack([cells[at_end], cells[at_end, ::-1]]):
            length = abs(points[far, 0] - points[near, 0])
            least = max(_LEAST_OF_COORDINATE * abs(points[near, 0]) / length, _LEAST_OF_CELL)
            finest = least if is_end[near] else 0.5
            cuts = np.append(0.0, 0.5 ** np.arange(max(1, int(-math.log2(finest))), 0, -1))
            spans.append(np.column_stack([cuts[:-1], cuts[1:]]))
            ends.append(np.tile([near, far], (len(cuts) - 1, 1)))
        simplices, span = np.vstack(ends), np.vstack(spans)
        lengths = (np.abs(np.diff(points[simplices, 0])) * np.diff(span)).ravel()
        corners = np.stack([1 - span, span], axis=2)
        return cls(element, simplices, np.arange(len(span)), corners, lengths)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the mesh's vertices."""
        return self.element.vertices

    @property
    def dim(self) -> int:
        """The dimension of the pieces."""
        return self.simplices.shape[1] - 1

    @cached_property
    def order(self) -> np.ndarray:
        """An order of the pieces that does not depend on how dolfinx has numbered the cells."""
        return np.lexsort(np.sort(self.simplices[self.owner], axis=1).T)

    def take(self, which: np.ndarray | slice) -> "Pieces":
        """Some of the pieces."""
        return replace(
            self, owner=self.owner[which], corners=self.corners[which], volumes=self.volumes[which]
        )

    def joined(self, others: Sequence["Pieces"]) -> "Pieces":
        """A copy in which further pieces of the same simplices follow."""
        parts = [self, *others]
        return replace(
            self,
            owner=np.concatenate([part.owner for part in parts]),
            corners=np.concatenate([part.corners for part in parts]),
            volumes=np.concatenate([part.volumes for part in parts]),
        )

    def split(self) -> "Pieces":
        """The 2^d children of each piece."""
        count, size = 2**self.dim, self.dim + 1
        return replace(
            self,
            owner=np.repeat(self.owner, count),
            corners=(_children(self.dim) @ self.corners[:, None]).reshape(-1, size, size),
            volumes=np.repeat(self.volumes / count, count),
        )

    def vertices(self) -> np.ndarray:
        """The corners before any bending, of shape (pieces, d + 1, dimension of the space)."""
        return self.corners @ self.points[self.simplices[self.owner]]

    def at(self, barycentric: np.ndarray) -> np.ndarray:
        """The points with the same barycentric coordinates in each piece, (3, pieces × points)."""
        x, vertices = np.zeros((3, len(self), len(barycentric))), self.vertices()
        for axis in range(vertices.shape[2]):
            np.matmul(np.ascontiguousarray(vertices[:, :, axis]), barycentric.T, out=x[axis])
        if self.element.is_curved:
            points = np.moveaxis(x[: vertices.shape[2]], 0, 2)
            self.element.bend(points, self.simplices[self.owner], barycentric @ self.corners)
        return x.reshape(3, -1)

    def weights(self, barycentric: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The weights of the points of ``at``, if these have some ``shares`` of each piece."""
        weights = np.outer(self.volumes, shares)
        if self.element.is_curved:
            weights *= self.element.stretches(
                self.simplices[self.owner], barycentric @ self.corners
            )
        return weights.ravel()

    def quadrature(self) -> Quadrature:
        """The standard rule on each piece."""
        barycentric, weights = reference_rule(self.dim)
        weights = np.outer(self.volumes, weights).ravel()
        return from_points(
            self.element, self.simplices[self.owner], barycentric @ self.corners, weights
        )

    def one_point_each(self) -> Quadrature:
        """A rule with one point in each piece, which is each of the standard rule's in turn."""
        table = reference_rule(self.dim)[0]
        in_piece = table[np.arange(len(self)) % len(table)]
        barycentric = np.einsum("nc,nck->nk", in_piece, self.corners)
        return from_points(
            self.element, self.simplices[self.owner], barycentric[:, None], self.volumes
        )

    def depths(self, spacing: float, least: int = 1) -> np.ndarray:
        """How often to halve each piece's edges, for about one point per volume ``spacing``."""
        wanted = self.volumes / (spacing * len(reference_rule(self.dim)[1]))
        return np.maximum(np.round(np.log2(wanted) / self.dim), least).astype(int)

    def blocks(self, depths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """The indices of some pieces of one depth, and that depth, until all pieces have come.

        The composite rules of a block have few enough points to stay in the processor's cache.
        """
        for depth in np.unique(depths).tolist():
            which = np.flatnonzero(depths == depth)
            count = max(1, _BLOCK_POINTS // len(composite_rule(self.dim, depth)[1]))
            for first in range(0, len(which), count):
                yield which[first : first + count], depth
