"""Perturbations at the boundary: values between vertices, patches within facets, thin parts."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..assembly.boundary import Wall
from ..assembly.pieces import Pieces
from ..assembly.sampled import scan
from ..assembly.system import System
from ..geometry.refinement import ThinFacets
from ..geometry.simplices import in_space, row_keys
from ..model.boundary import Condition, Dirichlet
from ..model.claims import owners
from ..model.covariances import CovarianceFunction, Modes
from ..solvers.choice import make_solver
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation, near

_PATCH_PIECES = {2: 2**14, 3: 2**17}  # by the mesh's dimension: each takes one value of where


def _values_between(system: System, solver: str, wall: Wall) -> Iterator[Perturbation]:
    """Dirichlet values are taken at the vertices, which misses their mean and their extremes."""
    T, points = system.problem.end_time, system.mesh.points
    rough = scan(wall.datum.name, wall.pieces, [partial(_at_end, wall, T)], np.zeros(1), 1.0)
    rule = (wall.pieces.split() if rough is None else rough.pieces).quadrature()
    vertices, at_vertices = np.unique(rule.basis.indices), np.zeros(len(points))
    at_vertices[vertices] = wall.datum(in_space(points[vertices]), T)
    values = wall.datum(rule.x, T)
    residuals = values - rule.basis @ at_vertices
    place = near(rule.x[: system.mesh.dim, np.abs(residuals).argmax()])
    cause = f"{wall.datum.name} varies between the vertices {place}"

    means = np.zeros(len(points))
    means[vertices] = (rule.loads @ residuals)[vertices] / (rule.basis.T @ rule.weights)[vertices]
    solve = make_solver(system, solver, system.M + T * system.A)
    inside = solve(-T * (system.stiffness @ means)[system.free, None])[:, 0]
    yield FieldPerturbation.shift(cause, system.on_all_vertices(inside))

    corners = rule.basis.indices.reshape(len(values), -1)
    for sign in (1.0, -1.0):
        nearest = corners[np.arange(len(values)), (sign * at_vertices[corners]).argmax(axis=1)]
        beyond = np.zeros(len(points))
        np.maximum.at(beyond, nearest, sign * (values - at_vertices[nearest]))
        if beyond.any():
            yield FieldPerturbation.shift(cause, sign * beyond)


def _at_end(wall: Wall, end_time: float, x: np.ndarray, t: float) -> np.ndarray:
    return wall.datum(x, end_time)


def wall_values(system: System, solver: str) -> Iterator[Perturbation]:
    """What the vertices miss of the Dirichlet values at the end time."""
    for wall in system.boundary.walls:
        if wall.is_fixed and not wall.datum.is_constant and wall.pieces.dim:
            yield from _values_between(system, solver, wall)


def _with_owners(
    system: System, ordered: list[Condition], pieces: Pieces, owner: np.ndarray
) -> System:
    walls = [(ordered[index], pieces.take(owner == index)) for index in np.unique(owner)]
    return system.with_data(boundary=system.boundary_on(walls))


def patches(system: System) -> Iterator[Perturbation]:
    """A facet has one condition, although a ``where`` may end inside it."""
    mesh, conditions = system.mesh, system.problem.boundary
    if mesh.dim == 1 or not any(callable(condition.where) for condition in conditions):
        return
    whole = Pieces.whole(mesh.points, mesh.boundary_facets)
    fine = whole.split().split()
    while len(fine) < _PATCH_PIECES[mesh.dim]:
        fine = fine.split()
    x = fine.at(np.full((1, mesh.dim), 1 / mesh.dim))
    (ordered, owner), wanted = owners(conditions, mesh), owners(conditions, mesh, x)[1]
    is_fixed = np.array([isinstance(condition, Dirichlet) for condition in ordered])
    is_wrong = wanted != owner[:, None]
    involves_values = is_fixed[wanted] | is_fixed[owner][:, None]

    def cause(wrong: np.ndarray) -> str:
        facet = mesh.boundary_facets[wrong.mean(axis=1).argmax()]
        return f"a boundary condition ends inside a facet {near(mesh.points[facet].mean(axis=0))}"

    if (wrong := is_wrong & ~involves_values).any():  # a flux can act on a part of a facet
        shared = wrong.any(axis=1)
        pieces = whole.take(~shared).joined([fine.take(shared[fine.owner])])
        exact = np.append(owner[~shared], np.where(wrong, wanted, owner[:, None])[shared])
        yield DataPerturbation(
            cause(wrong), partial(_with_owners, system, ordered, pieces, exact), 1.0
        )
    if (wrong := is_wrong & involves_values).any():  # a value cannot, so the facet changes hands
        shares = wrong.mean(axis=1)
        rival = wanted[np.arange(len(wanted)), wrong.argmax(axis=1)]
        swapped = np.where(shares > 0.2 * shares.max(), rival, owner)
        build = partial(_with_owners, system, ordered, whole, swapped)
        yield DataPerturbation(cause(wrong), build, 1.0, share=min(1.0, 2 * float(shares.max())))


def _noise_variance(system: System, x: np.ndarray) -> np.ndarray:
    noise = system.covariances.get("noise")
    if isinstance(noise, Modes):
        return sum((f(x) ** 2 for f in noise._coefficients), np.zeros(x.shape[1]))
    return noise._diagonal(x) if isinstance(noise, CovarianceFunction) else np.zeros(x.shape[1])


def _between_fixed_walls(system: System, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """How far X is from the walls' values in a part that has no unknowns across it."""
    given, T = system.coefficients, system.problem.end_time
    memory = np.minimum(T, 1 / rate)
    forced = np.abs(given.d(x, T - system.dt)) * memory + np.abs(given.x0(x)) * np.exp(-rate * T)
    return forced + np.abs(system.g[-1]) * np.sqrt(np.abs(_noise_variance(system, x)) * memory / 2)


def thin_parts(system: System) -> Iterator[Perturbation]:
    """Across one cell X is linear, where a parabola would bulge by w/4 times its slope's error."""
    mesh, T = system.mesh, system.problem.end_time
    thin = ThinFacets.of(mesh)
    if not len(thin.width):
        return
    count, x = len(thin.width), in_space(mesh.points[thin.facets].mean(axis=1))
    centres = in_space(mesh.points[thin.cells].mean(axis=1))
    a = system.coefficients.a(centres)
    # The flux that each facet should have is ``flux − transfer × X``.
    flux, transfer, is_natural = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
    for wall in system.boundary.walls:
        keys = row_keys(np.vstack([thin.facets, wall.pieces.simplices]))
        if not wall.is_fixed and (mine := np.isin(keys[:count], keys[count:])).any():
            is_natural[mine], flux[mine] = True, wall.datum(x[:, mine], T)
            if wall.transfer is not None:
                transfer[mine] = wall.transfer(x[:, mine])
                flux[mine] *= transfer[mine]
    on_facet = (thin.cells != thin.across[:, None]) / mesh.dim
    quarter = is_natural * thin.width / 4
    entries = quarter[:, None] * (thin.slopes + on_facet * (transfer / a)[:, None])
    is_shut = ~is_natural & system.boundary.is_fixed[thin.across]
    shut = is_shut * _between_fixed_walls(system, centres, np.pi**2 * a / thin.width**2)

    def by_facet(values: np.ndarray) -> sp.csr_matrix:
        starts = np.arange(0, thin.cells.size + 1, mesh.dim + 1)
        return sp.csr_matrix(
            (values.ravel(), thin.cells.ravel(), starts), (count, len(mesh.points))
        )

    around = by_facet(np.broadcast_to(1.0 * (is_natural | is_shut)[:, None], thin.cells.shape)).T
    to_vertices = sp.diags(1 / np.maximum(around @ np.ones(count), 1)) @ around
    bulge, offset = to_vertices @ by_facet(entries), to_vertices @ (shut - quarter * flux / a)
    place = near(centres[: mesh.dim, thin.width.argmax()])
    yield FieldPerturbation(
        f"the mesh is one cell thick {place}", lambda fields, _: (bulge @ fields.T).T + offset
    )
