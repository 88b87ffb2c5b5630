"""Finding points in a mesh, and evaluating its functions there."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ...errors import InputError
from ...linalg.sparse import csr
from ..element import Curved, Element
from ..mesh import Mesh
from ..simplices import Simplices, coordinates
from .curved import CurvedFinder
from .finder import CellFinder
from .nearby import clamped_weights, find_cells

_finders: WeakKeyDictionary[Mesh, CellFinder] = WeakKeyDictionary()
_curved_finders: WeakKeyDictionary[Mesh, CurvedFinder] = WeakKeyDictionary()
_ROUNDED_WEIGHT = 1e-12
_MANY_POINTS = 1000  # for which walking is faster than the search by boxes


def finder_of(mesh: Mesh) -> CellFinder:
    """The mesh's ``CellFinder``, which all data on it share, and which lives as long as it does."""
    if mesh not in _finders:
        _finders[mesh] = CellFinder(mesh.points, mesh.cells)
    return _finders[mesh]


def curved_finder_of(mesh: Mesh) -> CurvedFinder | None:
    """The finder for a mesh whose element bends its cells, or None if they are straight."""
    if mesh not in _curved_finders and isinstance(element := mesh._element, Curved):
        _curved_finders[mesh] = CurvedFinder(finder_of(mesh), element, mesh.cells)
    return _curved_finders.get(mesh)


def contains(mesh: Mesh, points: ArrayLike) -> np.ndarray:
    """Whether each of the points, of shape (k, d), lies in the closed mesh, up to rounding."""
    return find_cells(Simplices(mesh.points[mesh.cells]), _as_points(mesh, points)) >= 0


def covers(mesh: Mesh, points: ArrayLike, spacing: float = 0.0) -> np.ndarray:
    """Whether each point may lie in the true domain, whose curved walls bulge beyond the mesh.

    ``spacing`` is the size of the cells of another mesh, if the points are from one.
    """
    points = _as_points(mesh, points)
    inside = contains(mesh, points)
    if (outside := ~inside).any():
        inside[outside] = (mesh._origin.base or mesh)._outline.is_near(points[outside], spacing)
    return inside


def _located(mesh: Mesh, points: np.ndarray, bent: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell and its barycentric coordinates. A point outside is moved onto the mesh."""
    simplices = Simplices(mesh.points[mesh.cells])
    if bent and len(points) and (finder := curved_finder_of(mesh)):
        cells, points = finder(points.T)[0], finder.straightened(points.T).T
    elif mesh._degree > 1 and len(points) > _MANY_POINTS:
        cells = finder_of(mesh)(points.T)[0]
    elif (outside := (cells := find_cells(simplices, points)) < 0).any():
        cells[outside] = _cell_at_nearest_vertex(mesh, simplices, points[outside])
    return cells, clamped_weights(simplices, cells, points)


def _on_element(
    element: Element, mesh: Mesh, cells: np.ndarray, weights: np.ndarray
) -> sp.csr_array:
    """The matrix from the values at an element's nodes to those at some located points."""
    nodes = element.nodes(mesh.cells[cells])
    places = np.arange(len(cells)).repeat(nodes.shape[1]), nodes.ravel()
    matrix = csr((element.shapes(weights).ravel(), places), (len(cells), element.size))
    matrix.eliminate_zeros()
    return matrix


def interpolation_matrix(mesh: Mesh, points: ArrayLike, is_linear: bool = False) -> sp.csr_array:
    """The matrix that takes a function's values at the mesh's nodes to its values at ``points``.

    A point outside the mesh takes the value at a nearby point of the mesh's boundary. If the
    function ``is_linear``, it is so on the straight cells, whatever the mesh's degree.
    """
    element = Element(mesh.points) if is_linear else mesh._element
    return _on_element(element, mesh, *_located(mesh, _as_points(mesh, points), not is_linear))


def sensor_matrix(mesh: Mesh, points: np.ndarray, name: str) -> sp.csr_array:
    """The ``interpolation_matrix`` of a user's points, which must lie in the domain."""
    given = points
    if points.shape[1] == 3 > mesh.dim:  # they may be in the coordinates that the mesh was given in
        kept = points[:, list(mesh._frame.axes)]
        height = np.abs(mesh._frame.as_given(kept.T).T - points).max()
        points = kept if height <= mesh._outline.blur else points
    if points.shape[1] != mesh.dim and (points.shape[1] != 3 or points[:, mesh.dim :].any()):
        example = tuple(given[np.abs(given[:, -1]).argmax()].tolist())
        raise InputError(f"{name} must have {mesh.dim} coordinates, not {example}")
    if not (inside := covers(mesh, points[:, : mesh.dim])).all():
        raise InputError(
            f"{name} {tuple(given[inside.argmin()].tolist())} is outside the domain of {mesh!r}. "
            f"Choose a point inside it or on its wall, between {mesh.points.min(axis=0).tolist()} "
            f"and {mesh.points.max(axis=0).tolist()}."
        )
    matrix = interpolation_matrix(mesh, points[:, : mesh.dim])
    if mesh._joints is not None:
        linear = _on_element(Element(mesh.points), mesh, *_located(mesh, points[:, : mesh.dim]))
        is_seen = csr(abs(linear) > _ROUNDED_WEIGHT).astype(int)
        is_on_joint = (is_seen @ ~mesh._is_on_joint == 0) & (np.diff(is_seen.indptr) <= mesh.dim)
        if is_on_joint.any():
            raise InputError(
                f"{name} {tuple(given[is_on_joint.argmax()].tolist())} is on a Contact, where X "
                "jumps. Move it a little to the side that is meant."
            )
    return matrix


def _as_points(mesh: Mesh, points: ArrayLike) -> np.ndarray:
    points = coordinates("points", points)
    if points.ndim != 2 or points.shape[1] != mesh.dim:
        raise InputError(f"points must have shape (k, {mesh.dim}), not {points.shape}")
    return points


def _cell_at_nearest_vertex(mesh: Mesh, simplices: Simplices, points: np.ndarray) -> np.ndarray:
    """Of the cells around each point's nearest vertex, the one that moves the point least."""
    owners = np.arange(len(mesh.cells)).repeat(mesh.dim + 1)
    cells_at_vertex = csr((np.ones(len(owners)), (mesh.cells.ravel(), owners)))
    around = cells_at_vertex[KDTree(mesh.points).query(points)[1]]
    i, j = around.nonzero()
    weights = clamped_weights(simplices, j, points[i])
    moves = np.einsum("nv,nvd->nd", weights, simplices.corners[j] - points[i, None])
    return j[np.lexsort((np.linalg.norm(moves, axis=1), i))[around.indptr[:-1]]]
