"""The boundary facets that each condition claims, and what a value holds besides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from numbers import Integral
from typing import Any, cast

import numpy as np

from ..errors import InputError
from ..geometry.groups import among, called, members
from ..geometry.mesh import Mesh
from ..geometry.outline import Outline
from ..geometry.simplices import in_space
from ..geometry.twins import Twins, leaders
from .boundary import Condition, Dirichlet, Periodic
from .coefficients import Coefficient

Predicate = Callable[[np.ndarray], np.ndarray]
_STRAIGHT = 1e-7  # a smaller bend keeps a chord within rounding of its arc
_HEIGHTS = np.linspace(-1, 1, 17)  # in steps of a quarter of the sagitta, which is among them


def _in_group(mesh: Mesh, condition: Condition, where: str | int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each boundary facet is in a group, and the group's other simplices."""
    dims = [group.dim for group in called([g for g in mesh.groups if g.dim < mesh.dim], where)]
    dim = max(dims) if dims and isinstance(condition, Dirichlet) else mesh.dim - 1
    simplices = members(mesh.groups, where, dim, f"where={where!r}")
    if dim < mesh.dim - 1:
        return np.zeros(len(mesh.boundary_facets), dtype=bool), simplices
    inner = simplices[~among(simplices, mesh.boundary_facets)]
    if len(inner) and not isinstance(condition, Dirichlet):
        raise InputError(
            f"where={where!r} is a group that runs inside the domain, as at "
            f"x = {mesh.points[inner[0]].mean(axis=0).tolist()}, and only Dirichlet can hold "
            "there. Give its outer part a group of its own."
        )
    return among(mesh.boundary_facets, simplices), inner


def _holds(where: Predicate, points: np.ndarray) -> np.ndarray:
    """For points of shape (facets, points on each, d)."""
    holds = where(in_space(points.reshape(-1, points.shape[2])))
    if not np.isin(holds, (0, 1)).all():
        raise InputError("where must give True or False at each point, as x[0] < 0.5 does")
    return holds.astype(bool).reshape(points.shape[:2])


def _selected(where: Predicate, wall: Outline) -> tuple[np.ndarray, np.ndarray]:
    """The facets at whose midpoints it holds, and the chords of a curved wall on which it does.

    Only a chord's corners lie on the wall. But corners also fit where a facet joins two chosen
    walls, as a chamfer, a diameter or the end of a strip does. So the wall must bend at a chord,
    and either a corner belongs to no chosen facet, or the predicate holds where the arc would be.
    """
    centres = wall.corners.mean(axis=1, keepdims=True)
    holds = _holds(where, np.concatenate([centres, wall.corners], axis=1))
    straight, bends = holds[:, 0], np.where(wall.bends > _STRAIGHT, wall.bends, np.inf).min(axis=1)
    chords = holds[:, 1:].all(axis=1) & ~straight & np.isfinite(bends)
    joins = chords & np.isin(wall.facets, wall.facets[straight]).all(axis=1)
    if joins.any():  # out to twice the height of a circle's arc
        steps = (wall.diameters * bends / 4)[joins, None] * wall.normals[joins]
        arcs = centres[joins] + _HEIGHTS[:, None] * steps[:, None]
        chords[joins] = _holds(where, arcs).any(axis=1)
    return straight, chords


def strict_share(mesh: Mesh) -> float:
    """A tolerance, as a share of the domain, that is far below the size of its cells."""
    return float(mesh.volumes.min() ** (1 / mesh.dim) / np.ptp(mesh.points, axis=0).max() / 10)


def too_loose(name: str, point: np.ndarray) -> InputError:
    """The error for an np.isclose that reaches beyond the wall that is meant."""
    return InputError(
        f"{name} uses np.isclose, whose default tolerances are too wide at this scale: they reach "
        f"x = {point.tolist()}. Give them in terms of the domain's size, as in "
        "np.isclose(x[0], wall, rtol=0, atol=1e-6 * size)."
    )


def _matches(mesh: Mesh, condition: Condition | Periodic, x: np.ndarray | None) -> np.ndarray:
    """Whether it selects each facet, or each of the points ``x`` on it: a row for each facet."""
    if isinstance(condition, Periodic):
        twins = Twins.of(mesh, condition._shift_on(mesh))
        return np.isin(np.arange(len(mesh.boundary_facets)), twins.facets)[:, None]
    if (place := condition._place) is None:
        return np.ones((len(mesh.boundary_facets), 1), dtype=bool)
    if not isinstance(place, Coefficient):
        return _in_group(mesh, condition, place)[0][:, None]
    where, wall = place.on(mesh), mesh._outline
    straight, chords = _selected(where, wall)
    inherited = np.zeros(len(chords), dtype=bool)
    if (base := mesh._origin.base) is not None:  # the new vertices lie on chords, not on the wall
        inherited = _selected(where, base._outline)[1][mesh._origin.base_facets]
    if x is not None:
        return _holds(where, x.T.reshape(len(chords), -1, 3)) | (chords | inherited)[:, None]
    strict = np.logical_or(*_selected(partial(where.strictly, t=0, share=strict_share(mesh)), wall))
    if (stray := (straight | chords) & ~strict).any():
        raise too_loose("where", wall.corners[stray.argmax()].mean(axis=0))
    return (straight | chords | inherited)[:, None]


def owners(
    conditions: Sequence[Condition | Periodic], mesh: Mesh, x: np.ndarray | None = None
) -> tuple[list[Any], np.ndarray]:
    """The conditions in rising precedence, and the index of the one that holds on each facet.

    A condition with ``where`` overrides one without, and otherwise the later one wins. The rest is
    zero Dirichlet. Given points, equally many on each facet, there is an index for each of them.
    """
    ordered = [Dirichlet(), *sorted(conditions, key=lambda c: getattr(c, "where", 0) is not None)]
    count = len(mesh.boundary_facets)
    owner = np.zeros((count, 1 if x is None else x.shape[1] // count), dtype=int)
    for index, condition in enumerate(ordered):
        owner = np.where(_matches(mesh, condition, x), index, owner)
    return ordered, owner[:, 0] if x is None else owner


@dataclass(frozen=True, eq=False)
class Claims:
    """What the conditions hold on one mesh.

    Attributes:
        outer: Each condition with its boundary facets, in rising precedence.
        inner: Each value with the other facets, edges or vertices of its group.
        leaders: For each vertex, the first of those that periodic walls tie it to, if any do.
        has_default: Whether some facets are left to X = 0.
    """

    outer: list[tuple[Condition, np.ndarray]]
    inner: list[tuple[Condition, np.ndarray]]
    leaders: np.ndarray | None
    has_default: bool


def _tied(mesh: Mesh, ordered: list[Any], owner: np.ndarray) -> np.ndarray | None:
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
        pairs.append(twins.vertices[:, kept[0]].reshape(2, -1))
    return leaders(len(mesh.points), np.hstack(pairs)) if pairs else None


def claims(conditions: Sequence[Condition | Periodic], mesh: Mesh) -> Claims:
    """Those of a problem's conditions, each of which must hold somewhere."""
    (ordered, owner), outer, inner = owners(conditions, mesh), [], []
    for index, condition in enumerate(ordered):
        is_group = isinstance(place := getattr(condition, "_place", None), str | Integral)
        if is_group and len(simplices := _in_group(mesh, condition, cast(Any, place))[1]):
            inner.append((condition, simplices))
        elif index and index not in owner:
            if len(taken := owner[_matches(mesh, condition, None)[:, 0]]):
                raise InputError(
                    f"the boundary condition {condition!r} matches no boundary facet that is "
                    f"left: other conditions claim them all, such as {ordered[taken.max()]!r}. "
                    "Give each its own where, or leave one out."
                )
            raise InputError(
                f"the boundary condition {condition!r} matches no boundary facet of {mesh!r}. "
                "Correct its where, or use a finer mesh."
            )
        if index in owner and not isinstance(condition, Periodic):
            outer.append((condition, mesh.boundary_facets[owner == index]))
    return Claims(outer, inner, _tied(mesh, ordered, owner), 0 in owner)
