"""Lagrange elements of degree 1 and 2 on simplices: their nodes, shape functions and geometry.

A simplex's nodes are its corners, and for degree 2 then the middles of its edges, in the order of
``np.triu_indices``. Points are given by barycentric coordinates of shape (simplices, points,
corners). The first axis has the length one if they are the same in all simplices.

A mesh's own cells are always straight. A quadratic element bends them, by moving its nodes.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from ..errors import InputError
from .simplices import Simplices


@cache
def edge_ends(corners: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second corner of each edge of a simplex with so many ``corners``."""
    first, second = np.triu_indices(corners, 1)
    return first, second


def distinct_edges(nodes: np.ndarray, corners: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of some quadratic simplices, each of which has a row of ``nodes``.

    Returns:
        The nodes at the edges' middles, first ends and second ends, of shape (3, edges), and the
        edge of each entry of ``nodes[:, corners:].ravel()``.
    """
    middles, first, edges = np.unique(
        nodes[:, corners:].ravel(), return_index=True, return_inverse=True
    )
    ends = [nodes[:, end].ravel()[first] for end in edge_ends(corners)]
    return np.array([middles, *ends]), edges


def shapes(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """The shape functions at some points. The last axis changes from the corners to the nodes."""
    if degree == 1:
        return barycentric
    i, k = edge_ends(barycentric.shape[-1])
    of_edges = 4 * barycentric[..., i] * barycentric[..., k]
    return np.concatenate([barycentric * (2 * barycentric - 1), of_edges], axis=-1)


def node_places(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of a simplex's nodes, of shape (nodes, dim + 1)."""
    corners, (i, k) = np.eye(dim + 1), edge_ends(dim + 1)
    return corners if degree == 1 else np.vstack([corners, (corners[i] + corners[k]) / 2])


@cache
def bernstein_forms(dim: int) -> np.ndarray:
    """For each node, the symmetric matrix Q for which its quadratic shape function is λᵀ Q λ."""
    size, (i, k) = dim + 1, edge_ends(dim + 1)
    forms, edges = np.zeros((size + len(i), size, size)), size + np.arange(len(i))
    forms[np.arange(size), np.arange(size), np.arange(size)] = 0.5
    forms[i, i, k] = forms[k, i, k] = -0.5
    forms[edges, i, k] = 2.0
    return forms + forms.swapaxes(1, 2)


@cache
def unit_mass(dim: int, degree: int = 1) -> np.ndarray:
    """The mass matrix of a simplex of volume one."""
    if degree == 1:
        return (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))
    means = np.empty((dim + 1,) * 4)  # of the products of four barycentric coordinates
    for index in product(range(dim + 1), repeat=4):
        means[index] = math.prod(map(math.factorial, np.bincount(index))) / math.perm(dim + 4, 4)
    return np.einsum("mab,abcd,ncd->mn", bernstein_forms(dim), means, bernstein_forms(dim))


class Element:
    """The linear element on a mesh, whose nodes are the ``vertices``.

    Attributes:
        points: The coordinates of all nodes. Those of the vertices come first.
        straight: The same before any cell is bent.
    """

    degree, is_curved = 1, False

    def __init__(self, vertices: np.ndarray) -> None:
        self.vertices = self.points = self.straight = vertices

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.points)

    def nodes(self, simplices: np.ndarray) -> np.ndarray:
        """The nodes of some cells, facets or edges. The last axis has the vertices of each."""
        return simplices

    def shapes(self, barycentric: np.ndarray) -> np.ndarray:
        """The shape functions at some points, with the nodes along the last axis."""
        return shapes(barycentric, self.degree)

    def bend(self, x: np.ndarray, simplices: np.ndarray, barycentric: np.ndarray) -> None:
        """Move points x of shape (simplices, points, d) from straight simplices to bent ones."""

    def positions(self, simplices: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """The coordinates of some points, of shape (simplices, points, d)."""
        self.bend(x := barycentric @ self.vertices[simplices], simplices, barycentric)
        return x

    def stretches(self, simplices: np.ndarray, barycentric: np.ndarray) -> np.ndarray | float:
        """The factor by which bending changes the volume at some points: (simplices, points)."""
        return 1.0

    def slopes(self, cells: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """The gradients of the barycentric coordinates, of shape (cells, points, d, corners).

        The second axis has the length one unless some cells are bent.
        """
        return Simplices(self.vertices[cells]).gradients[:, None]

    def gradients(self, slopes: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """The gradients of the shape functions, from the ``slopes``: (cells, points, d, nodes)."""
        return slopes


class Quadratic(Element):
    """The quadratic element on the mesh of some ``vertices`` and ``cells``.

    Attributes:
        edges: The two vertices of each edge, of shape (2, edges). The edges are sorted by their
            lower vertex and then by their higher one, and their middles follow the vertices so.
    """

    degree = 2

    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        super().__init__(vertices)
        self._keys = np.unique(self._keys_of(cells))
        self.edges = np.array(np.divmod(self._keys, len(vertices)))
        self.points = self.straight = np.vstack([vertices, vertices[self.edges].mean(axis=0)])

    def _keys_of(self, simplices: np.ndarray) -> np.ndarray:
        """An integer for each edge of some simplices."""
        first, second = (simplices[..., end] for end in edge_ends(simplices.shape[-1]))
        lower = np.minimum(first, second).astype(np.int64)
        return lower * len(self.vertices) + np.maximum(first, second)

    def has_edges_of(self, simplices: np.ndarray) -> np.ndarray:
        """For each of some simplices, whether all its edges are edges of the mesh."""
        return np.isin(self._keys_of(simplices), self._keys).all(axis=1)

    def nodes(self, simplices: np.ndarray) -> np.ndarray:
        edges = np.searchsorted(self._keys, keys := self._keys_of(simplices))
        if (self._keys.take(edges, mode="clip") != keys).any():
            raise InputError(
                "with degree=2, a group that is used must consist of the cells' own edges and "
                "facets. Embed it in the mesh (in gmsh: Curve{…} In Surface{…})."
            )
        return np.concatenate([simplices, len(self.vertices) + edges], axis=-1)

    def gradients(self, slopes: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        return slopes @ derivatives(barycentric)


def derivatives(barycentric: np.ndarray) -> np.ndarray:
    """The quadratic shape functions' derivatives by each λ, of shape (…, corners, nodes)."""
    forms = bernstein_forms(barycentric.shape[-1] - 1)
    return 2 * np.tensordot(barycentric, forms.transpose(2, 1, 0), axes=1)


class Curved(Quadratic):
    """The isoparametric element that a ``flat`` one becomes if its nodes move by ``offsets``."""

    is_curved = True

    def __init__(self, flat: Quadratic, offsets: np.ndarray) -> None:
        vars(self).update(vars(flat))
        self.offsets, self.points = offsets, flat.straight + offsets
        self._is_moved = offsets.any(axis=1)
        # A bent simplex has such a vertex, which spares the search for the edges of most others.
        self._is_near = self._is_moved[: len(self.vertices)].copy()
        self._is_near[self.edges[0, self._is_moved[len(self.vertices) :]]] = True

    def bent(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the bent ones among some simplices, and the offsets of their nodes."""
        near = np.flatnonzero(self._is_near[simplices].any(axis=1))
        nodes = self.nodes(simplices[near])
        is_bent = self._is_moved[nodes].any(axis=1)
        return near[is_bent], self.offsets[nodes[is_bent]]

    def bend(self, x: np.ndarray, simplices: np.ndarray, barycentric: np.ndarray) -> None:
        which, offsets = self.bent(simplices)
        x[which] += self.shapes(_in_some(barycentric, which)) @ offsets

    def _tangents(
        self, simplices: np.ndarray, barycentric: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the bent simplices, and their edge vectors before and after bending.

        Those are the derivatives of x by λ_1, λ_2, …, of shape (simplices, points, λ, d).
        """
        which, offsets = self.bent(simplices)
        corners = self.vertices[simplices[which]][:, None]
        moved = derivatives(_in_some(barycentric, which)) @ offsets[:, None]
        straight = corners[:, :, 1:] - corners[:, :, :1]
        return which, straight, straight + moved[:, :, 1:] - moved[:, :, :1]

    def stretches(self, simplices: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """For a cell that bending turns inside out, the factor is negative."""
        stretches = np.ones((len(simplices), barycentric.shape[1]))
        which, straight, bent = self._tangents(simplices, barycentric)
        if straight.shape[2] == straight.shape[3]:
            stretches[which] = np.linalg.det(bent) / np.linalg.det(straight)
        elif straight.shape[2]:
            before, after = (np.linalg.det(x @ x.swapaxes(2, 3)) for x in (straight, bent))
            stretches[which] = np.sqrt(after / before)
        return stretches

    def slopes(self, cells: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        slopes = super().slopes(cells, barycentric).repeat(barycentric.shape[1], axis=1)
        which, _, bent = self._tangents(cells, barycentric)
        inverses = np.linalg.inv(bent)
        slopes[which] = np.concatenate([-inverses.sum(axis=3, keepdims=True), inverses], axis=3)
        return slopes


def _in_some(barycentric: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The points of only some of the simplices."""
    return barycentric if len(barycentric) == 1 else barycentric[which]
