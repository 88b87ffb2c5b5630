"""The extremes of advection and reaction, which decide stability and whether the mesh suffices."""

import math

import numpy as np

from ..geometry.simplices import evenly_spaced
from .galerkin import GalerkinOperators

# All points are taken at a few times, and some points at many times. That takes as many values as
# the assembly of a few levels.
_FEW_TIMES, _SAMPLED_POINTS, _SAMPLED_TIMES = 5, 2000, 1024


def drift_extremes(operators: GalerkinOperators, times: np.ndarray) -> tuple[float, float, float]:
    """The largest |b|² / a m, the smallest c / m, and the largest mesh Péclet number |b| h / 2a.

    They are sought in the whole mesh, at the given times.
    """
    b, c, dim = operators.coefficients.b, operators.coefficients.c, operators.mesh.dim
    if b.is_zero and c.is_zero:
        return 0.0, 0.0, 0.0
    # h is the edge of the cube that a uniform mesh would cut into cells of this volume.
    weights = operators.forms.quadrature.weights.reshape(len(operators.forms.cells), -1)
    h = np.repeat((math.factorial(dim) * weights.sum(axis=1)) ** (1 / dim), weights.shape[1])
    m = np.broadcast_to(operators.capacity, h.shape)

    def extremes(
        b: np.ndarray, c: np.ndarray, a: np.ndarray, h: np.ndarray, m: np.ndarray
    ) -> list[float]:
        speed = np.linalg.norm(b, axis=0)
        return [(speed**2 / a / m).max(), -(c / m).min(), (speed * h / a).max() / 2]

    times = evenly_spaced(times[:1] if operators.is_autonomous else times, _SAMPLED_TIMES)
    found = []
    for t in evenly_spaced(times, _FEW_TIMES):
        a = operators.a.along(flow := b.components(operators.x, t, dim))
        found.append(extremes(flow, operators.c(t), a, h, m))
    if not operators.is_autonomous:
        few = operators.forms.at_some_points(np.vstack([operators.x, a, h, m]), _SAMPLED_POINTS)
        x, (a, h, m) = few[:3], few[3:]
        found += [extremes(b.components(x, t, dim), c(x, t), a, h, m) for t in times]
    transport, decay, peclet = operators.forms.comm.max(np.max(found, axis=0))
    return transport, -decay, peclet
