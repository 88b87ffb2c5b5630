"""Domains: shapes that can be meshed at any size h."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from ..errors import InputError, finite_number, positive_number
from ..resources import fits_in_memory
from .mesh import Mesh
from .origin import Origin
from .reading.gmsh_process import call_ahead, call_gmsh
from .search.boxes import bounding_boxes, meeting_pairs
from .simplices import coordinates, resolution, signed_volumes
from .size_limit import require_mesh_fits, unstructured_cells

GMSH_SECONDS_PER_CELL = 2.5e-5
# Limits on meshing in the background. A smaller mesh is made in less time than it may take to
# notice that the background gets no processor.
_FEWEST_CELLS_AHEAD = 5000
_MOST_CELLS_FAR_AHEAD = 250_000  # a larger mesh takes seconds, and is begun only when it is next
_BYTES_PER_CELL_AHEAD = 9000  # ten times gmsh's need, so that a mesh made ahead leaves room
_ROUNDING = 1e-12  # relative to the size of a domain
_SMALLEST_CELL = 100  # times the rounding of the coordinates, which leaves an edge two digits
_UNFILLED = 1e-6  # relative: if the cells miss a polytope's measure by more, gmsh has failed


class Domain(ABC):
    """A region in one, two or three dimensions."""

    @abstractmethod
    def mesh(self, h: float) -> Mesh:
        """A mesh whose edges are about ``h`` long. The same ``h`` gives the same mesh."""

    def _seconds(self, h: float) -> float:
        """About how long ``mesh`` takes, or zero if that is short or not known."""
        return 0.0

    def _mesh_ahead(self, sizes: Iterable[float], cores: set[int]) -> bool:
        """Start meshing at the falling ``sizes`` in the background, on the given cores.

        Returns whether anything was started. Only a domain whose meshing has no side effects may.
        """
        return False


def _require_resolved(h: float, corners: np.ndarray) -> None:
    """Refuse cells, or a domain, so small that the rounding of the coordinates distorts them."""
    if min(h, np.ptp(corners, axis=0).min()) < _SMALLEST_CELL * resolution(corners):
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
        """A grid of ⌈length / h⌉ boxes a side, each cut into d! simplices around its diagonal."""
        h, dim = positive_number("h", h), len(self.lower)
        blur = resolution(np.stack([self.lower, self.upper]).T[:, :, None])
        lengths = (self.upper - self.lower - blur) * (1 - _ROUNDING)
        with np.errstate(over="ignore"):
            counts = np.ceil(lengths / h).clip(min=1)
            require_mesh_fits(h, counts.prod() * math.factorial(dim), bytes_per_cell=50 * (dim + 1))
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
    """An interval of the real line.

    Args:
        a: The left end.
        b: The right end.
    """

    def __init__(self, a: float, b: float) -> None:
        super().__init__([finite_number("a", a)], [finite_number("b", b)], dim=1)

    def __repr__(self) -> str:
        return f"Interval({self.lower[0]}, {self.upper[0]})"


class Rectangle(_Grid):
    """A rectangle whose sides are parallel to the axes.

    Args:
        lower: The corner (x, y) with the lowest coordinates.
        upper: The opposite corner.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper, dim=2)


class Box(_Grid):
    """A box whose edges are parallel to the axes.

    Args:
        lower: The corner (x, y, z) with the lowest coordinates.
        upper: The opposite corner.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper, dim=3)


class _Polytope(Domain):
    """A domain with plane faces, meshed by gmsh.

    gmsh's tolerances suit shapes of size one near the origin, so it is given such a copy.

    Attributes:
        _unit: The vertices of that copy.
        _unit_measure: The copy's area or volume.
        _faces: Loops of indices into ``_unit``: the faces in 3D, or the outline and holes in 2D.
        _blur: The distance in the copy below which two points count as the same.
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
        self._blur = _ROUNDING + resolution(self.vertices) / self._scale

    def mesh(self, h: float) -> Mesh:
        """An unstructured mesh with edges of about ``h``, unrelated to those of other sizes."""
        return self._periodic_mesh(positive_number("h", h), shifts=())

    def _cells(self, h: float) -> float:
        dim = self._unit.shape[1]
        return unstructured_cells(h, dim, self._unit_measure * self._scale**dim)

    def _seconds(self, h: float) -> float:
        return GMSH_SECONDS_PER_CELL * self._cells(h)

    def _request(self, h: float, shifts: Sequence[np.ndarray] = ()) -> tuple:
        """The name and the arguments of the function that meshes the copy in gmsh's process."""
        moves = [shift / self._scale for shift in shifts]
        return "mesh_polytope", self._unit, self._faces, h / self._scale, moves

    def _mesh_ahead(self, sizes: Iterable[float], cores: set[int]) -> bool:
        calls = []
        for distance, h in enumerate(sizes):
            cells = self._cells(h)
            fits = fits_in_memory(each_rank=0.0, once=_BYTES_PER_CELL_AHEAD * cells)
            if not fits or (distance and cells > _MOST_CELLS_FAR_AHEAD):
                break
            if cells > _FEWEST_CELLS_AHEAD:
                calls.append(self._request(h))
        return call_ahead(cores, calls)

    def _periodic_mesh(self, h: float, shifts: Sequence[np.ndarray]) -> Mesh:
        """A mesh in which walls that are one of the ``shifts`` apart have matching facets."""
        require_mesh_fits(h, self._cells(h))
        _require_resolved(h, self.vertices)
        points, cells = call_gmsh(*self._request(h, shifts))
        filled = np.abs(signed_volumes(points[cells])).sum() / self._unit_measure
        if abs(filled - 1) > _UNFILLED:
            raise InputError(f"gmsh cannot mesh {self!r}: its cells cover {filled:.4%} of it")
        mesh = Mesh._unchecked(self._origin + self._scale * points, cells)
        return mesh._with(mesh._frame, Origin(polytope=(self, h)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.vertices)} vertices)"


class Polygon(_Polytope):
    """A polygon, perhaps with holes. No outline may cross or touch itself or another.

    Args:
        vertices: The corners in order, in either direction, of shape (n, 2).
        holes: The corners of each hole, in the same form.
    """

    def __init__(self, vertices: ArrayLike, holes: Sequence[ArrayLike] = ()) -> None:
        super().__init__(vertices, dim=2)
        if not np.iterable(holes):
            raise InputError(f"holes must be a list of lists of vertices, not {holes!r}")
        self.holes = [coordinates("each of holes", hole) for hole in holes]
        if any(hole.ndim != 2 or hole.shape[1] != 2 or len(hole) < 3 for hole in self.holes):
            raise InputError("holes must be a list of polygons, each of shape (n, 2) with n ≥ 3")
        names = ["vertices", *(f"holes[{k}]" for k in range(len(self.holes)))]
        loops, labels = [], []
        for name, corners in zip(names, [self.vertices, *self.holes], strict=True):
            unit = (corners - self._origin) / self._scale
            steps = np.roll(unit, -1, axis=0) - unit
            (kept,) = np.nonzero(np.linalg.norm(steps, axis=1) > self._blur)
            if len(kept) < 3:
                raise InputError(f"{name} has no area: it needs three different points")
            loops.append(np.stack([unit[kept], np.roll(unit[kept], -1, axis=0)], axis=1))
            labels += [f"{name}[{k}]" for k in kept]
        faces = np.split(np.arange(len(labels)), np.cumsum([len(loop) for loop in loops])[:-1])
        self._faces = [face.tolist() for face in faces]
        edges = np.vstack(loops)
        following = np.concatenate([np.roll(face, -1) for face in faces])

        if crossing := _first_crossing(edges, following, self._blur):
            raise InputError(
                "the polygon crosses or touches itself, at the edges that start at "
                f"{labels[crossing[0]]} and {labels[crossing[1]]}"
            )
        areas = np.array([_areas(loop, np.zeros((len(loop), 2))).sum() for loop in loops])
        if (is_flat := np.abs(areas) <= self._blur).any():
            what = names[is_flat.argmax()].replace("vertices", "the polygon")
            raise InputError(f"{what} has no area: its vertices lie on one line")
        for k, hole in enumerate(loops[1:], 1):
            around = [i for i, loop in enumerate(loops) if i != k and _surrounds(loop, hole[0, 0])]
            if around != [0]:
                raise InputError(f"{names[k]} must lie inside the polygon, and in no other hole")
        self._unit = edges[:, 0]
        self._unit_measure = abs(areas[0]) - np.abs(areas[1:]).sum()


def _surrounds(edges: np.ndarray, point: np.ndarray) -> bool:
    """Whether a closed loop of edges, of shape (n, 2, 2), winds around a point."""
    starts, ends = ((edges - point) @ [1, 1j]).T
    return bool(abs(np.angle(ends / starts).sum()) > np.pi)


def _areas(edges: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """The signed area of the triangle on each edge, positive if its apex is to the left."""
    return signed_volumes(np.concatenate([edges, apexes[:, None]], axis=1))


def _first_crossing(
    edges: np.ndarray, following: np.ndarray, blur: float
) -> tuple[int, int] | None:
    """The indices of two edges that meet without being neighbours, or None.

    The edges form closed loops, in which ``following`` gives the next of each.
    """

    def straddle(edge: np.ndarray, other: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(edge[:, 1] - edge[:, 0], axis=1)
        heights = np.array([2 * _areas(edge, other[:, end]) / lengths for end in (0, 1)])
        return (heights.min(axis=0) <= blur) & (heights.max(axis=0) >= -blur)

    boxes = bounding_boxes(edges, blur)
    for i, j in meeting_pairs(boxes, boxes):
        apart = (j > i) & (following[i] != j) & (following[j] != i)
        meet = apart & straddle(edges[i], edges[j]) & straddle(edges[j], edges[i])
        if meet.any():
            return i[meet][0], j[meet][0]
    return None


class Polyhedron(_Polytope):
    """A convex polyhedron.

    Args:
        vertices: Points of shape (n, 3), whose convex hull is the domain.
    """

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
            _loop(self._unit, triangles[(hull.equations == plane).all(axis=1)], normal=plane[:3])
            for plane in np.unique(hull.equations, axis=0)
        )


def _loop(points: np.ndarray, triangles: np.ndarray, normal: np.ndarray) -> list[int]:
    """The vertices of the convex face that some triangles make up, in order around it."""
    face = np.unique(triangles)
    spokes = points[face] - points[face].mean(axis=0)
    angles = np.arctan2(np.cross(spokes[0], spokes) @ normal, spokes @ spokes[0])
    return face[np.argsort(angles % (2 * np.pi))].tolist()
