"""The boundary facets that each condition claims."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import InputError
from ..geometry.groups import among, members
from ..geometry.mesh import Mesh
from ..geometry.outline import Outline
from ..geometry.simplices import in_space
from .boundary import Condition, Dirichlet
from .coefficients import Coefficient

Predicate = Callable[[np.ndarray], np.ndarray]
_STRAIGHT = 1e-7  # a smaller bend keeps a chord within rounding of its arc
_HEIGHTS = np.linspace(-1, 1, 17)  # in steps of a quarter of the sagitta, which is among them


def _in_group(mesh: Mesh, where: str | int) -> np.ndarray:
    facets = members(mesh.groups, where, mesh.dim - 1, f"where={where!r}")
    if not (is_outer := among(facets, mesh.boundary_facets)).all():
        place = mesh.points[facets[is_outer.argmin()]].mean(axis=0).tolist()
        raise InputError(
            f"where={where!r} is a group that runs inside the domain, as at x = {place}, and a "
            "condition can hold only on the boundary. Give its outer part a group of its own."
        )
    return among(mesh.boundary_facets, facets)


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


def _matches(mesh: Mesh, place: Coefficient | str | int | None, x: np.ndarray | None) -> np.ndarray:
    """Whether it selects each facet, or each of the points ``x`` on it: a row for each facet."""
    if place is None:
        return np.ones((len(mesh.boundary_facets), 1), dtype=bool)
    if not isinstance(place, Coefficient):
        return _in_group(mesh, place)[:, None]
    where, wall = place.on(mesh), mesh._outline
    straight, chords = _selected(where, wall)
    if x is not None:
        return _holds(where, x.T.reshape(len(chords), -1, 3)) | chords[:, None]
    strict = np.logical_or(*_selected(partial(where.strictly, t=0, share=strict_share(mesh)), wall))
    if (stray := (straight | chords) & ~strict).any():
        raise too_loose("where", wall.corners[stray.argmax()].mean(axis=0))
    return (straight | chords)[:, None]


def owners(
    conditions: Sequence[Condition], mesh: Mesh, x: np.ndarray | None = None
) -> tuple[list[Condition], np.ndarray]:
    """The conditions in rising precedence, and the index of the one that holds on each facet.

    A condition with ``where`` overrides one without, and otherwise the later one wins. The rest is
    zero Dirichlet. Given points, equally many on each facet, there is an index for each of them.
    """
    ordered = [Dirichlet(), *sorted(conditions, key=lambda condition: condition.where is not None)]
    count = len(mesh.boundary_facets)
    owner = np.zeros((count, 1 if x is None else x.shape[1] // count), dtype=int)
    for index, condition in enumerate(ordered):
        owner = np.where(_matches(mesh, condition._place, x), index, owner)
    return ordered, owner[:, 0] if x is None else owner


def claims(conditions: Sequence[Condition], mesh: Mesh) -> list[tuple[Condition, np.ndarray]]:
    """Each condition with its facets, in rising precedence."""
    ordered, owner = owners(conditions, mesh)
    for index, condition in enumerate(ordered[1:], 1):
        if index not in owner:
            raise InputError(
                f"the boundary condition {condition!r} matches no boundary facet of {mesh!r}, "
                "or other conditions claim them all. Correct its where, or use a finer mesh."
            )
    return [
        (condition, mesh.boundary_facets[owner == index])
        for index, condition in enumerate(ordered)
        if index in owner
    ]
