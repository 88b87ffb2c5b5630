"""Perturbations for data that changes between a level's step times."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..assembly.boundary import Wall
from ..assembly.pieces import Pieces
from ..assembly.sampled import Field, Sampled
from ..assembly.system import System
from ..model.coefficients import Coefficient
from ..solvers.choice import make_solver
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation
from .time_scan import Missed, missed


def _cause(name: str, miss: Missed) -> str:
    return f"{name} changes between the time steps, as near t = {miss.when:.6g}"


def _squared_scale(system: System, x: np.ndarray, t: float) -> np.ndarray:
    return np.square(system.coefficients.g(np.array([t])))


def _scan(system: System, field: Field, pieces: Pieces | None, implicit: bool) -> Missed | None:
    return missed(field, pieces, system.problem.end_time, system.steps, implicit)


def _response(system: System, solver: str, loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X(T) from a start at zero, if step j has the source ``loads @ weights[j]``."""
    solve, x = make_solver(system, solver, system.R), np.zeros((system.size, 1))
    for j in range(int(weights.any(axis=1).argmax()), system.steps):
        x = solve(system.F(j) @ x + system.dt * (loads @ weights[j])[:, None], guess=x)
    return system.on_all_vertices(x[:, 0])


def _of_loads(
    system: System, solver: str, cause: str, miss: Missed, own: np.ndarray, right: np.ndarray
) -> Iterator[Perturbation]:
    """``own`` has the level's loads of each snapshot, and ``right`` their best integrals."""
    own, right = own[system.free], right[system.free]
    weights = np.hstack([miss.steps, miss.taken * (own != right).any(axis=0)])
    if weights.any():
        loads = np.hstack([right, right - own])
        yield FieldPerturbation.shift(cause, _response(system, solver, loads, weights))
    if miss.end.any():
        solve = make_solver(system, solver, system.M + miss.end_span * system.A)
        yield FieldPerturbation.shift(
            cause, system.on_all_vertices(solve(right @ miss.end[:, None])[:, 0])
        )


def _snapshots(system: System, coefficient: Coefficient, miss: Missed) -> list[np.ndarray]:
    """The coefficient at each snapshot's time, by a rule that is made for that time."""
    return [Sampled(coefficient, system.space, np.array([t]))(t) for t in miss.times.tolist()]


def _source(system: System, solver: str) -> Iterator[Perturbation]:
    d, load = system.coefficients.d, system.space.load
    if d.depends_on_time and (miss := _scan(system, d, system.space.pieces, False)):
        own = np.column_stack([load(system.d(t)) for t in miss.times.tolist()])
        right = np.column_stack([load(values) for values in _snapshots(system, d, miss)])
        yield from _of_loads(system, solver, _cause(d.name, miss), miss, own, right)


def _wall(system: System, solver: str, wall: Wall) -> Iterator[Perturbation]:
    if wall.datum.depends_on_time and (miss := _scan(system, wall.datum, wall.pieces, True)):
        loads = np.column_stack([wall(t) for t in miss.times.tolist()])
        if wall.is_fixed:
            loads = -(system.stiffness @ loads)
        yield from _of_loads(system, solver, _cause(wall.datum.name, miss), miss, loads, loads)


def _drift(system: System, letter: str) -> Iterator[Perturbation]:
    coefficient, own = getattr(system.coefficients, letter), getattr(system, letter)
    if not coefficient.depends_on_time:
        return
    if (miss := _scan(system, own.evaluate, system.space.pieces, False)) is None:
        return

    def averaged() -> Callable[[float], np.ndarray]:
        snapshots = np.stack(_snapshots(system, coefficient, miss), axis=-1)
        return lambda t: own(t) + snapshots @ miss.steps[round(t / system.dt)]

    cause = _cause(coefficient.name, miss)
    yield DataPerturbation(cause, lambda: system.with_data(**{letter: averaged()}), miss.size)


def _noise_scale(system: System) -> Iterator[Perturbation]:
    g = system.coefficients.g
    if g.is_constant or "noise" not in system.covariances:
        return
    if miss := _scan(system, partial(_squared_scale, system), None, False):
        averaged = np.sqrt(np.maximum(system.g**2 + miss.steps @ g(miss.times) ** 2, 0.0))
        yield DataPerturbation(
            _cause(g.name, miss), partial(system.with_data, g=averaged), miss.size
        )


def perturbations(system: System, solver: str) -> Iterator[Perturbation]:
    """For each term that depends on time, the effect of taking its mean over each step."""
    yield from _source(system, solver)
    for wall in system.boundary.walls:
        yield from _wall(system, solver, wall)
    yield from _drift(system, "b")
    yield from _drift(system, "c")
    yield from _noise_scale(system)
