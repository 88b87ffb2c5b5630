"""Perturbations for data that changes between a level's step times."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..assembly.boundary import Wall
from ..assembly.pieces import Pieces
from ..assembly.sampled import Field, Sampled
from ..discretisation import Discretisation
from ..model.coefficients import Coefficient, TimeCoefficient
from ..model.covariance import Timing
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation
from .time_scan import Missed, missed


def _cause(name: str, miss: Missed) -> str:
    return f"{name} changes between the time steps, as near t = {miss.when:.6g}"


def _squared(g: TimeCoefficient, x: np.ndarray, t: float) -> np.ndarray:
    return np.square(g(np.array([t])))


def _scan(
    level: Discretisation, field: Field, pieces: Pieces | None, implicit: bool
) -> Missed | None:
    """Scan some data for what the level's steps miss of it."""
    return missed(field, pieces, level.operators.end_time, level.scheme.stepped.steps, implicit)


def _response(level: Discretisation, loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X(T) from a start at zero, if step j has the source ``loads @ weights[j]``."""
    scheme = level.scheme.stepped
    solve, x = scheme.solver_for(scheme.R), np.zeros((level.size, 1))
    for j in range(int(weights.any(axis=1).argmax()), scheme.steps):
        x = solve(scheme.F(j) @ x + scheme.dt * (loads @ weights[j])[:, None], guess=x)
    return level.operators.unknowns.on_nodes(x[:, 0])


def _of_loads(
    level: Discretisation, cause: str, miss: Missed, own: np.ndarray, right: np.ndarray
) -> Iterator[Perturbation]:
    """Yield the shifts of X(T) by what the steps miss of a load, and by its phase at the end.

    ``own`` has a column with the level's load for each snapshot, and ``right`` its best integral.
    """
    operators = level.operators
    own, right = operators.on_unknowns(own), operators.on_unknowns(right)
    weights = np.hstack([miss.steps, miss.taken * (own != right).any(axis=0)])
    if weights.any():
        loads = np.hstack([right, right - own])
        yield FieldPerturbation.shift(cause, _response(level, loads, weights))
    if miss.end.any():
        solve = level.scheme.stepped.solver_for(operators.M + miss.end_span * operators.A)
        yield FieldPerturbation.shift(
            cause, operators.unknowns.on_nodes(solve(right @ miss.end[:, None])[:, 0])
        )


def _snapshots(level: Discretisation, coefficient: Coefficient, miss: Missed) -> list[np.ndarray]:
    """The coefficient at each snapshot's time, by a rule that is made for that time."""
    return [
        Sampled(coefficient, level.operators.forms, np.array([t]))(t) for t in miss.times.tolist()
    ]


def _source(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbations for a source that changes between the steps."""
    operators = level.operators
    d, load = operators.coefficients.d, operators.forms.load
    if d.depends_on_time and (miss := _scan(level, d, operators.forms.pieces, implicit=False)):
        own = np.column_stack([load(operators.d(t)) for t in miss.times.tolist()])
        right = np.column_stack([load(values) for values in _snapshots(level, d, miss)])
        yield from _of_loads(level, _cause(d.name, miss), miss, own, right)


def _wall(level: Discretisation, wall: Wall) -> Iterator[Perturbation]:
    """Yield the perturbations for boundary data that changes between the steps."""
    if wall.datum.depends_on_time and (
        miss := _scan(level, wall.datum, wall.pieces, implicit=True)
    ):
        loads = np.column_stack([wall(t) for t in miss.times.tolist()])
        if wall.is_fixed:
            loads = -(level.operators.stiffness @ loads)
        yield from _of_loads(level, _cause(wall.datum.name, miss), miss, loads, loads)


def _drift(level: Discretisation, letter: str) -> Iterator[Perturbation]:
    """Yield the perturbation for the advection "b" or the reaction "c", by its ``letter``."""
    operators = level.operators
    coefficient, own = getattr(operators.coefficients, letter), getattr(level.operators, letter)
    if not coefficient.depends_on_time:
        return
    if (miss := _scan(level, own.evaluate, operators.forms.pieces, implicit=False)) is None:
        return

    def averaged() -> Callable[[float], np.ndarray]:
        snapshots = np.stack(_snapshots(level, coefficient, miss), axis=-1)
        return lambda t: own(t) + snapshots @ miss.steps[round(t / level.scheme.stepped.dt)]

    cause = _cause(coefficient.name, miss)
    yield DataPerturbation(
        cause, lambda: level.with_data(None, **{letter: averaged()}), size=miss.size
    )


def _noise_scale(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbation that gives each step the mean of g² over it."""
    g = level.operators.coefficients.g
    if g.is_constant or not level.inputs.with_timing(Timing.WHITE):
        return
    if miss := _scan(level, partial(_squared, g), None, implicit=False):
        averaged = np.sqrt(
            np.maximum(level.scheme.stepped.g**2 + miss.steps @ g(miss.times) ** 2, 0.0)
        )
        yield DataPerturbation(
            _cause(g.name, miss), partial(level.with_data, g=averaged), size=miss.size
        )


def perturbations(level: Discretisation) -> Iterator[Perturbation]:
    """For each term that depends on time, yield the effect of taking its mean over each step.

    On a level without steps, the perturbation instead follows the data with more effort.
    """
    if not level.scheme.stepped:
        size, cause, is_load = level.scheme.missed()
        yield DataPerturbation(
            cause, partial(level.with_effort, 4.0), moves_only_the_mean=is_load, size=size
        )
        return
    yield from _source(level)
    for wall in level.operators.boundary.walls:
        yield from _wall(level, wall)
    yield from _drift(level, "b")
    yield from _drift(level, "c")
    yield from _noise_scale(level)
