"""A symmetric addition to the stiffness matrix, for cells whose Péclet number is above 1.

Inside the domain it is the penalty γ h² |b·n| ∮ [∂u/∂n] [∂v/∂n] on the facets (Burman and Hansbo
2004). That vanishes on the true solution, so mass, source and noise stay as they are. An outflow
layer is no smooth solution, and the penalty would overshoot there. So the last cells get the
diffusion that leaves them the exact layer's link to the wall (Scharfetter and Gummel 1969). A
parabola through the layer would overshoot too, so quadratic elements are held linear there.

A flow that changes gets the largest of these terms over the times, so that A stays the same.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy import special

from ..geometry.element import distinct_edges
from ..geometry.groups import among
from ..geometry.simplices import Simplices, facets_of, matched, row_keys
from ..linalg.sparse import csr, diagonal
from .boundary import BoundaryTerms
from .quadrature import reference_rule
from .space import Space

_PENALTY = 0.05  # γ: in 1D, 1/12 is third-order upwinding, and below 0.03 wiggles go far upstream
_DEGREE_POWER = 3.5  # γ is divided by the degree to this power (Burman and Ern 2007)
_RIGIDITY = 300.0  # of the flow through a cell: the penalty that holds its functions linear
_OUTWARD = 0.05  # the cosine from which a flow leaves through a wall, and does not run along it
_STRETCHED = 1.5  # above this, a cell's length along the flow counts, and not its volume alone
_NO_LINK = 700.0  # e to a larger power overflows
#: A Péclet number counts as above 1 from here on, so that rounding does not decide.
CRITICAL_PECLET = 1 + 1e-9


def _facet_points(dim: int, degree: int) -> np.ndarray:
    """Points of equal weight on each facet of a cell, which integrate the square of a gradient.

    They are in the cell's barycentric coordinates, of shape (facets, points, corners).
    """
    least = (1 - (dim + 1) ** -0.5) / dim
    points = np.full((1, dim), 1 / dim) if degree == 1 else least + (1 - dim * least) * np.eye(dim)
    return np.array([np.insert(points, k, 0.0, axis=1) for k in range(dim + 1)])


class Stabilisation:
    """The stabilising terms for some flows, on the cells that this rank holds.

    Args:
        flows: Functions that each give b at the quadrature points, at one time.
        along: Gives the diffusion along such a flow.
        cuts_outflow_off: Whether that link is zero instead, as it was in earlier releases.

    Attributes:
        is_swift: For each cell, whether its Péclet number is above 1 in any of the flows.
        crossings: For each cell, the largest Σ |b·∇Φ|, which is twice the speed over the length.
    """

    def __init__(
        self,
        space: Space,
        flows: Sequence[Callable[[], np.ndarray]],
        along: Callable[[np.ndarray], np.ndarray],
        cuts_outflow_off: bool = False,
    ) -> None:
        self._cuts_outflow_off = cuts_outflow_off
        self._space, self._flows, self._mesh = space, flows, space.mesh
        self._cells, dim = np.sort(space.forms.cells, axis=1), space.mesh.dim
        self._simplices = Simplices(space.mesh.points[self._cells])
        count, weights = len(self._cells), reference_rule(dim)[1]
        # The edge of the cube that a uniform mesh would cut into cells of each one's volume.
        edge = (math.factorial(dim) * self._simplices.volumes) ** (1 / dim)
        # Row c of ``slopes`` has b·∇Φ for the corners of cell c: the velocity −b out through the
        # opposite facet, over the height. In swift cells, ``_across`` keeps its largest size times
        # 1 − 1 / Péclet, and ``_leaving`` its largest value per unit speed.
        self._across, self._leaving = np.zeros((2, *self._cells.shape))
        self.crossings, self.is_swift = np.zeros(count), np.zeros(count, dtype=bool)
        for flow in flows:
            b = (values := flow()).reshape(dim, count, -1) @ weights
            a = along(values).reshape(count, -1) @ weights
            slopes = np.einsum("dc,cdk->ck", b, self._simplices.gradients)
            speed, crossings = np.linalg.norm(b, axis=0), np.abs(slopes).sum(axis=1)
            length = np.divide(2 * speed, crossings, out=edge.copy(), where=crossings > 0)
            peclet = speed * np.maximum(edge, length / _STRETCHED) / (2 * a)
            is_swift = peclet > CRITICAL_PECLET
            share = is_swift * (1 - 1 / np.maximum(peclet, 1))
            self._across = np.maximum(self._across, share[:, None] * np.abs(slopes))
            outward = slopes * np.divide(is_swift, speed, out=0 * speed, where=is_swift)[:, None]
            self._leaving = np.maximum(self._leaving, outward)
            self.crossings = np.maximum(self.crossings, crossings)
            self.is_swift |= is_swift

    def matrix(self, boundary: BoundaryTerms, stiffness: sp.csr_array) -> sp.csr_array:
        """The addition to the ``stiffness`` matrix of the diffusion, on all nodes."""
        facets = facets_of(self._cells)
        pairs = matched(row_keys(facets))
        outer = np.delete(np.arange(len(facets)), pairs.ravel())
        outer = outer[among(facets[outer], self._mesh.boundary_facets)]  # and not the patch's rim
        heights = 1 / np.linalg.norm(self._simplices.gradients, axis=1)
        outflow = outer[(self._leaving * heights).ravel()[outer] > _OUTWARD]
        has_layer = self._layer_vertices(boundary, outer=facets[outer], outflow=facets[outflow])
        is_smooth = ~has_layer[self._cells].any(axis=1)
        pairs = pairs[:, is_smooth[pairs // self._cells.shape[1]].all(axis=0)]
        penalty = self._penalty(pairs, heights)
        if self._space.degree == 1:
            return penalty + self._upwinding(has_layer, stiffness, lambda matrix: matrix)
        bends, rigidity = self._bends(self.is_swift & ~is_smooth)
        held = diagonal(np.ones(self._space.size)) - bends  # sets a middle to the mean of its ends
        links = self._upwinding(has_layer, stiffness, lambda matrix: held.T @ matrix @ held)
        return csr(penalty + links + bends.T @ diagonal(rigidity) @ bends)

    def _bends(self, is_linear: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """The map to each middle node's excess over its ends in some cells, and its penalties."""
        size, corners = self._space.size, self._cells.shape[1]
        nodes = self._space.element.nodes(self._cells[is_linear])
        flows = (self.crossings * self._simplices.volumes)[is_linear]
        flows = flows * self._mesh._circumference(self._simplices.corners[is_linear].mean(axis=1).T)
        middles = nodes[:, corners:].ravel()
        rigidity = np.bincount(middles, _RIGIDITY * flows.repeat(nodes.shape[1] - corners), size)
        triples, _ = distinct_edges(nodes, corners)
        weights = np.repeat([1.0, -0.5, -0.5], triples.shape[1])
        return csr((weights, (np.tile(triples[0], 3), triples.ravel())), (size, size)), rigidity

    def _layer_vertices(
        self, boundary: BoundaryTerms, outer: np.ndarray, outflow: np.ndarray
    ) -> np.ndarray:
        """For each node, whether it is a vertex at which the solution has a layer.

        That is so on the ``outflow`` facets unless they are insulated, and at fixed vertices that
        are on none of the ``outer`` facets.
        """
        vertices, is_held = np.arange(len(boundary.is_fixed)), boundary.is_fixed.copy()
        for wall in boundary.walls:
            if wall.transfer is not None or not wall.datum.is_zero:
                is_held[wall.pieces.simplices] = True
        is_fixed_inside = boundary.is_fixed & ~np.isin(vertices, outer)
        is_fixed_inside[len(self._mesh.points) :] = False
        return self._space.complete((is_held & np.isin(vertices, outflow)) | is_fixed_inside)

    def _penalty(self, pairs: np.ndarray, heights: np.ndarray) -> sp.csr_array:
        """The penalty on the jumps of the normal derivative across some inner facets.

        ``pairs``, of shape (2, facets), has each facet's two rows in ``facets_of``. ``heights`` has
        the distance of each cell's corners from the opposite facets.
        """
        simplices, (cells, corners) = self._simplices, np.divmod(pairs, self._cells.shape[1])
        h = heights[cells, corners]
        normals = simplices.gradients[cells, :, corners] * h[:, :, None]
        element, points = self._space.element, _facet_points(self._mesh.dim, self._space.degree)
        gradients = element.gradients(simplices.gradients[cells][:, :, None], points[corners])
        slopes, count = np.einsum("sfd,sfqdk->sfqk", normals, gradients), points.shape[1]
        rows = np.arange(pairs.shape[1] * count).reshape(-1, count, 1)
        rows, columns = np.broadcast_arrays(rows, element.nodes(self._cells[cells])[:, :, None])
        shape = pairs.shape[1] * count, element.size
        jumps = csr((slopes.ravel(), (rows.ravel(), columns.ravel())), shape)
        area = self._mesh.dim * simplices.volumes[cells[0]] / h[0]
        area *= self._mesh._circumference(simplices.corners[cells].mean(axis=(0, 2)).T)
        speed = (self._across[cells, corners] * h).min(axis=0)
        weights = _PENALTY * area * h.mean(axis=0) ** 2 * speed / element.degree**_DEGREE_POWER
        weighted = csr(jumps.multiply(weights.repeat(count)[:, None] / count))
        return jumps.T.tocsr() @ weighted

    def _upwinding(
        self,
        has_layer: np.ndarray,
        stiffness: sp.csr_array,
        on_hats: Callable[[sp.csr_array], sp.csr_array],
    ) -> sp.csr_array:
        """Diffusion along the edges to a layer's vertices, which turns their pull into a weak link.

        Diffusion links a vertex to the layer with a strength D, and the flow adds a pull P D / 2 of
        the other sign, for twice the Péclet number P. The exact layer has the link D P / (e^P − 1).
        ``on_hats`` gives a matrix for the functions that are linear in the last cells.
        """
        is_near, links = np.zeros(len(has_layer)), csr(stiffness.shape)
        is_near[self._cells[self.is_swift]] = 1.0
        rows, columns = diagonal(is_near * ~has_layer), diagonal(1.0 * has_layer)
        D = -np.ravel((rows @ on_hats(stiffness) @ columns).sum(axis=1))
        for flow in self._flows if has_layer.any() else ():
            K = (
                rows
                @ on_hats(stiffness - self._space.forms.advection_reaction(flow(), 0.0))
                @ columns
            )
            pulls = K.maximum(0)
            net, total = (np.ravel(matrix.sum(axis=1)) for matrix in (K, pulls))
            if not self._cuts_outflow_off:
                P = np.divide(2 * (net + D), D, out=np.full(len(D), np.inf), where=D > 0)
                net += D / special.exprel(P.clip(0, _NO_LINK))
            links = links.maximum(diagonal(net.clip(min=0) / np.where(total > 0, total, 1)) @ pulls)
        links = links + links.T
        return csr(diagonal(np.ravel(links.sum(axis=1))) - links)
