"""Searches by bounding boxes: the cell that holds a point, and the facets close to a point."""

import numpy as np

from ..simplices import Simplices, diameters, resolution
from .boxes import bounding_boxes, meeting_pairs

ROUNDING = 1e-12  # relative to a cell: a point so little outside it counts as inside


def rounding_margins(corners: np.ndarray) -> np.ndarray:
    """The distance by which rounding may put a point of each simplex outside it."""
    return ROUNDING * diameters(corners) + resolution(corners)


def find_cells(simplices: Simplices, points: np.ndarray) -> np.ndarray:
    """The index of a cell that holds each point of shape (n, d), or −1 if none does."""
    corners = simplices.corners
    margins = rounding_margins(corners)
    cells = np.full(len(points), -1)
    depths = np.full(len(points), -np.inf)
    for i, j in meeting_pairs(bounding_boxes(points[:, None]), bounding_boxes(corners, margins)):
        held = simplices.hold(j, points[i], margins[j])
        i, j = i[held], j[held]
        # Within the margins several cells hold a point. The one it is deepest in is right.
        depth = simplices.barycentric(j, points[i, None]).min(axis=(1, 2))
        np.maximum.at(depths, i, depth)
        deepest = depth == depths[i]
        cells[i[deepest]] = j[deepest]
    return cells


def clamped_weights(simplices: Simplices, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates, (n, d + 1), of points that are moved onto their cells."""
    weights = simplices.barycentric(cells, points[:, None])[:, 0].clip(min=0)
    return weights / weights.sum(axis=1, keepdims=True)


def within_reach(points: np.ndarray, corners: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each point is at most ``reach[j]`` from some facet ``corners[j]``."""
    is_close = np.zeros(len(points), dtype=bool)
    for i, j in meeting_pairs(bounding_boxes(points[:, None]), bounding_boxes(corners, reach)):
        offsets, edges = points[i] - corners[j, 0], corners[j, 1:] - corners[j, :1]
        if edges.size:
            along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offsets[..., None])
            along = along.clip(min=0)
            offsets -= (along / np.maximum(along.sum(axis=1, keepdims=True), 1) * edges).sum(axis=1)
        is_close[i[np.linalg.norm(offsets, axis=1) <= reach[j]]] = True
    return is_close
