"""Location of points in a mesh whose cells are bent.

Newton's method finds the point of a straight cell that bending takes to a given one. It starts in
the straight cell that holds the point, and follows its result to a few more. A thin cell can bend
by many times its width, so a point that is still not found tries all cells whose boxes hold it.
"""

import numpy as np

from ..element import Curved, derivatives, edge_ends, shapes
from ..simplices import diameters, resolution
from .boxes import bounding_boxes, meeting_pairs
from .finder import CellFinder

_CELLS, _NEWTON_STEPS = 3, 12  # the most cells that a point is followed to, and the steps in each
_FOUND = 1e-10  # of a cell's diameter: a point that is so close to the cell lies in it
_SETTLED = 1e-7  # a step that short leaves an error of about its square
_LONGEST_STEP = 0.5  # in barycentric coordinates, or in times the largest of them
_MARGIN = 0.1  # of a cell's diameter, within which it may be the nearest to a point outside


class CurvedFinder:
    """Locates points x of shape (d, n) in bent ``cells``, with the ``straight`` ones' finder."""

    def __init__(self, straight: CellFinder, element: Curved, cells: np.ndarray) -> None:
        self._straight, self._corners = straight, straight.simplices.corners
        self._points, self._nodes = element.points, element.nodes(cells)
        self._bent, sizes = element.bent(cells)[0], diameters(self._corners)
        self._allowed = _FOUND * sizes + resolution(element.points)
        # A quadratic cell lies in the hull of its corners and of one control point for each edge.
        nodes, (i, k) = self._points[self._nodes[self._bent]], edge_ends(cells.shape[1])
        nodes[:, cells.shape[1] :] = (
            2 * nodes[:, cells.shape[1] :] - (nodes[:, i] + nodes[:, k]) / 2
        )
        self._boxes = bounding_boxes(nodes, _MARGIN * sizes[self._bent])
        self._latest: tuple[np.ndarray, tuple] = np.empty(0), ()

    def _solved(
        self, cells: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The barycentric coordinates at which the maps of some cells give the points x, (n, d).

        With them come the same moved into the cells, and how far from x they then lie.
        """
        nodes, size = self._points[self._nodes[cells]] - x[:, None], x.shape[1] + 1
        weights, todo = np.full((len(cells), size), 1 / size), np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            own, local = weights[todo], nodes[todo]
            tangents = derivatives(own) @ local
            jacobians = (tangents[:, 1:] - tangents[:, :1]).swapaxes(1, 2)
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(
                size - 1
            )  # at a fold outside the cell
            gaps = np.einsum("nk,nkd->nd", shapes(own, degree=2), local)
            steps = np.linalg.solve(jacobians, -gaps[:, :, None])[:, :, 0]
            lengths = np.abs(steps).max(axis=1) / np.abs(own).max(axis=1).clip(min=1)
            steps /= np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            weights[todo] += np.column_stack([-steps.sum(axis=1), steps])
            if not len(todo := todo[lengths > _SETTLED]):
                break
        inside = weights.clip(min=0) / weights.clip(min=0).sum(axis=1, keepdims=True)
        return (
            weights,
            inside,
            np.linalg.norm(np.einsum("nk,nkd->nd", shapes(inside, 2), nodes), axis=1),
        )

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points before bending, their cells, and the indices of those that are outside."""
        if np.array_equal(self._latest[0], x):
            return self._latest[1]
        found, outside = self._straight(x)
        before, cells = np.array(x, float), found.copy()
        gaps = np.where(np.isin(found, self._bent), np.inf, 0.0)
        gaps[outside] = np.inf  # a straight cell may be the nearest to a point in a bulge

        def attempt(points: np.ndarray, trials: np.ndarray) -> np.ndarray:
            """Keep each point's nearest cell so far, and return where the ``trials`` lead."""
            weights, inside, distances = self._solved(trials, x.T[points])
            order = np.argsort(distances, kind="stable")
            best = order[np.unique(points[order], return_index=True)[1]]
            best = best[distances[best] < gaps[points[best]]]
            cells[points[best]], gaps[points[best]] = trials[best], distances[best]
            before[:, points[best]] = np.einsum(
                "nk,nkd->dn", inside[best], self._corners[trials[best]]
            )
            return np.einsum("nk,nkd->dn", weights, self._corners[trials])

        todo = np.flatnonzero(gaps)
        trials = found[todo]
        for _ in range(_CELLS):
            if len(todo):
                leads = attempt(todo, trials)
                is_open = gaps[todo] > self._allowed[cells[todo]]
                todo = todo[is_open]
                trials = self._straight(leads[:, is_open])[0] if len(todo) else todo
        if len(todo) and len(self._bent):
            for points, boxes in meeting_pairs(bounding_boxes(x.T[todo, None]), self._boxes):
                if len(points):
                    attempt(todo[points], self._bent[boxes])
        self._latest = x.copy(), (before, cells, np.flatnonzero(gaps > self._allowed[cells]))
        return self._latest[1]

    def straightened(self, x: np.ndarray) -> np.ndarray:
        """The points of the straight mesh that bending takes to x, or else near it."""
        return self._search(x)[0]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and the indices of the points outside, which get a cell nearby."""
        return self._search(x)[1:]
