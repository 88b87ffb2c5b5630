"""Finds a wrong model before any long computation: bad kernels, bad values and unstable steps."""

import math

import numpy as np

from ..assembly.system import System
from ..errors import InputError, LimitError
from ..model.covariances import Kernel, Modes
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..solvers.choice import make_solver

_KERNEL_POINTS, _SAMPLED_POINTS, _SAMPLED_TIMES = 200, 2000, 1024
_MOST_POINTS_FOR_PAIRS = 8000  # whose calls take about five minutes
# The true solution cannot grow by more than 1. The rest allows for the elements' overshoot.
_BLOW_UP = 2.0


def _spread(x: np.ndarray, count: int) -> np.ndarray:
    return x[:, np.unique(np.linspace(0, x.shape[1] - 1, count).astype(int))]


def _check_kernel(name: str, kernel: Kernel, x: np.ndarray) -> None:
    # Far pairs and close ones, since a kernel can fail at either distance.
    middle = x.shape[1] // 2
    points = np.hstack([_spread(x, _KERNEL_POINTS), x[:, middle : middle + _KERNEL_POINTS]])
    q = kernel._matrix(points, points)
    if kernel._takes_single_pairs and x.shape[1] > _MOST_POINTS_FOR_PAIRS:
        raise LimitError(
            f"the kernel of {name} takes one pair of points at a time, and this level has "
            f"{x.shape[1] ** 2:.1g} pairs. Write it for the shapes (3, n, 1) and (3, 1, m), as in "
            "lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0))."
        )
    if np.abs(q - q.T).max() > 1e-8 * np.abs(q).max():
        raise InputError(
            f"the kernel of {name} is not symmetric: q(x, y) and q(y, x) differ by up to "
            f"{np.abs(q - q.T).max():.3g}. A covariance needs q(x, y) = q(y, x)."
        )
    eigenvalues = np.linalg.eigvalsh(q)
    if eigenvalues[0] < -1e-7 * np.abs(eigenvalues).max():
        raise InputError(
            f"the kernel of {name} is not positive semidefinite: on {len(q)} points its "
            f"eigenvalues run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}. "
            "Use a covariance function, such as Matern."
        )


def _drift_samples(system: System) -> tuple[float, float, float]:
    """The largest |b|²/a, the smallest c, and the largest mesh Péclet number |b| h / 2a."""
    coefficients, dim = system.coefficients, system.mesh.dim
    # h is the edge of the cube that a uniform mesh would cut into cells of this volume.
    weights = system.space.quadrature.weights.reshape(len(system.mesh.cells), -1)
    h = np.repeat((math.factorial(dim) * weights.sum(axis=1)) ** (1 / dim), weights.shape[1])
    a = system.a()

    def extremes(b: np.ndarray, c: np.ndarray, a: np.ndarray, h: np.ndarray) -> list[float]:
        speed = np.linalg.norm(b, axis=0)
        return [(speed**2 / a).max(), -c.min(), (speed * h / a).max() / 2]

    steps = np.arange(1 if system.is_autonomous else system.steps)
    times = system.dt * _spread(steps[None], _SAMPLED_TIMES)[0]
    b, c = coefficients.b, coefficients.c
    found = [
        extremes(b.components(system.x, t, dim), system.c(t), a, h)
        for t in _spread(times[None], 5)[0]
    ]
    if not system.is_autonomous:
        few = _spread(np.vstack([system.x, a, h]), _SAMPLED_POINTS)
        x = few[:3]
        found += [extremes(b.components(x, t, dim), c(x, t), *few[3:]) for t in times]
    transport, decay, peclet = np.max(found, axis=0)
    return transport, -decay, peclet


def _excess_growth(system: System, solver: str) -> float:
    """How far some trial states outgrow the bound exp ∫ max(c, 0) of the maximum principle."""
    solve = make_solver(system, solver, system.R)
    random = probe_stream(5).standard_normal((system.size, 4))
    x = np.column_stack([np.ones(system.size), random, solve(system.M @ np.sign(random))])
    growth = np.ones(x.shape[1])
    for j in range(system.steps):
        x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
        if j == 0 or not system.is_autonomous:
            allowed = 1 + system.dt * max(system.c(j * system.dt).max(), 0.0)
        x = solve(system.F(j) @ x)
        growth = np.maximum(growth * np.abs(x).max(axis=0) / allowed, 1.0)
        if growth.max() > _BLOW_UP:
            break
    return float(growth.max())


def _check(system: System, solver: str) -> float:
    x = system.noise_quadrature.x
    for name, covariance in system.covariances.items():
        if isinstance(covariance, Kernel):
            _check_kernel(name, covariance, x)
        elif isinstance(covariance, Modes):
            for function in covariance._coefficients:
                function(_spread(x, _SAMPLED_POINTS))
    # Evaluating the data is what checks them.
    _ = system.initial_load, system.load(0), system.load(system.steps - 1), system.g
    if system.coefficients.b.is_zero and system.coefficients.c.is_zero:
        return 0.0
    transport, smallest_c, peclet = _drift_samples(system)
    # By von Neumann's analysis no wave grows if Δt |b|² ≤ 2a and Δt c ≥ −2. That is sufficient,
    # but a bounded domain often allows more, so a longer step is tried out before it is refused.
    needed = math.ceil(system.problem.end_time * max(transport, -smallest_c) / 2)
    if system.steps < needed and system.size and _excess_growth(system, solver) > _BLOW_UP:
        cause = "advection" if transport > -smallest_c else "reaction"
        raise InputError(
            f"with steps={system.steps} the scheme is unstable: {cause} is explicit, and it blows "
            f"up where the true solution does not. Use at least {needed} steps on every level."
        )
    return peclet


def check_model(system: System, solver: str, comm: Communicator) -> float:
    """Raise ``InputError`` if the model is wrong on this level. Returns the mesh Péclet number."""
    return comm.on_root(lambda: _check(system, solver))


def warn_of_peclet(peclet: float, comm: Communicator) -> None:
    """Warn if the level that the answer rests on does not resolve the advection."""
    if peclet > 1 + 1e-9:
        comm.warn(
            f"the mesh Péclet number |b| h / 2a reaches {peclet:.3g} on the finest level. Above 1 "
            f"the solution can oscillate and is unreliable: use a mesh {peclet:.2g} times finer."
        )
