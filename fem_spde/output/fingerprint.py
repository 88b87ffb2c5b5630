"""A few numbers that tell whether a checkpoint belongs to this problem.

Functions cannot be compared, but what they give on a level can. Each part of the problem is
reduced to weighted sums, which agree to rounding on any machine.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..assembly.operators import DRIFT, SCALE, SOURCE, WALLS
from ..assembly.p1 import P1Operators
from ..assembly.rough import Function
from ..discretisation import Discretisation
from ..estimation.statistics import FINE
from ..estimation.term import Term
from ..geometry.simplices import in_space
from ..linalg.digest import digest
from ..linalg.piecewise import Piecewise
from ..model.spde import ARGUMENT_SOURCES
from ..sampling.sampler import Question

Fingerprint = dict[str, list[float]]
_POINTS, _TIMES = 256, 4096  # part of the format
_EXACT_PARTS = "mesh", "steps or end_time"
# The relative error in time of which earlier releases warned, and that of a rough eigenvalue.
_EARLIER_ERROR, _ROUGH_MEMORY = 1e-3, 1e-2
_SUM_ROUNDING = 1e-13  # some hundred roundings, for a function and the sum of its values


def _plain(operators: P1Operators) -> Any:
    """A without its stabilisation, which follows from the advection."""
    return operators.unknowns.restrict(operators.stiffness - operators.stabilising)


def _tried(operators: P1Operators, matrix: Any) -> np.ndarray:
    """A matrix times a fixed vector."""
    return operators.rows.complete(matrix @ np.cos(operators.unknowns.nodes.astype(float)))


def _of_diagonal(entries: np.ndarray) -> list[float]:
    """Digests in which no large entry drowns the rest."""
    return digest(entries) + digest(1 + np.log(entries / entries.min(initial=np.inf)))


def level_fingerprint(level: Discretisation) -> Fingerprint:
    """The parts of the problem on one level, in the order of the mesh's own vertices."""
    operators, scheme = level.operators, level.scheme.stepped
    mesh, boundary, order = level.mesh, operators.boundary, np.argsort(operators.unknowns.nodes)
    tried, inputs, masses = (
        partial(_tried, operators),
        level.inputs,
        operators.diagonal(operators.M),
    )
    loads = replace(inputs.loads, unknowns=operators.unknowns.in_node_order())
    added = operators.stabilising
    in_space_alone = {
        "mesh": digest(mesh.points - mesh.points[0]) + digest(mesh.points[0]) + digest(mesh.cells),
        "steps or end_time": [],
        "boundary": digest(np.sort(operators.unknowns.nodes)) + digest(boundary.matrix.diagonal()),
        "capacity": [] if operators.plain_M is None else _of_diagonal(masses[order]),
        "stabilise": [] if added is None else digest(True),
        "diffusion": digest(tried(operators.A if added is None else _plain(operators))[order]),
    }
    if (leaders := operators.claims.leaders) is not None:
        in_space_alone["boundary"] += digest(leaders)
    of_inputs = {source.name: digest(0) for source in ARGUMENT_SOURCES}
    of_inputs |= {source.name: noise.fingerprint(loads) for source, noise in inputs.items()}
    if not scheme:
        return in_space_alone | _without_steps(level.scheme, operators) | of_inputs
    b, c, d = operators.coefficients.b, operators.coefficients.c, operators.coefficients.d
    steps = np.arange(0, scheme.steps, scheme.steps // _TIMES + 1)
    some_steps = np.unique(np.linspace(0, scheme.steps - 1, 5).astype(int)).tolist()
    # What changes in time is seen everywhere at a few times, and at a few points at every time.
    x = in_space(mesh.points[mesh.cells[:: len(mesh.cells) // _POINTS + 1]].mean(axis=1))
    x = np.tile(x, 4 if len(x.T) < 4 else 1)
    drift_times = scheme.dt * steps[: 1 if operators.is_autonomous else None]
    source_times = scheme.dt * steps[: None if d.depends_on_time else 1]
    boundary_times = scheme.dt * (1 + steps[: None if boundary.depends_on_time else 1])
    return (
        in_space_alone
        | {
            "steps or end_time": digest(scheme.steps) + digest(scheme.dt),
            "boundary": in_space_alone["boundary"]
            + digest([digest(boundary.values(t), boundary.load(t))[1:] for t in boundary_times]),
            "advection or reaction": digest(*(tried(scheme.F(j))[order] for j in some_steps))
            + digest([digest(b.components(x, t, mesh.dim), c(x, t))[1:] for t in drift_times]),
            "source": digest(*(scheme.load(j)[order] for j in some_steps))
            + digest([digest(d(x, t))[1:] for t in source_times]),
            "initial": digest(operators.initial_load()[order]),
            "noise_scale": digest(scheme.g),
        }
        | of_inputs
    )


def _without_steps(scheme: Any, operators: P1Operators) -> Fingerprint:
    """The parts in time, by their integrals up to some times, which no choice of cells changes."""
    weights, loads, order = (
        scheme.data.weights,
        scheme.data.loads,
        np.argsort(operators.unknowns.nodes),
    )
    tried, diagonal = partial(_tried, operators), operators.diagonal(scheme.R)
    edges = scheme.span * np.union1d(np.linspace(0, 1, 65), 1 - 0.5 ** np.arange(30))
    scale = diagonal.min(initial=np.inf) / diagonal

    def over_time(part: Piecewise, rows: Any) -> list[float]:
        vectors = np.reshape(rows, (len(part), len(order)))[:, order]
        return digest(np.cumsum(part.integrals(edges), axis=0) @ vectors)

    masses = operators.diagonal(operators.M)
    return {
        "steps or end_time": digest(0) + digest(1 / operators.end_time),
        "advection or reaction": digest((tried(operators.B(scheme.last_time)) / masses)[order])
        + over_time(weights.drift, [tried(B) / masses for B in scheme.drifts]),
        "source or boundary": over_time(weights.load, scale * loads[1 : 1 + len(weights.load)])
        + digest(operators.boundary.values(scheme.span)),
        "initial": digest(loads[0, order]),
        "noise_scale": digest(np.cumsum(weights.g2.integrals(edges))),
    }


def level_details(level: Discretisation) -> Fingerprint:
    """What can lie between the places and times of ``level_fingerprint``, or below its rounding.

    This takes every step's matrix and load. The rows are scaled by their diagonal entries, so that
    neither a large cell nor a good conductor drowns the rest.
    """
    operators, scheme = level.operators, level.scheme.stepped
    order, inputs = np.argsort(operators.unknowns.nodes), level.inputs
    mass, stiffness = map(operators.diagonal, (operators.M, operators.A))
    details: Fingerprint = {source.name: [] for source in ARGUMENT_SOURCES}
    details |= {s.name: noise.fine_fingerprint(inputs.loads) for s, noise in inputs.items()}
    details["diffusion"] = digest(1 + np.log(stiffness / stiffness.min(initial=np.inf))[order])
    if not scheme:
        return details
    weights = (implicit := operators.diagonal(scheme.R)).min(initial=np.inf) / implicit
    drift_steps = range(1 if operators.is_autonomous else scheme.steps)
    load_steps = range(1 if operators.is_autonomous and operators.is_steady else scheme.steps)
    return {
        "boundary": digest(operators.boundary.values(scheme.steps * scheme.dt)),
        "diffusion": details["diffusion"],
        "advection or reaction": digest(
            [digest((_tried(operators, scheme.F(j)) / mass)[order])[1:] for j in drift_steps]
        ),
        "source or boundary": digest(
            [digest((weights * scheme.load(j))[order])[1:] for j in load_steps]
        ),
    } | details


def given_fingerprint(question: Question) -> Fingerprint:
    """The observations. That of none is empty."""
    if (given := question.given) is None:
        return {"given": []}
    times = 0 if question.times is None else question.times[question.places]
    parts = given.points - given.points[0], given.points[0], given.values, given.noise_std, times
    return {"given": [number for part in parts for number in digest(part)]}


def version_1_values(term: Term) -> np.ndarray:
    """The functionals on the fixed samples whose digest a state of version 1 holds."""
    count = int(np.clip(2**18 // len(term.sampler.mean), 8, 256)) if term.sampler.stored() else 32
    normals = np.random.RandomState(0)  # numpy promises never to change this stream
    return term.values(normals, count)[FINE]


def load_roundings(level: Discretisation) -> dict[str, float]:
    """How far rounding can move the first digest of those parts that are loads.

    Data of both signs can cancel, as a sine does on a level with one unknown. All that is left is
    rounding then, and it has to be measured against the loads of the absolute values.
    """
    operators, scheme = level.operators, level.scheme

    def rounding(datum: Function) -> float:
        loads = operators.forms.load(np.abs(datum(operators.x)))
        return _SUM_ROUNDING * digest(level.space.complete(loads))[1]

    d = operators.coefficients.d
    steps = level.level.steps or 64
    times = scheme.span / steps * (np.arange(steps) + (0 if scheme.stepped else 0.5))
    source = len(times) * rounding(d)
    if d.depends_on_time:
        source = sum(rounding(partial(d, t=t)) for t in times)
    roundings = dict.fromkeys(("source", "source or boundary"), scheme.span / steps * source)
    for each, noise in level.inputs.items():
        roundings[each.name] = 0.0 if noise.costs_pairs else sum(map(rounding, noise.profiles))
    return roundings | {"initial": rounding(operators.coefficients.x0)}


def error_of_earlier_rules(level: Discretisation) -> float:
    """How far a level's data may be from what releases up to checkpoint version 2 made of it.

    They scanned each entry of a tensor or a vector by itself, scanned data on a mesh as any
    function, followed data in time with other cells, and refined a stationary law's memory more.
    """
    operators, scheme, given = level.operators, level.scheme, level.operators.coefficients
    data = [f for f in (given.m, given.a, given.b, given.c, given.d, given.x0) if not f.is_cellwise]
    is_rescanned = any(f.grain or f is given.b or (f is given.a and f.is_tensor) for f in data)
    is_rescanned |= any(noise.grain and noise.profiles for noise in level.inputs.values())
    is_followed = bool(operators.courses(DRIFT, SOURCE, WALLS, SCALE))
    has_growth = scheme.end_time == np.inf and operators.reaction_range()[1] > 0
    if not (is_rescanned or is_followed or has_growth):
        return 0.0
    of_rules = _EARLIER_ERROR + 3 * sum(rough.error for rough in level.rough)
    return max(of_rules, has_growth * _ROUGH_MEMORY)


def first_difference(
    stored: Fingerprint,
    current: Fingerprint,
    roundings: dict[str, float] | None = None,
    slack: float = 0.0,
) -> str | None:
    """The name of the first of the current parts that differs by more than rounding.

    Any part that is integrated may also differ by a relative ``slack``.
    """
    for name, numbers in current.items():
        if len(numbers) != len(known := stored.get(name, [])):
            return name
        old, new = np.reshape(known, (-1, 4)), np.reshape(numbers, (-1, 4))
        allowed = (1e-9 + slack * (name not in _EXACT_PARTS)) * old[:, 1:2]
        allowed[:1] += (roundings or {}).get(name, 0.0)
        if (old[:, 0] != new[:, 0]).any() or (np.abs(old - new) > allowed).any():
            return name
    return None
