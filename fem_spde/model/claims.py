"""Which boundary condition holds on each facet, and which vertices periodic walls tie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.groups import Key, among, groups_named, members
from ..geometry.mesh import Mesh
from ..geometry.outline import Outline
from ..geometry.simplices import distinct, in_space
from ..geometry.twins import Twins, leaders
from .boundary import Condition, Contact, Dirichlet, Neumann, Periodic, Robin
from .coefficients import Coefficient

Predicate = Callable[[np.ndarray], np.ndarray]
_STRAIGHT = 1e-7  # radians: a smaller bend keeps a chord within rounding of its arc
# Where to look for the arc over a chord, in units of twice the sagitta, which is among them.
_HEIGHTS = np.linspace(-1, 1, 17)
_NO_WALL = Neumann()  # takes the facets on an axis or a joint from all other conditions


def _in_group(mesh: Mesh, condition: Condition, where: Key) -> tuple[np.ndarray, np.ndarray]:
    """Whether each boundary facet is in a group, and the group's other simplices.

    Those are facets inside the domain, or edges or vertices. Robin may not have any.
    """
    dims = [
        group.dim for group in groups_named([g for g in mesh.groups if g.dim < mesh.dim], where)
    ]
    dim = max(dims) if dims and not isinstance(condition, Robin) else mesh.dim - 1
    simplices = members(mesh.groups, where, dim, f"where={where!r}")
    if dim < mesh.dim - 1:
        if mesh._joints and isinstance(condition, Neumann):  # a source on a joint is not doubled
            originals = np.sort(mesh._joints.originals[simplices], axis=1)
            simplices = simplices[np.unique(originals, axis=0, return_index=True)[1]]
        return np.zeros(len(mesh.boundary_facets), dtype=bool), simplices
    inner = simplices[~among(simplices, mesh.boundary_facets)]
    if len(inner) and isinstance(condition, Robin):
        raise InputError(
            f"where={where!r} is a group that runs inside the domain, as at "
            f"x = {mesh.points[inner[0]].mean(axis=0).tolist()}, and Robin cannot hold "
            "there. Give its outer part a group of its own, or use Contact for a joint."
        )
    return among(mesh.boundary_facets, simplices), inner


def _inner_parts(mesh: Mesh, condition: Condition, keys: Sequence[Key]) -> list[np.ndarray]:
    """For each dimension, the simplices of some groups that are no boundary facets, each once."""
    parts = [x for key in keys if len(x := _in_group(mesh, condition, key)[1])]
    widths = sorted({part.shape[1] for part in parts})
    return [distinct(np.vstack([x for x in parts if x.shape[1] == width])) for width in widths]


def evaluated(where: Predicate, points: np.ndarray) -> np.ndarray:
    """A predicate's checked values, (facets, k), at k points on each facet, (facets, k, d)."""
    holds = where(in_space(points.reshape(-1, points.shape[2])))
    if not np.isin(holds, (0, 1)).all():
        raise InputError("where must give True or False at each point, as x[0] < 0.5 does")
    return holds.astype(bool).reshape(points.shape[:2])


def _selected(where: Predicate, wall: Outline) -> tuple[np.ndarray, np.ndarray]:
    """Two masks of the facets: those whose midpoint ``where`` selects, and the selected chords.

    A chord stands for a piece of a curved wall, on which only its corners lie. But the corners are
    also selected where a facet joins two selected walls, as a chamfer, a diameter or the end of a
    strip does. So the wall must bend at a chord, and either a corner belongs to no selected facet,
    or the predicate holds where the arc would be.
    """
    centres = wall.corners.mean(axis=1, keepdims=True)
    holds = evaluated(where, np.concatenate([centres, wall.corners], axis=1))
    straight = holds[:, 0]
    bends = np.where(wall.bends > _STRAIGHT, wall.bends, np.inf).min(axis=1)
    chords = holds[:, 1:].all(axis=1) & ~straight & np.isfinite(bends)
    joins = chords & np.isin(wall.facets, wall.facets[straight]).all(axis=1)
    if joins.any():  # out to twice the height of a circle's arc
        steps = (wall.diameters * bends / 4)[joins, None] * wall.normals[joins]
        arcs = centres[joins] + _HEIGHTS[:, None] * steps[:, None]
        chords[joins] = evaluated(where, arcs).any(axis=1)
    return straight, chords


def isclose_share(mesh: Mesh) -> float:
    """A tolerance, as a share of the domain, that is far below the size of its cells."""
    return float(mesh.volumes.min() ** (1 / mesh.dim) / np.ptp(mesh.points, axis=0).max() / 10)


def loose_isclose_error(name: str, point: np.ndarray) -> InputError:
    """The error for an np.isclose that reaches beyond the wall that is meant."""
    return InputError(
        f"{name} uses np.isclose, whose default tolerances are too wide at this scale: they reach "
        f"x = {point.tolist()}. Give them in terms of the domain's size, as in "
        "np.isclose(x[0], wall, rtol=0, atol=1e-6 * size)."
    )


def is_no_wall(mesh: Mesh) -> np.ndarray:
    """Whether each boundary facet is on the axis of a revolved mesh, or is a side of a joint."""
    facets = mesh.boundary_facets
    found = mesh._is_revolved & (np.abs(mesh.points[facets, 0]) <= mesh._outline.blur).all(axis=1)
    for sides in mesh._joints.sides if mesh._joints else ():
        found |= among(facets, sides.reshape(-1, mesh.dim))
    return found


def _matches(mesh: Mesh, condition: Condition | Periodic, x: np.ndarray | None) -> np.ndarray:
    """Whether a condition selects each boundary facet, of shape (facets, 1).

    Given points x, k on each facet, a predicate is judged at each, and the shape is (facets, k).
    """
    if condition is _NO_WALL:
        return is_no_wall(mesh)[:, None]
    if isinstance(condition, Periodic):
        twins = Twins.of(mesh, condition._shift_on(mesh))
        return np.isin(np.arange(len(mesh.boundary_facets)), twins.facets)[:, None]
    if (place := condition._place) is None:
        return np.ones((len(mesh.boundary_facets), 1), dtype=bool)
    if not isinstance(place, Coefficient):
        return np.any([_in_group(mesh, condition, key)[0] for key in place], axis=0)[:, None]
    return on_boundary(place, mesh, x)


def on_boundary(place: Coefficient, mesh: Mesh, x: np.ndarray | None = None) -> np.ndarray:
    """Whether a predicate selects each boundary facet, in the shapes of ``_matches``."""
    where, wall = place.on(mesh), mesh._outline
    straight, chords = _selected(where, wall)
    inherited = np.zeros(len(chords), dtype=bool)
    if (base := mesh._origin.base) is not None:  # the new vertices lie on chords, not on the wall
        inherited = _selected(where, base._outline)[1][mesh._origin.base_facets]
    if x is not None:
        return evaluated(where, x.T.reshape(len(chords), -1, 3)) | (chords | inherited)[:, None]
    strict = np.logical_or(
        *_selected(partial(where.with_strict_isclose, t=0, share=isclose_share(mesh)), wall)
    )
    if (stray := (straight | chords) & ~strict).any():
        raise loose_isclose_error("where", wall.corners[stray.argmax()].mean(axis=0))
    return (straight | chords | inherited)[:, None]


def owners(
    conditions: Sequence[Condition | Periodic | Contact], mesh: Mesh, x: np.ndarray | None = None
) -> tuple[list[Any], np.ndarray]:
    """The conditions in rising precedence, and the index of the one that holds on each facet.

    A condition with ``where`` overrides one without, and otherwise the later one wins. The first is
    always X = 0, for the facets that are left. The indices have the shape (facets,). Given points x
    of shape (3, facets × k), k on each facet in turn, they have the shape (facets, k).
    """
    walls = (each for each in conditions if not isinstance(each, Contact))
    ordered = [Dirichlet(), *sorted(walls, key=lambda c: getattr(c, "where", 0) is not None)]
    if mesh._is_revolved or mesh._joints:
        ordered.append(_NO_WALL)
    count = len(mesh.boundary_facets)
    owner = np.zeros((count, 1 if x is None else x.shape[1] // count), dtype=int)
    for index, condition in enumerate(ordered):
        owner = np.where(_matches(mesh, condition, x), index, owner)
    return ordered, owner[:, 0] if x is None else owner


@dataclass(frozen=True, eq=False)
class Claims:
    """The parts of one mesh on which the boundary conditions hold.

    Attributes:
        outer: Each condition with the vertices of its boundary facets, in rising precedence.
        inner: Each Dirichlet or Neumann condition on a group, with those of the group's facets,
            edges or vertices that are no boundary facets.
        leaders: For each node, the first of those that periodic walls tie it to. It is None
            without periodic walls.
        has_default: Whether some facets are left to X = 0.
    """

    outer: list[tuple[Condition, np.ndarray]]
    inner: list[tuple[Condition, np.ndarray]]
    leaders: np.ndarray | None
    has_default: bool


def _tied(mesh: Mesh, ordered: list[Any], owner: np.ndarray) -> np.ndarray | None:
    """The ``Claims.leaders``, from the periodic walls that no later condition overrides."""
    pairs, is_periodic = [], np.array([isinstance(each, Periodic) for each in ordered])
    for condition in compress(ordered, is_periodic):
        twins = Twins.of(mesh, condition._shift_on(mesh))
        kept = is_periodic[owner[twins.facets]]
        if len(lost := twins.facets[kept < kept[::-1]]):
            place = mesh._outline.corners[lost[0]].mean(axis=0).tolist()
            raise InputError(
                f"{ordered[owner[lost[0]]]!r} takes the facet at x = {place} from {condition!r}, "
                "but not its twin. Correct its where, or list Periodic last."
            )
        pairs.append(mesh._element.nodes(twins.vertices[:, kept[0]]).reshape(2, -1))
    return leaders(mesh._element.size, np.hstack(pairs)) if pairs else None


def claims(conditions: Sequence[Condition | Periodic | Contact], mesh: Mesh) -> Claims:
    """The claims of a problem's conditions on a mesh. Each condition must hold somewhere."""
    ordered, owner = owners(conditions, mesh)
    outer, inner = [], []
    for index, condition in enumerate(ordered):
        place: Any = getattr(condition, "_place", None)
        if isinstance(place, tuple) and (parts := _inner_parts(mesh, condition, place)):
            inner += [(condition, simplices) for simplices in parts]
        elif index and index not in owner and condition is not _NO_WALL:
            taken = owner[_matches(mesh, condition, x=None)[:, 0]]
            if len(taken) and ordered[taken.min()] is _NO_WALL:
                if isinstance(condition, Neumann) and condition == Neumann(where=condition.where):
                    continue  # that is what holds there anyway
                raise InputError(
                    f"the boundary condition {condition!r} is only on the axis or on a Contact, "
                    "which are no walls and take no condition. Leave it out. Give heat that "
                    "arises on the axis as the source in a thin core."
                )
            if len(taken):
                raise InputError(
                    f"the boundary condition {condition!r} matches no boundary facet that is "
                    f"left: other conditions claim them all, such as {ordered[taken.max()]!r}. "
                    "Give each its own where, or leave one out. A flux q on a Robin wall is part "
                    "of its value, as in Robin(k, air + q / k)."
                )
            raise InputError(
                f"the boundary condition {condition!r} matches no boundary facet of {mesh!r}. "
                "Correct its where, or use a finer mesh. A place inside the domain must be a group."
            )
        if index in owner and not (isinstance(condition, Periodic) or condition is _NO_WALL):
            outer.append((condition, mesh.boundary_facets[owner == index]))
    return Claims(outer, inner, leaders=_tied(mesh, ordered, owner), has_default=0 in owner)
