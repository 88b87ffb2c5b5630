"""A few numbers that tell whether a checkpoint belongs to this problem.

Functions cannot be compared, but what they give on a level can. Each part of the problem is
reduced to weighted sums, which agree to rounding on any machine.
"""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..assembly.noise import PointSums
from ..assembly.system import System
from ..estimation.statistics import FINE
from ..estimation.term import Term
from ..geometry.simplices import in_space
from ..model.coefficients import Coefficient
from ..model.covariances import Covariance, CovarianceFunction, Modes, WhiteNoise
from ..moments.law import Law

Fingerprint = dict[str, list[float]]
_POINTS, _TIMES = 256, 4096
# A kernel's decay is taken in as many cells as cost a few milliseconds, from a cell's size down to
# 1e-6 of it. The ratio is no simple fraction, on which a kernel's own cut-off might fall.
_CELLS, _DISTANCES = 64, 0.47 ** np.arange(1, 19)
_SUM_ROUNDING = 1e-13  # some hundred roundings, for a function and the sum of its values


def digest(*arrays: ArrayLike) -> list[float]:
    """The count, the norm and two weighted sums of some numbers."""
    values = np.concatenate([np.ravel(np.asarray(array, dtype=float)) for array in arrays])
    position = np.arange(len(values))
    # Plain sequences rather than random numbers, which a later numpy might draw differently.
    sums = [values @ ((position * step) % 1 - 0.5) for step in (2**0.5, 5**0.5)]
    norm = scipy.linalg.norm(values, check_finite=False)  # numpy's overflows in extreme units
    return [len(values), float(norm), *map(float, sums)]


def _covariance(covariance: Covariance | None, system: System) -> list[float]:
    if covariance is None or isinstance(covariance, WhiteNoise):
        return digest(covariance is not None)
    vertices = np.sort(system.free)
    rule = system.noise_quadrature
    loads = PointSums(rule.x, rule.loads).take(vertices)
    if isinstance(covariance, Modes):
        return digest(loads.of_modes(covariance))
    x = in_space(system.mesh.points[system.mesh.cells].mean(axis=1))
    few = x[:, :: len(x.T) // _POINTS + 1]
    return digest(covariance._diagonal(x), covariance._matrix(few, few))


def level_fingerprint(system: System) -> Fingerprint:
    """The parts of the problem on one level, in the order of the mesh's own vertices."""
    mesh, boundary, order = system.mesh, system.boundary, np.argsort(system.free)
    trial = np.cos(system.free.astype(float))
    b, c, d = system.coefficients.b, system.coefficients.c, system.coefficients.d
    steps = np.arange(0, system.steps, system.steps // _TIMES + 1)
    some_steps = np.unique(np.linspace(0, system.steps - 1, 5).astype(int)).tolist()
    # What changes in time is seen everywhere at a few times, and at a few points at every time.
    x = in_space(mesh.points[mesh.cells[:: len(mesh.cells) // _POINTS + 1]].mean(axis=1))
    x = np.tile(x, 4 if len(x.T) < 4 else 1)
    drift_times = system.dt * steps[: 1 if system.is_autonomous else None]
    source_times = system.dt * steps[: None if d.depends_on_time else 1]
    boundary_times = system.dt * (1 + steps[: None if boundary.depends_on_time else 1])
    return {
        "mesh": digest(mesh.points - mesh.points[0]) + digest(mesh.points[0]) + digest(mesh.cells),
        "steps or end_time": digest(system.steps) + digest(system.dt),
        "boundary": digest(np.sort(system.free))
        + digest(boundary.matrix.diagonal())
        + digest([digest(boundary.values(t), boundary.load(t))[1:] for t in boundary_times]),
        "diffusion": digest((system.A @ trial)[order]),
        "advection or reaction": digest(*((system.F(j) @ trial)[order] for j in some_steps))
        + digest([digest(b.components(x, t, mesh.dim), c(x, t))[1:] for t in drift_times]),
        "source": digest(*(system.load(j)[order] for j in some_steps))
        + digest([digest(d(x, t))[1:] for t in source_times]),
        "initial": digest(system.initial_load[order]),
        "noise": _covariance(system.covariances.get("noise"), system),
        "noise_scale": digest(system.g),
        "initial_covariance": _covariance(system.covariances.get("initial_covariance"), system),
    }


def _kernel_details(covariance: Covariance | None, system: System) -> list[float]:
    """The variance everywhere, and the decay within cells, which their centres do not show."""
    if not isinstance(covariance, CovarianceFunction):
        return []
    mesh, rule = system.mesh, system.noise_quadrature
    cells = mesh.cells[:: len(mesh.cells) // _CELLS + 1]
    decays = []
    for corners in mesh.points[cells]:
        centre = corners.mean(axis=0, keepdims=True)
        nearby = centre + np.kron(_DISTANCES[:, None], corners - centre)
        decays.append(covariance._matrix(in_space(centre), in_space(nearby)))
    variances = rule.loads @ covariance._diagonal(rule.x) / system.space.mass.diagonal()
    return digest(variances) + digest(*decays)


def level_details(system: System) -> Fingerprint:
    """What can lie between the places and times of ``level_fingerprint``, or below its rounding.

    This takes every step's matrix and load. The rows are scaled by their diagonal entries, so that
    neither a large cell nor a good conductor drowns the rest.
    """
    order, trial = np.argsort(system.free), np.cos(system.free.astype(float))
    mass, stiffness, implicit = system.M.diagonal(), system.A.diagonal(), system.R.diagonal()
    weights = implicit.min(initial=np.inf) / implicit
    drift_steps = range(1 if system.is_autonomous else system.steps)
    load_steps = range(1 if system.is_autonomous and system.is_steady else system.steps)
    return {
        "boundary": digest(system.boundary.values(system.steps * system.dt)),
        "diffusion": digest(1 + np.log(stiffness / stiffness.min(initial=np.inf))[order]),
        "advection or reaction": digest(
            [digest((system.F(j) @ trial / mass)[order])[1:] for j in drift_steps]
        ),
        "source or boundary": digest(
            [digest((weights * system.load(j))[order])[1:] for j in load_steps]
        ),
        "noise": _kernel_details(system.covariances.get("noise"), system),
        "initial_covariance": _kernel_details(system.covariances.get("initial_covariance"), system),
    }


def version_1_values(term: Term) -> np.ndarray:
    """The functionals on the fixed samples whose digest a state of version 1 holds."""
    count = int(np.clip(2**18 // len(term.law.mean), 8, 256)) if isinstance(term.law, Law) else 32
    normals = np.random.RandomState(0)  # numpy promises never to change this stream
    return term.values(normals, count)[FINE]


def load_roundings(system: System) -> dict[str, float]:
    """How far rounding can move the first digest of those parts that are loads.

    Data of both signs can cancel, as a sine does on a level with one unknown. All that is left is
    rounding then, and it has to be measured against the loads of the absolute values.
    """

    def rounding(datum: Coefficient, t: float = 0.0) -> float:
        return _SUM_ROUNDING * digest(system.space.load(np.abs(datum(system.x, t))))[1]

    d = system.coefficients.d
    times = system.dt * np.arange(system.steps)
    source = sum(rounding(d, t) for t in times) if d.depends_on_time else len(times) * rounding(d)
    roundings = dict.fromkeys(("source", "source or boundary"), system.dt * source)
    for name, covariance in system.covariances.items():
        if isinstance(covariance, Modes):
            roundings[name] = sum(map(rounding, covariance._coefficients))
    return roundings | {"initial": rounding(system.coefficients.x0)}


def first_difference(
    stored: Fingerprint, current: Fingerprint, roundings: dict[str, float] | None = None
) -> str | None:
    """The name of the first of the current parts that differs by more than rounding."""
    for name, numbers in current.items():
        if len(numbers) != len(stored[name]):
            return name
        old, new = np.reshape(stored[name], (-1, 4)), np.reshape(numbers, (-1, 4))
        allowed = 1e-9 * old[:, 1:2]
        allowed[:1] += (roundings or {}).get(name, 0.0)
        if (old[:, 0] != new[:, 0]).any() or (np.abs(old - new) > allowed).any():
            return name
    return None
