"""Perturbations at the boundary: values between vertices, patches within facets, thin parts."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..assembly.boundary import Wall
from ..assembly.pieces import Pieces
from ..assembly.sampled import scan
from ..discretisation import Discretisation
from ..geometry.groups import among
from ..geometry.refinement import ThinFacets
from ..geometry.simplices import in_space
from ..linalg.sparse import csr, diagonal
from ..model.boundary import Condition, Dirichlet, Periodic
from ..model.claims import owners
from ..model.covariance import Timing
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation, near

_PATCH_PIECES = {2: 2**14, 3: 2**17}  # by the mesh's dimension: each takes one value of where


def _values_between(level: Discretisation, wall: Wall) -> Iterator[Perturbation]:
    """Yield the perturbations for the mean and the extremes of one wall's Dirichlet values.

    The level takes those values only at the vertices.
    """
    operators = level.operators
    T, points = level.scheme.span, level.mesh.points
    rough = scan(wall.datum.name, wall.pieces, [partial(_at_end, wall, T)], np.zeros(1), 1.0)
    rule = (wall.pieces.split() if rough is None else rough.pieces).quadrature()
    vertices, at_vertices = np.unique(rule.basis.indices), np.zeros(len(points))
    at_vertices[vertices] = wall.datum(in_space(points[vertices]), T)
    values = wall.datum(rule.x, T)
    residuals = values - rule.basis @ at_vertices
    place = near(rule.x[: level.mesh.dim, np.abs(residuals).argmax()])
    cause = f"{wall.datum.name} varies between the vertices {place}"

    means = np.zeros(len(points))
    means[vertices] = (rule.loads @ residuals)[vertices] / (rule.basis.T @ rule.weights)[vertices]
    solve = level.scheme.solver_for(operators.M + T * operators.A)
    inside = solve(-T * operators.on_unknowns(operators.stiffness @ means)[:, None])[:, 0]
    yield FieldPerturbation.shift(cause, operators.unknowns.on_nodes(inside))

    corners = rule.basis.indices.reshape(len(values), -1)
    for sign in (1.0, -1.0):
        nearest = corners[np.arange(len(values)), (sign * at_vertices[corners]).argmax(axis=1)]
        beyond = np.zeros(len(points))
        np.maximum.at(beyond, nearest, sign * (values - at_vertices[nearest]))
        if beyond.any():
            yield FieldPerturbation.shift(cause, sign * beyond)


def _at_end(wall: Wall, end_time: float, x: np.ndarray, t: float) -> np.ndarray:
    return wall.datum(x, end_time)


def wall_values(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbations for what the vertices miss of the Dirichlet values at the end."""
    for wall in level.operators.boundary.walls:
        if wall.is_fixed and not wall.datum.is_constant and wall.pieces.dim:
            yield from _values_between(level, wall)


def _with_owners(
    level: Discretisation, ordered: list[Condition], pieces: Pieces, owner: np.ndarray
) -> Discretisation:
    """The level in which each piece of the boundary has the condition ``ordered[owner]``."""
    walls = [(ordered[index], pieces.take(owner == index)) for index in np.unique(owner)]
    walls = [wall for wall in walls if not isinstance(wall[0], Periodic)]
    return level.with_data(boundary=level.operators.boundary_on(walls))


def patches(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbations for a ``where`` that ends inside a facet.

    The level gives the whole facet one condition.
    """
    mesh, conditions = level.mesh, level.maker.problem.boundary
    if mesh.dim == 1 or not any(callable(getattr(each, "where", None)) for each in conditions):
        return
    whole = Pieces.whole(mesh.points, mesh.boundary_facets)
    fine = whole.split().split()
    while len(fine) < _PATCH_PIECES[mesh.dim]:
        fine = fine.split()
    x = fine.at(np.full((1, mesh.dim), 1 / mesh.dim))
    (ordered, owner), wanted = owners(conditions, mesh), owners(conditions, mesh, x)[1]
    is_fixed = np.array([isinstance(condition, Dirichlet) for condition in ordered])
    is_periodic = np.array([isinstance(condition, Periodic) for condition in ordered])
    is_wrong = (wanted != owner[:, None]) & ~is_periodic[wanted] & ~is_periodic[owner][:, None]
    involves_values = is_fixed[wanted] | is_fixed[owner][:, None]

    def cause(wrong: np.ndarray) -> str:
        facet = mesh.boundary_facets[wrong.mean(axis=1).argmax()]
        return f"a boundary condition ends inside a facet {near(mesh.points[facet].mean(axis=0))}"

    if (wrong := is_wrong & ~involves_values).any():  # a flux can act on a part of a facet
        shared = wrong.any(axis=1)
        pieces = whole.take(~shared).joined([fine.take(shared[fine.owner])])
        exact = np.append(owner[~shared], np.where(wrong, wanted, owner[:, None])[shared])
        yield DataPerturbation(
            cause(wrong), partial(_with_owners, level, ordered, pieces, exact), size=1.0
        )
    if (wrong := is_wrong & involves_values).any():  # a value cannot, so the facet changes hands
        shares = wrong.mean(axis=1)
        rival = wanted[np.arange(len(wanted)), wrong.argmax(axis=1)]
        swapped = np.where(shares > 0.2 * shares.max(), rival, owner)
        build = partial(_with_owners, level, ordered, whole, swapped)
        yield DataPerturbation(
            cause(wrong), build, size=1.0, share=min(1.0, 2 * float(shares.max()))
        )


def pins(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the level without its Dirichlet values on points in 2D, or on lines in 3D.

    Such a value acts ever less as the cells around it shrink.
    """
    operators, mesh = level.operators, level.mesh
    if thin := [part for _, part in operators.claims.inner if part.shape[1] < mesh.dim]:
        walls = [(on, Pieces.whole(mesh.points, facets)) for on, facets in operators.claims.outer]
        cause = (
            f"a Dirichlet value on less than a facet {near(mesh.points[thin[0][0]].mean(axis=0))} "
            "has an effect that fades as the mesh is refined"
        )
        yield DataPerturbation(
            cause, lambda: level.with_data(boundary=operators.boundary_on(walls, has_pins=False))
        )


def _between_fixed_walls(level: Discretisation, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """How far X is from the walls' values in a part that has no unknowns across it."""
    operators, scheme = level.operators, level.scheme
    given, T = operators.coefficients, level.scheme.span
    m, last = given.m(x), T - scheme.stepped.dt if scheme.stepped else scheme.last_time
    memory, left = np.minimum(T, m / rate), np.abs(given.x0(x)) * np.exp(-rate / m * T)
    variance = sum(np.abs(q.variance(x)) for q in level.inputs.with_timing(Timing.WHITE).values())
    random = scheme.recent_g(math.inf) * np.sqrt(variance * memory / 2)
    return (np.abs(given.d(x, last)) * memory + random) / m + left


def thin_parts(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbation for parts of the mesh that are one cell thick.

    Across a cell of width w, X is linear, where a parabola would bulge by w/4 times the error of
    its slope.
    """
    operators = level.operators
    mesh, T = level.mesh, level.scheme.span
    thin = ThinFacets.of(mesh)
    if not len(thin.width):
        return
    count, x = len(thin.width), in_space(mesh.points[thin.facets].mean(axis=1))
    centres = in_space(mesh.points[thin.cells].mean(axis=1))
    a = operators.coefficients.a(centres)
    # The flux that each facet should have is ``flux − transfer × X``.
    flux, transfer, is_natural = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
    for wall in operators.boundary.walls:
        if not wall.is_fixed and (mine := among(thin.facets, wall.pieces.simplices)).any():
            is_natural[mine], flux[mine] = True, wall.datum(x[:, mine], T)
            if wall.transfer is not None:
                transfer[mine] = wall.transfer(x[:, mine])
                flux[mine] *= transfer[mine]
    on_facet = (thin.cells != thin.across[:, None]) / mesh.dim
    quarter = is_natural * thin.width / 4
    entries = quarter[:, None] * (thin.slopes + on_facet * (transfer / a)[:, None])
    is_shut = ~is_natural & operators.boundary.is_fixed[thin.cells].all(axis=1)
    shut = is_shut * _between_fixed_walls(level, centres, np.pi**2 * a / thin.width**2)

    def by_facet(values: np.ndarray) -> sp.csr_array:
        starts = np.arange(0, thin.cells.size + 1, mesh.dim + 1)
        return csr((values.ravel(), thin.cells.ravel(), starts), (count, len(mesh.points)))

    around = by_facet(np.broadcast_to(1.0 * (is_natural | is_shut)[:, None], thin.cells.shape)).T
    to_vertices = diagonal(1 / np.maximum(around @ np.ones(count), 1)) @ around
    bulge, offset = to_vertices @ by_facet(entries), to_vertices @ (shut - quarter * flux / a)
    place = near(centres[: mesh.dim, thin.width.argmax()])
    yield FieldPerturbation(
        f"the mesh is one cell thick {place}", lambda fields, _: (bulge @ fields.T).T + offset
    )
