"""The moment equations without steps, by scipy's integrator. They share no code with the library.

The two levels are stacked into one system, whose covariance holds their cross-covariance.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from brute_force import Elements
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag


def moments(
    meshes, *, a, b, c, d, g, x0, modes, initial_modes, T, wall=None, switches=(), is_steady=False
):
    """The mean and the covariance on all vertices, one mesh after the other.

    ``wall`` is the Dirichlet value and its derivative in time, as functions of x and t. If the
    drift ``is_steady``, b and c are taken at t = 0 only.
    """
    elements = [Elements(mesh) for mesh in meshes]
    starts = np.cumsum([0, *(fe.size for fe in elements)])
    free = np.concatenate([fe.free + start for fe, start in zip(elements, starts, strict=False)])
    points = np.vstack([np.pad(m.points, ((0, 0), (0, 3 - m.dim))) for m in meshes]).T
    is_fixed = ~np.isin(np.arange(starts[-1]), free)
    value, rate = wall or (lambda x, t: 0.0, lambda x, t: 0.0)

    def load(f):
        return np.concatenate([fe.load(f(fe.x)) for fe in elements])[free]

    M = block_diag(*(fe.mass() for fe in elements))[free]
    A = block_diag(*(fe.stiffness(a(fe.x)) for fe in elements))[free]
    inverse, n = np.linalg.inv(M[:, free]), len(free)
    noise, start = (
        inverse @ np.reshape([*map(load, fs)], (-1, n)).T for fs in (modes, initial_modes)
    )

    @lru_cache(maxsize=1)
    def drift(t):
        B = block_diag(*(fe.advection(b(fe.x, t)) + fe.mass(c(fe.x, t)) for fe in elements))[free]
        return B - A, inverse @ (B - A)[:, free]

    def slope(t, state):
        mean, sigma = value(points, t) * is_fixed, state[n:].reshape(n, n)
        mean[free] = state[:n]
        K, generator = drift(0.0 if is_steady else t)
        loads = K @ mean + load(lambda x: d(x, t)) - M @ (rate(points, t) * is_fixed)
        moved = generator @ sigma
        return np.append(inverse @ loads, moved + moved.T + g(t) ** 2 * noise @ noise.T)

    first = inverse @ (load(x0) - M @ (value(points, 0.0) * is_fixed))
    state = np.append(first, start @ start.T)
    for t0, t1 in pairwise([0, *switches, T]):
        inside = t0 + 1e-14, t1 - 1e-14
        state = solve_ivp(slope, inside, state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    mean, sigma = value(points, T) * is_fixed, np.zeros((starts[-1],) * 2)
    mean[free], sigma[np.ix_(free, free)] = state[:n], state[n:].reshape(n, n)
    return mean, sigma
