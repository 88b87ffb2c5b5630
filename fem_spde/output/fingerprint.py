"""A few numbers that tell whether a checkpoint belongs to this problem.

Functions cannot be compared, but the matrices and loads that they give on a level can. So each part
of the problem is reduced to *digests*: four numbers for an array, which are its size, its norm and
two weighted sums. They agree to rounding on any machine. Vectors are first put in the order of the
space's nodes, so the number of ranks does not matter either.

Checkpoints store these numbers. Any change in how they are computed is a change of the format.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..assembly.galerkin import GalerkinOperators
from ..assembly.operators import DRIFT, SCALE, SOURCE, WALLS
from ..assembly.rough import Function
from ..discretisation import Discretisation
from ..estimation.statistics import FINE
from ..estimation.term import Term
from ..geometry.simplices import in_space
from ..linalg.digest import digest
from ..linalg.piecewise import Piecewise
from ..linalg.sparse import Sparse
from ..model.spde import ARGUMENT_SOURCES
from ..sampling.sampler import Question
from ..schemes.continuous.scheme import Continuous
from ..schemes.stepped.scheme import Stepped

#: The digests of each part of a problem, one after the other. A part has the name by which a
#: refusal tells the user what has changed.
Fingerprint = dict[str, list[float]]
_POINTS, _TIMES = 256, 4096  # about the most cell centres and steps at which data is evaluated
_EXACT_PARTS = "mesh", "degree", "steps or end_time"  # no quadrature rule has a say in these
# The relative error in time of which earlier releases warned, and that of a rough eigenvalue.
_EARLIER_ERROR, _ROUGH_MEMORY = 1e-3, 1e-2
_DIGEST_ROUNDING = 1e-9  # relative to the norm: digests that differ by less count as equal
_SUM_ROUNDING = 1e-13  # some hundred roundings, for a function and the sum of its values


def _times_test_vector(operators: GalerkinOperators, matrix: Sparse) -> np.ndarray:
    """The whole product of a matrix with the fixed vector that has cos(i) at the node i."""
    return operators.rows.complete(matrix @ np.cos(operators.unknowns.nodes.astype(float)))


def _digest_of_logarithms(entries: np.ndarray) -> list[float]:
    """The digest of the logarithms of positive numbers, in which no large one drowns the rest."""
    return digest(1 + np.log(entries / entries.min(initial=np.inf)))


def level_fingerprint(level: Discretisation) -> Fingerprint:
    """The fingerprint of the problem on one level: its parts in space, in time, and its noise."""
    operators, stepped = level.operators, level.scheme.stepped
    loads = replace(level.inputs.loads, unknowns=operators.unknowns.in_node_order())
    parts = _parts_in_space(level)
    if stepped:
        in_time = _parts_with_steps(level, stepped)
        parts |= in_time | {"boundary": parts["boundary"] + in_time["boundary"]}
    else:
        parts |= _parts_without_steps(operators, cast(Continuous, level.scheme))
    parts |= {source.name: digest(0) for source in ARGUMENT_SOURCES}  # the format's absent source
    parts |= {source.name: noise.fingerprint(loads) for source, noise in level.inputs.items()}
    others = [source for source in level.inputs if source not in ARGUMENT_SOURCES]
    for source in others:
        parts[source.name] += digest(source.rate)
        parts[source.name] += level.inputs.entries[source].fingerprint(operators.end_time)
    count = len(others) + operators.starts_settled / 2
    return parts | {"set of random inputs": digest(count) if count else []}


def _parts_in_space(level: Discretisation) -> Fingerprint:
    """The parts of the fingerprint that do not depend on time."""
    operators, mesh, element = level.operators, level.mesh, level.space.element
    nodes, leaders = operators.unknowns.nodes, operators.claims.leaders  # of periodic twins
    order, A = np.argsort(nodes), operators.A
    if operators.stabilising is not None:  # it follows from the advection, and is no diffusion
        A = operators.unknowns.restrict(operators.stiffness - operators.stabilising)
    masses = operators.diagonal(operators.M)[order]
    has_capacity = operators.plain_M is not None  # M without m is only kept if m is not 1
    return {
        "mesh": digest(mesh.points - mesh.points[0]) + digest(mesh.points[0]) + digest(mesh.cells),
        "degree": digest(element.points - mesh.points[0]) if element.degree > 1 else [],
        "steps or end_time": [],  # is filled in later. A change in it is to be reported early
        "boundary": digest(nodes[order])
        + digest(operators.boundary.matrix.diagonal())
        + ([] if leaders is None else digest(leaders)),
        "capacity": digest(masses) + _digest_of_logarithms(masses) if has_capacity else [],
        "stabilise": [] if operators.stabilising is None else digest(True),
        "diffusion": digest(_times_test_vector(operators, A)[order]),
    }


def _parts_with_steps(level: Discretisation, scheme: Stepped) -> Fingerprint:
    """The parts of the fingerprint that may depend on time, on a level with time steps.

    Each is taken everywhere at five steps, and at some cell centres at up to ``_TIMES`` steps.
    """
    operators, mesh = level.operators, level.mesh
    boundary, order = operators.boundary, np.argsort(operators.unknowns.nodes)
    b, c, d = operators.coefficients.b, operators.coefficients.c, operators.coefficients.d
    steps = np.arange(0, scheme.steps, scheme.steps // _TIMES + 1)
    five_steps = np.unique(np.linspace(0, scheme.steps - 1, 5).astype(int)).tolist()
    x = in_space(mesh.points[mesh.cells[:: len(mesh.cells) // _POINTS + 1]].mean(axis=1))
    x = np.tile(x, 4 if len(x.T) < 4 else 1)  # fewer points could be taken for components
    drift_times = scheme.dt * steps[: 1 if operators.is_autonomous else None]
    source_times = scheme.dt * steps[: None if d.depends_on_time else 1]
    boundary_times = scheme.dt * (1 + steps[: None if boundary.depends_on_time else 1])
    products = [_times_test_vector(operators, scheme.F(j))[order] for j in five_steps]
    return {
        "steps or end_time": digest(scheme.steps) + digest(scheme.dt),
        "boundary": _joined(digest(boundary.values(t), boundary.load(t)) for t in boundary_times),
        "advection or reaction": digest(*products)
        + _joined(digest(b.components(x, t, mesh.dim), c(x, t)) for t in drift_times),
        "source": digest(*(scheme.load(j)[order] for j in five_steps))
        + _joined(digest(d(x, t)) for t in source_times),
        "initial": digest(operators.initial_load()[order]),
        "noise_scale": digest(scheme.g),
    }


def _joined(digests: Iterable[list[float]]) -> list[float]:
    """One digest of many, which leaves out their sizes."""
    return digest([each[1:] for each in digests])


def _parts_without_steps(operators: GalerkinOperators, scheme: Continuous) -> Fingerprint:
    """The parts of the fingerprint that may depend on time, on a level without time steps.

    Each is integrated up to some fixed times, so the cells of its fit in time do not matter. The
    times are evenly spaced, with further ones that crowd towards the end.
    """
    weights, loads = scheme.data.weights, scheme.data.loads
    order = np.argsort(operators.unknowns.nodes)
    masses, diagonal = operators.diagonal(operators.M), operators.diagonal(scheme.R)
    row_scales = diagonal.min(initial=np.inf) / diagonal
    times = scheme.span * np.union1d(np.linspace(0, 1, 65), 1 - 0.5 ** np.arange(30))

    def of_integrals(theta: Piecewise, rows: ArrayLike) -> list[float]:
        """The digest of the integrals of the vector θ(t) @ rows."""
        vectors = np.reshape(rows, (len(theta), len(order)))[:, order]
        return digest(np.cumsum(theta.integrals(times), axis=0) @ vectors)

    last_drift, *drifts = (
        _times_test_vector(operators, B) / masses
        for B in (operators.B(scheme.last_time), *scheme.drifts)
    )
    sources = row_scales * loads[1 : 1 + len(weights.load)]  # the first row is the initial load
    return {
        "steps or end_time": digest(0) + digest(1 / operators.end_time),
        "advection or reaction": digest(last_drift[order]) + of_integrals(weights.drift, drifts),
        "source or boundary": of_integrals(weights.load, sources)
        + digest(operators.boundary.values(scheme.span)),
        "initial": digest(loads[0, order]),
        "noise_scale": digest(np.cumsum(weights.g2.integrals(times))),
    }


def level_details(level: Discretisation) -> Fingerprint:
    """A second, finer fingerprint of a level, for changes that ``level_fingerprint`` can miss.

    Such a change lies between that one's places and times, or below its rounding. So this takes
    every step's matrix and load. Their rows are scaled by diagonal entries, so that neither a large
    cell nor a good conductor drowns the rest.
    """
    operators, scheme = level.operators, level.scheme.stepped
    order, inputs = np.argsort(operators.unknowns.nodes), level.inputs
    details: Fingerprint = {source.name: [] for source in ARGUMENT_SOURCES}
    details |= {s.name: noise.fine_fingerprint(inputs.loads) for s, noise in inputs.items()}
    details["diffusion"] = _digest_of_logarithms(operators.diagonal(operators.A)[order])
    if not scheme:
        return details
    masses, diagonal = operators.diagonal(operators.M), operators.diagonal(scheme.R)
    row_scales = diagonal.min(initial=np.inf) / diagonal
    drift_steps = range(1 if operators.is_autonomous else scheme.steps)
    load_steps = range(1 if operators.is_autonomous and operators.is_steady else scheme.steps)
    return {
        "boundary": digest(operators.boundary.values(scheme.steps * scheme.dt)),
        "diffusion": details["diffusion"],  # before the parts that a change in it also changes
        "advection or reaction": _joined(
            digest((_times_test_vector(operators, scheme.F(j)) / masses)[order])
            for j in drift_steps
        ),
        "source or boundary": _joined(
            digest((row_scales * scheme.load(j))[order]) for j in load_steps
        ),
    } | details


def given_fingerprint(question: Question) -> Fingerprint:
    """The fingerprint of the observations that an estimate is conditioned on, if there are any."""
    if (given := question.given) is None:
        return {"given": []}
    times = 0 if question.times is None else question.times[question.places]
    parts = given.points - given.points[0], given.points[0], given.values, given.noise_std, times
    return {"given": [number for part in parts for number in digest(part)]}


def version_1_values(term: Term) -> np.ndarray:
    """The functionals' values on some fixed samples, of shape (functionals, samples).

    A checkpoint of version 1 has no probes, and knows its functionals by the digest of these.
    """
    count = int(np.clip(2**18 // len(term.sampler.mean), 8, 256)) if term.sampler.stored() else 32
    normals = np.random.RandomState(0)  # numpy promises never to change this stream
    return term.values(normals, count)[FINE]


def load_roundings(level: Discretisation) -> dict[str, float]:
    """For each part that is a load, by its name, how far rounding can move its first digest.

    Data of both signs can cancel, as a sine does on a level with one unknown. All that is left is
    rounding then, and it has to be measured against the loads of the absolute values.
    """
    operators, scheme = level.operators, level.scheme

    def rounding(datum: Function) -> float:
        loads = operators.forms.load(np.abs(datum(operators.x)))
        return _SUM_ROUNDING * digest(level.space.complete(loads))[1]

    d = operators.coefficients.d
    steps = level.level.steps or 64  # without steps, the midpoint rule stands for the integral
    times = scheme.span / steps * (np.arange(steps) + (0 if scheme.stepped else 0.5))
    source = len(times) * rounding(d)
    if d.depends_on_time:
        source = sum(rounding(partial(d, t=t)) for t in times)
    roundings = dict.fromkeys(("source", "source or boundary"), scheme.span / steps * source)
    # A kernel, which costs pairs of points, is known by its matrix, and not by loads that cancel.
    for each, noise in level.inputs.items():
        roundings[each.name] = 0.0 if noise.costs_pairs else sum(map(rounding, noise.profiles))
    return roundings | {"initial": rounding(operators.coefficients.x0)}


def error_of_earlier_rules(level: Discretisation) -> float:
    """The relative difference that the rules of earlier releases may cause in a level's data.

    The releases that wrote checkpoints of version 1 or 2 scanned each entry of a tensor or a vector
    for roughness by itself, and scanned data on a mesh like any function. They also fitted data in
    time on other cells, and computed the memory time of a stationary law more accurately. The
    result is zero if none of that concerns this level.
    """
    operators, scheme, given = level.operators, level.scheme, level.operators.coefficients
    data = [f for f in (given.m, given.a, given.b, given.c, given.d, given.x0) if not f.is_cellwise]
    # Data on a mesh has a grain, its smallest cell. Data that changes has a course in time.
    is_rescanned = any(f.grain or f is given.b or (f is given.a and f.is_tensor) for f in data)
    is_rescanned |= any(noise.grain and noise.profiles for noise in level.inputs.values())
    is_followed = bool(operators.courses(DRIFT, SOURCE, WALLS, SCALE))
    has_growth = scheme.end_time == np.inf and operators.reaction_range()[1] > 0
    if not (is_rescanned or is_followed or has_growth):
        return 0.0
    # Both rules have an error, and ours is only an estimate, so it counts three times.
    of_rules = _EARLIER_ERROR + 3 * sum(rough.error for rough in level.rough)
    return max(of_rules, has_growth * _ROUGH_MEMORY)


def first_difference(
    stored: Fingerprint,
    current: Fingerprint,
    roundings: dict[str, float] | None = None,
    slack: float = 0.0,
) -> str | None:
    """The name of the first current part that differs from the stored one, or None.

    Args:
        stored: The fingerprint in the checkpoint.
        current: The fingerprint of the problem at hand.
        roundings: For some parts, an absolute difference that their first digest may have.
        slack: A relative difference that any part may have which comes from a quadrature rule.
    """
    for name, numbers in current.items():
        if len(numbers) != len(known := stored.get(name, [])):
            return name
        # Each row is a digest, which starts with its size and its norm.
        old, new = np.reshape(known, (-1, 4)), np.reshape(numbers, (-1, 4))
        allowed = (_DIGEST_ROUNDING + slack * (name not in _EXACT_PARTS)) * old[:, 1:2]
        allowed[:1] += (roundings or {}).get(name, 0.0)
        if (old[:, 0] != new[:, 0]).any() or (np.abs(old - new) > allowed).any():
            return name
    return None
