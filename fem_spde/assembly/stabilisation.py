"""A symmetric addition to the stiffness matrix, for cells whose Péclet number is above 1.

Inside the domain it is the penalty γ h² |b·n| ∮ [∂u/∂n] [∂v/∂n] on the facets (Burman and Hansbo
2004). That vanishes on the true solution, so mass, source and noise stay as they are. An outflow
layer is no smooth solution, and the penalty would overshoot there. So the last cells get just the
diffusion that keeps the wall's values from reaching upstream.

A flow that changes gets the largest of these terms over the times, so that A stays the same.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..geometry.groups import among
from ..geometry.simplices import Simplices, facets_of, row_keys
from ..linalg.sparse import csr, diagonal
from .boundary import BoundaryTerms
from .quadrature import reference_rule
from .space import Space

_PENALTY = 0.05  # in 1D, 1/12 is third-order upwinding, and below 0.03 wiggles reach far upstream
_OUTWARD = 0.05  # the cosine from which a flow leaves through a wall, and does not run along it
_STRETCHED = 1.5  # above this, a cell's length along the flow counts, and not its volume alone


class Stabilisation:
    """``flows`` are b at the quadrature points at some times, and ``along`` gives a along one.

    Attributes:
        crossings: For each cell, the largest Σ |b·∇Φ|, which is twice the speed over the length.
    """

    def __init__(
        self,
        space: Space,
        flows: Sequence[Callable[[], np.ndarray]],
        along: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._space, self._flows = space, flows
        self._mesh = mesh = space.mesh
        self._cells, dim = np.sort(space.forms.cells, axis=1), mesh.dim
        self._simplices = simplices = Simplices(mesh.points[self._cells])
        cube, weights = (
            (math.factorial(dim) * simplices.volumes) ** (1 / dim),
            reference_rule(dim)[1],
        )
        # Row c has b·∇Φ for the corners of cell c, which is the flow in through the facet opposite.
        self._across, self._leaving = np.zeros((2, *self._cells.shape))
        self.crossings, self._is_swift = np.zeros(len(cube)), np.zeros(len(cube), dtype=bool)
        for flow in flows:
            b = (values := flow()).reshape(dim, len(cube), -1) @ weights
            a = along(values).reshape(len(cube), -1) @ weights
            slopes, speed = (
                np.einsum("dc,cdk->ck", b, simplices.gradients),
                np.linalg.norm(b, axis=0),
            )
            crossings = np.abs(slopes).sum(axis=1)
            length = np.divide(2 * speed, crossings, out=cube.copy(), where=crossings > 0)
            peclet = speed * np.maximum(cube, length / _STRETCHED) / (2 * a)
            is_swift = peclet > 1 + 1e-9
            share = is_swift * (1 - 1 / np.maximum(peclet, 1))
            self._across = np.maximum(self._across, share[:, None] * np.abs(slopes))
            outward = slopes * np.divide(is_swift, speed, out=0 * speed, where=is_swift)[:, None]
            self._leaving = np.maximum(self._leaving, outward)
            self.crossings, self._is_swift = (
                np.maximum(self.crossings, crossings),
                self._is_swift | is_swift,
            )

    def __bool__(self) -> bool:
        return bool(self._space.comm.max(self._is_swift.any()))

    def matrix(self, boundary: BoundaryTerms, stiffness: sp.csr_array) -> sp.csr_array:
        """On all vertices."""
        facets, size = facets_of(self._cells), len(self._mesh.points)
        order = np.argsort(keys := row_keys(facets), kind="stable")
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        pairs, outer = order[[shared, shared + 1]], np.delete(order, np.append(shared, shared + 1))
        outer = outer[among(facets[outer], self._mesh.boundary_facets)]  # and not the patch's rim
        heights = 1 / np.linalg.norm(self._simplices.gradients, axis=1)

        has_layer = np.zeros(size, dtype=bool)
        has_layer[facets[outer[(self._leaving * heights).ravel()[outer] > _OUTWARD]]] = True
        holds = boundary.is_fixed.copy()
        for wall in boundary.walls:
            if wall.transfer is not None or not wall.datum.is_zero:
                holds[wall.pieces.simplices] = True
        has_layer &= holds
        has_layer[np.setdiff1d(np.flatnonzero(boundary.is_fixed), facets[outer])] = True
        has_layer = self._space.complete(has_layer)
        is_smooth = ~has_layer[self._cells].any(axis=1)
        pairs = pairs[:, is_smooth[pairs // self._cells.shape[1]].all(axis=0)]
        return self._penalty(pairs, heights) + self._upwinding(has_layer, stiffness)

    def _penalty(self, pairs: np.ndarray, heights: np.ndarray) -> sp.csr_array:
        """``pairs`` has each facet's two places in ``facets_of``."""
        simplices, (cells, corners) = self._simplices, np.divmod(pairs, self._cells.shape[1])
        h = heights[cells, corners]
        normals = simplices.gradients[cells, :, corners] * h[:, :, None]
        slopes = np.einsum("sfd,sfdk->sfk", normals, simplices.gradients[cells])
        rows = np.broadcast_to(np.arange(pairs.shape[1])[:, None], slopes.shape)
        shape = pairs.shape[1], len(self._mesh.points)
        jumps = csr((slopes.ravel(), (rows.ravel(), self._cells[cells].ravel())), shape)
        area = self._mesh.dim * simplices.volumes[cells[0]] / h[0]
        speed = (self._across[cells, corners] * h).min(axis=0)
        weighted = csr(jumps.multiply((_PENALTY * area * h.mean(axis=0) ** 2 * speed)[:, None]))
        return jumps.T.tocsr() @ weighted

    def _upwinding(self, has_layer: np.ndarray, stiffness: sp.csr_array) -> sp.csr_array:
        """Diffusion along the edges to a layer's vertices, which cancels their pull on the rest."""
        is_near, links = np.zeros(len(has_layer)), csr(stiffness.shape)
        is_near[self._cells[self._is_swift]] = 1.0
        rows, columns = diagonal(is_near * ~has_layer), diagonal(1.0 * has_layer)
        for flow in self._flows if has_layer.any() else ():
            K = rows @ (stiffness - self._space.forms.advection_reaction(flow(), 0.0)) @ columns
            pulls = K.maximum(0)
            net, total = (np.ravel(matrix.sum(axis=1)) for matrix in (K, pulls))
            links = links.maximum(diagonal(net.clip(min=0) / np.where(total > 0, total, 1)) @ pulls)
        links = links + links.T
        return csr(diagonal(np.ravel(links.sum(axis=1))) - links)
