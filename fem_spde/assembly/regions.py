"""The part of a mesh that a functional's ``where`` selects, as pieces of cells or of facets.

Groups give whole simplices. A predicate may cut through cells. Those are split until the pieces
follow its edge, and a piece that is still cut gets the share of its volume that lies inside. That
share is counted on random points, so it has no bias where the edge runs along the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..geometry.element import Element, node_places, unit_mass
from ..geometry.groups import dimension_of, members
from ..geometry.joints import inner_sides
from ..geometry.mesh import Mesh
from ..geometry.simplices import distinct, facets_of
from ..linalg.sparse import csr
from ..model.claims import Predicate, evaluated, on_boundary
from ..model.coefficients import Coefficient
from ..model.places import Selection
from ..parallel.streams import probe_stream
from .pieces import Pieces, composite_rule
from .quadrature import Quadrature, from_points

_SCAN_POINTS = 2**17  # in the whole domain, at which a predicate is tried for parts inside cells
_SHARE_POINTS = 2**19  # in all cut pieces together
_ENOUGH_CUT, _MOST_SPLITS = 200, 24  # pieces are split until so many are cut, or so often
_INSET = 1e-7  # of a piece: its corners are tried so far inside, as they may lie on the edge
_THIN = 1e-3  # of the domain's width: a thinner layer on some facets means those facets
_BISECTIONS = 24
_FIT_SPLITS = {1: 4, 2: 2, 3: 1}  # by dimension, of a quadratic cell for linear fits
_BULGE = 0.02  # of a cell: a part that sticks out less is left to the finer levels
_SEARCH_ROUNDS, _SEARCH_TRIALS = 24, 24


class Extremes(NamedTuple):
    """The places where a function can have its maximum.

    Attributes:
        matrix: Takes the values at all nodes to those at some points. None stands for the nodes.
        simplices: Tables of quadratic simplices, by the rows of their nodes among those points.
    """

    matrix: sp.csr_array | None = None
    simplices: Sequence[np.ndarray] = ()


class _Cut(NamedTuple):
    """A predicate, a mask of the cells that it cuts, and many points in those at which it holds.

    Each point has the index of its cell in ``owners``, and its coordinates there in ``cloud``.
    """

    predicate: Predicate
    is_cut: np.ndarray
    owners: np.ndarray
    cloud: np.ndarray


@dataclass(frozen=True, eq=False)
class Region:
    """A part of a mesh.

    Attributes:
        pieces: Its pieces, whose volumes are those of their parts inside it.
        cut: How a predicate cuts the cells, if it comes from one.
    """

    mesh: Mesh
    pieces: Pieces
    cut: _Cut | None = None

    @classmethod
    def of(cls, selection: Selection, mesh: Mesh) -> "Region":
        """The part that a selection means, which by default is the whole domain."""
        if isinstance(selection, Coefficient):
            return _of_predicate(selection, mesh)
        simplices = mesh.cells if selection is None else of_groups(selection, mesh)
        return cls(mesh, Pieces.whole(mesh._element, simplices))

    @cached_property
    def rule(self) -> Quadrature:
        """The standard rule on the pieces, with the weight 2πr of an axisymmetric problem."""
        rule = self.pieces.quadrature()
        return replace(rule, weights=rule.weights * self.mesh._circumference(rule.x))

    @cached_property
    def linear_parts(self) -> tuple[Pieces, sp.csr_array]:
        """Pieces on which functions count as linear, and the matrix to their corners' values.

        A quadratic function is fitted on smaller pieces by least squares, so its errors cancel.
        """
        pieces, degree = self.pieces, self.pieces.element.degree
        if degree == 1 or not pieces.dim:
            return pieces, self._at(pieces.owner, pieces.corners)
        for _ in range(_FIT_SPLITS[pieces.dim]):
            pieces = pieces.split()
        corners, mass = node_places(pieces.dim, degree), unit_mass(pieces.dim, degree)
        fit = np.linalg.solve(corners.T @ mass @ corners, corners.T @ mass)
        weights = fit @ pieces.element.shapes(corners @ pieces.corners)
        nodes = pieces.element.nodes(pieces.simplices)[pieces.owner, None]
        starts = np.arange(0, weights.size + 1, weights.shape[2])
        entries = weights.ravel(), np.broadcast_to(nodes, weights.shape).ravel(), starts
        return pieces, csr(entries, (len(starts) - 1, pieces.element.size))

    def _at(self, owner: np.ndarray, barycentric: np.ndarray) -> sp.csr_array:
        """The matrix from node values to those at points of shape (owners, points, corners)."""
        simplices, ones = self.pieces.simplices[owner], np.ones(barycentric[..., 0].size)
        return from_points(self.pieces.element, simplices, barycentric, ones).basis

    @cached_property
    def extremes(self) -> Extremes:
        """Where in the region a function can have its maximum."""
        pieces, is_whole = self.pieces, np.ones(len(self.pieces), bool)
        if self.cut is not None:
            is_whole = ~self.cut.is_cut[pieces.owner]
        element, whole = pieces.element, pieces.simplices[pieces.owner[is_whole]]
        nodes, table = np.unique(own := element.nodes(whole), return_inverse=True)
        places = np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)
        parts, tables = [csr(places, (len(nodes), element.size))], [table.reshape(own.shape)]
        if not is_whole.all():
            owner, points = _outermost(self)
            if element.degree > 1:
                owner, points, segments = _with_segments(self, owner, points)
                tables.append(len(nodes) + segments)
            parts.append(self._at(owner, points[:, None]))
        is_quadratic = element.degree > 1 and pieces.dim > 0
        return Extremes(sp.csr_array(sp.vstack(parts)), tables if is_quadratic else [])


def of_groups(keys: tuple, mesh: Mesh) -> np.ndarray:
    """The simplices of some groups, each once."""
    dims = [dimension_of(mesh.groups, key, f"where={key!r}") for key in keys]
    if len(set(dims)) > 1:
        raise InputError(f"where={list(keys)!r} mixes groups of different dimensions")
    found = distinct(np.vstack([members(mesh.groups, x, dims[0], f"where={x!r}") for x in keys]))
    if not len(found):
        raise InputError(f"where={list(keys)!r} has no part of {mesh!r}")
    return found


def _holds(where: Predicate, pieces: Pieces, barycentric: np.ndarray) -> np.ndarray:
    """Whether a predicate holds at the same points of each piece, of shape (pieces, points)."""
    x = pieces.at(barycentric).T.reshape(len(pieces), len(barycentric), 3)
    return evaluated(where, x)


def _inset_corners(dim: int) -> np.ndarray:
    return (1 - _INSET) * np.eye(dim + 1) + _INSET / (dim + 1)


def _scanned(where: Predicate, pieces: Pieces, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the share of its scan that is inside, and whether it is cut."""
    shares, is_cut = np.empty(len(pieces)), np.empty(len(pieces), bool)
    for which, depth in pieces.blocks(pieces.depths(spacing, least=0)):
        points, weights = composite_rule(pieces.dim, depth)
        holds = _holds(where, pieces.take(which), np.vstack([points, _inset_corners(pieces.dim)]))
        shares[which] = holds[:, : len(weights)] @ weights
        is_cut[which] = holds.any(axis=1) & ~holds.all(axis=1)
    return shares, is_cut


def selected_facets(place: Coefficient, mesh: Mesh) -> np.ndarray:
    """The boundary facets that a predicate selects, or if there are none, the inner ones."""
    if (is_selected := on_boundary(place, mesh)[:, 0]).any():
        return mesh.boundary_facets[is_selected]
    facets = facets_of(mesh.cells)[inner_sides(mesh)[0]]
    corners = mesh.points[facets]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    return facets[evaluated(place.on(mesh), points).all(axis=1)] if len(facets) else facets


def _of_predicate(place: Coefficient, mesh: Mesh) -> Region:
    """The part of the domain where a predicate holds, or its facets if that has no volume."""
    where, pieces = place.on(mesh), Pieces.whole(mesh._element, mesh.cells)
    spacing, width = mesh.measure / _SCAN_POINTS, np.ptp(mesh.points, axis=0).min()
    shares, is_cut = _scanned(where, pieces, spacing)
    if (volume := shares @ pieces.volumes) < mesh.measure / 8:
        facets = Pieces.whole(mesh._element, selected_facets(place, mesh))
        if volume < _THIN * width * facets.volumes.sum():
            return Region(mesh, facets)
    if not volume:
        raise InputError(
            f"where is true in no part of {mesh!r}, nor on any of its facets. Correct it, or make "
            "a part that is this small a group of the mesh."
        )
    inside, cut_cells = list[Pieces](), is_cut
    for splits in range(_MOST_SPLITS + 1):
        inside.append(pieces.take((shares > 0) & ~is_cut))
        pieces = pieces.take(is_cut)
        if not 0 < len(pieces) < _ENOUGH_CUT or splits == _MOST_SPLITS:
            break
        shares, is_cut = _scanned(where, pieces := pieces.split(), spacing)
    whole = inside[0].joined(inside[1:])
    if len(pieces):
        points = _spread_in(pieces)
        holds = evaluated(where, mesh._element.positions(mesh.cells[pieces.owner], points))
        cut = replace(pieces, volumes=pieces.volumes * holds.mean(axis=1)).take(holds.any(axis=1))
        owner, points = pieces.owner[np.nonzero(holds)[0]], points[holds]
    else:
        cut, owner, points = pieces, pieces.owner, np.empty((0, mesh.dim + 1))
    centres = whole.corners.mean(axis=1)
    is_near = cut_cells[whole.owner]
    cloud = np.append(owner, whole.owner[is_near]), np.vstack([points, centres[is_near]])
    return Region(mesh, whole.joined([cut]), _Cut(where, cut_cells, *cloud))


def _spread_in(pieces: Pieces) -> np.ndarray:
    """Stratified random points in the owners' coordinates, of shape (pieces, points, corners)."""
    dim = pieces.dim
    depth = int(np.clip(np.log2(_SHARE_POINTS / len(pieces)) // dim, 1, 9 // dim))
    reference = Pieces.whole(Element(np.eye(dim + 1, dim)), np.arange(dim + 1)[None])
    for _ in range(depth):
        reference = reference.split()
    inside = probe_stream(27).dirichlet(np.ones(dim + 1), (len(pieces), len(reference)))
    return np.einsum("npk,pkc->npc", inside, reference.corners) @ pieces.corners


def _is_inside(region: Region, cells: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """For points of shape (cells, points, corners), whether a region's predicate holds at each."""
    assert region.cut is not None
    if not len(cells):
        return barycentric[..., 0] > 0
    x = region.mesh._element.positions(region.mesh.cells[cells], barycentric)
    return evaluated(region.cut.predicate, x)


def _with_segments(
    region: Region, owner: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some points in cut cells, followed by the middles inside the region between two of a cell.

    With their owners and coordinates comes a row for each such segment: its ends and its middle.
    """
    in_cell = csr((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    ends = np.array(sp.triu(in_cell @ in_cell.T, 1).nonzero())
    middles = points[ends].mean(axis=0)
    inset = (1 - _INSET) * middles + _INSET / points.shape[1]
    is_in = _is_inside(region, owner[ends[0]], inset[:, None])[:, 0]
    segments = np.vstack([ends[:, is_in], len(owner) + np.arange(is_in.sum())]).T
    return np.append(owner, owner[segments[:, 0]]), np.vstack([points, middles[is_in]]), segments


def _outermost(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The owners and the coordinates of about the extreme points of the cut cells' inner parts.

    They are the corners that are inside, the points where the edges leave, and whatever sticks out
    beyond those, such as the corner of a box.
    """
    assert region.cut is not None
    (_, is_cut, owners, cloud), dim = region.cut, region.mesh.dim
    cells, holds = np.flatnonzero(is_cut), partial(_is_inside, region)

    corners = _inset_corners(dim)
    is_in = holds(cells, np.broadcast_to(corners, (len(cells), *corners.shape)))
    ends = np.array(list(combinations(range(dim + 1), 2)))
    ends = np.vstack([ends, ends[:, ::-1]])
    cell, edge = np.nonzero(is_in[:, ends[:, 0]] & ~is_in[:, ends[:, 1]])
    near, far = corners[ends[edge, 0]], corners[ends[edge, 1]]
    for _ in range(_BISECTIONS):
        is_near = holds(cells[cell], (middle := (near + far) / 2)[:, None])
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
    inner_cell, corner = np.nonzero(is_in)
    owner, points = cells[np.append(cell, inner_cell)], np.vstack([near, np.eye(dim + 1)[corner]])

    # In some directions, the cloud's furthest point in each cell, if that is beyond all so far.
    found = [(owner, points)]
    for direction in (np.r_[0, x] for x in product((-1, 0, 1), repeat=dim) if any(x)):
        reach = np.full(len(is_cut), -np.inf)
        np.maximum.at(reach, owner, points @ direction)
        heights = cloud @ direction
        beyond = np.flatnonzero(heights > reach[owners] + _BULGE)
        beyond = beyond[np.argsort(-heights[beyond], kind="stable")]
        best = beyond[np.unique(owners[beyond], return_index=True)[1]]
        own, x = owners[best], cloud[best]
        for number in range(_SEARCH_ROUNDS * bool(len(own))):  # a random search moves it outwards
            steps = probe_stream(28, number).standard_normal((_SEARCH_TRIALS, dim + 1))
            steps[0] = 0.0  # the point itself, in case no other is better
            trials = (x[:, None] + 0.1 * 0.75**number * steps).clip(min=0)
            trials /= trials.sum(axis=2, keepdims=True)
            scores = np.where(holds(own, trials), trials @ direction, -np.inf)
            x = trials[np.arange(len(own)), scores.argmax(axis=1)]
        found.append((own, x))
    return np.concatenate([x for x, _ in found]), np.vstack([x for _, x in found])
