"""Domains: shapes that can be meshed at any size h."""

import math
import os
from abc import ABC, abstractmethod
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from ..errors import InputError, finite_number, positive_number, warn
from .checks import NOT_CONVEX
from .mesh import Mesh
from .reading.files import mesh_file
from .reading.gmsh_process import call_gmsh
from .search.boxes import bounding_boxes, meeting_pairs
from .simplices import coordinates, resolution, signed_volumes
from .size_limit import require_mesh_fits, unstructured_cells


class Domain(ABC):
    """A region in one, two or three dimensions."""

    @abstractmethod
    def mesh(self, h: float) -> Mesh:
        """A mesh whose edges are about ``h`` long. The same ``h`` gives the same mesh."""


def as_domain(domain: Any) -> Domain:
    """Pass a domain through, and turn the path of a .geo file into one."""
    if isinstance(domain, Domain):
        return domain
    if isinstance(domain, str | os.PathLike) and Path(domain).suffix.lower() == ".geo":
        return _Script(domain)
    raise InputError(
        "domain must be an Interval, Rectangle, Box, Polygon, Polyhedron or the path of a "
        f".geo file, not {domain!r}. A finished mesh cannot be meshed afresh: for several of "
        "those, give a list of levels"
    )


class _Script(Domain):
    """The geometry that a .geo file describes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = mesh_file(path).absolute()
        self._warned: set[str] = set()

    def mesh(self, h: float) -> Mesh:
        """An unstructured mesh, whatever sizes the script sets."""
        mesh, warnings = Mesh._read_quietly(self.path, positive_number("h", h))
        for message in warnings:
            # From level to level, a warning differs only in its numbers.
            if (words := "".join(filter(str.isalpha, message))) not in self._warned:
                self._warned.add(words)
                warn(message)
        return mesh

    def __repr__(self) -> str:
        return repr(str(self.path))


def _require_resolved(h: float, corners: np.ndarray) -> None:
    if min(h, np.ptp(corners, axis=0).min()) < 100 * resolution(corners):
        raise InputError(
            f"cells of size h = {h:g} in this domain are too small for floating-point numbers as "
            f"large as {np.abs(corners).max():g}: move the domain towards the origin"
        )


class _Grid(Domain):
    """A product of intervals, meshed uniformly."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike, dim: int) -> None:
        self.lower, self.upper = coordinates("lower", lower), coordinates("upper", upper)
        for name, corner in ("lower", self.lower), ("upper", self.upper):
            if corner.shape != (dim,):
                raise InputError(f"{name} must have {dim} coordinates, not {corner.tolist()}")
        if (self.lower >= self.upper).any():
            raise InputError(f"{self!r} is empty: each lower bound must be below its upper bound")

    def mesh(self, h: float) -> Mesh:
        """⌈length / h⌉ boxes a side, each cut into the d! simplices around its diagonal."""
        h, dim = positive_number("h", h), len(self.lower)
        blur = resolution(np.stack([self.lower, self.upper]).T[:, :, None])
        lengths = (self.upper - self.lower - blur) * (1 - 1e-12)
        with np.errstate(over="ignore"):
            counts = np.ceil(lengths / h).clip(min=1)
            require_mesh_fits(h, counts.prod() * math.factorial(dim), 50 * (dim + 1))
        _require_resolved(h, np.stack([self.lower, self.upper]))

        shape = counts.astype(int) + 1
        axes = map(np.linspace, self.lower, self.upper, shape)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
        numbers = np.arange(len(points)).reshape(shape)
        strides = np.array(numbers.strides) // numbers.itemsize
        # A simplex walks from a box's lowest corner to its highest, along the axes in some order.
        walks = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
        lowest = numbers[(slice(-1),) * dim].reshape(-1, 1, 1)
        return Mesh._unchecked(points, (lowest + walks).reshape(-1, dim + 1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.lower.tolist()}, {self.upper.tolist()})"


class Interval(_Grid):
    """The interval from ``a`` to ``b``."""

    def __init__(self, a: float, b: float) -> None:
        super().__init__([finite_number("a", a)], [finite_number("b", b)], dim=1)

    def __repr__(self) -> str:
        return f"Interval({self.lower[0]}, {self.upper[0]})"


class Rectangle(_Grid):
    """The rectangle with the opposite corners ``lower`` and ``upper``."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper, dim=2)


class Box(_Grid):
    """The box with the opposite corners ``lower`` and ``upper``."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper, dim=3)


class _Polytope(Domain):
    """A domain with plane faces, meshed by gmsh.

    gmsh's tolerances suit shapes of size one near the origin, so it is given such a copy.
    """

    _faces: list[list[int]]
    _unit_measure: float

    def __init__(self, vertices: ArrayLike, dim: int) -> None:
        self.vertices = coordinates("vertices", vertices)
        if self.vertices.ndim != 2 or self.vertices.shape[1] != dim:
            raise InputError(f"vertices must have shape (n, {dim}), not {self.vertices.shape}")
        if len(np.unique(self.vertices, axis=0)) <= dim:
            raise InputError(f"vertices must hold at least {dim + 1} different points")
        self._origin = self.vertices[0].copy()
        # A power of two, so that scaling rounds nothing.
        self._scale = 2.0 ** round(math.log2(np.ptp(self.vertices, axis=0).max()))
        self._unit = (self.vertices - self._origin) / self._scale
        self._blur = 1e-12 + resolution(self.vertices) / self._scale

    def mesh(self, h: float) -> Mesh:
        """An unstructured mesh, unrelated to those of other sizes."""
        h, dim = positive_number("h", h), self._unit.shape[1]
        require_mesh_fits(h, unstructured_cells(h, dim, self._unit_measure * self._scale**dim))
        _require_resolved(h, self.vertices)
        points, cells = call_gmsh("mesh_polytope", self._unit, self._faces, h / self._scale)
        filled = np.abs(signed_volumes(points[cells])).sum() / self._unit_measure
        if abs(filled - 1) > 1e-6:
            raise InputError(f"gmsh cannot mesh {self!r}: its cells cover {filled:.4%} of it")
        return Mesh._unchecked(self._origin + self._scale * points, cells)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.vertices)} vertices)"


class Polygon(_Polytope):
    """The polygon through ``vertices``, in either direction. It must not cross or touch itself."""

    def __init__(self, vertices: ArrayLike) -> None:
        super().__init__(vertices, dim=2)
        steps = np.roll(self._unit, -1, axis=0) - self._unit
        (kept,) = np.nonzero(np.linalg.norm(steps, axis=1) > self._blur)
        self._unit = self._unit[kept]
        edges = np.stack([self._unit, np.roll(self._unit, -1, axis=0)], axis=1)

        if crossing := _first_crossing(edges, self._blur):
            raise InputError(
                "the polygon crosses or touches itself, at the edges that start at "
                f"vertices[{kept[crossing[0]]}] and vertices[{kept[crossing[1]]}]"
            )
        area = _areas(edges, np.zeros((len(edges), 2))).sum()
        if abs(area) <= self._blur:
            raise InputError("the polygon has no area: its vertices lie on one line")
        self._faces, self._unit_measure = [list(range(len(edges)))], abs(area)

        directions = np.diff(edges @ [1, 1j])[:, 0]
        turns = np.sign(area) * np.angle(np.roll(directions, -1) / directions)
        if turns[turns < 0].sum() < -0.01:
            warn(NOT_CONVEX)


def _areas(edges: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """The signed area of the triangle on each edge, positive if its apex is to the left."""
    return signed_volumes(np.concatenate([edges, apexes[:, None]], axis=1))


def _first_crossing(edges: np.ndarray, blur: float) -> tuple[int, int] | None:
    """Two edges of a closed chain that meet without being neighbours, if there are any."""

    def straddle(edge: np.ndarray, other: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(edge[:, 1] - edge[:, 0], axis=1)
        heights = np.array([2 * _areas(edge, other[:, end]) / lengths for end in (0, 1)])
        return (heights.min(axis=0) <= blur) & (heights.max(axis=0) >= -blur)

    boxes = bounding_boxes(edges, blur)
    for i, j in meeting_pairs(boxes, boxes):
        apart = (j - i > 1) & (j - i < len(edges) - 1)
        meet = apart & straddle(edges[i], edges[j]) & straddle(edges[j], edges[i])
        if meet.any():
            return i[meet][0], j[meet][0]
    return None


class Polyhedron(_Polytope):
    """The convex hull of ``vertices``."""

    def __init__(self, vertices: ArrayLike) -> None:
        super().__init__(vertices, dim=3)
        try:
            # Qhull merges triangles that are coplanar to this distance, and gives them one plane.
            hull = ConvexHull(self._unit, qhull_options=f"C-{10 * self._blur:.3g}")
        except QhullError:
            raise InputError("the polyhedron has no volume: vertices lie in one plane") from None
        corners = np.unique(hull.simplices)
        triangles = np.searchsorted(corners, hull.simplices)
        self._unit, self._unit_measure = self._unit[corners], hull.volume
        self._faces = sorted(
            _loop(
                self._unit, np.unique(triangles[(hull.equations == plane).all(axis=1)]), plane[:3]
            )
            for plane in np.unique(hull.equations, axis=0)
        )


def _loop(points: np.ndarray, face: np.ndarray, normal: np.ndarray) -> list[int]:
    """The vertices of a convex face, in order around it."""
    spokes = points[face] - points[face].mean(axis=0)
    angles = np.arctan2(np.cross(spokes[0], spokes) @ normal, spokes @ spokes[0])
    return face[np.argsort(angles % (2 * np.pi))].tolist()
