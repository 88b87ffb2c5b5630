"""The law of some rods under inputs with a memory, from one Lyapunov equation with extra states.

It shares no code with the library. A rod on (0, 1) has constant coefficients. Its right end is held
at zero, and its left end has a Robin or a Dirichlet condition. The state is every rod's nodal
values, followed by the inputs. A Dirichlet value enters through its own increments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import integrate, linalg


def nothing(x):
    return 0 * x


def _under_constant(G, N, sigma, time):
    """The covariance and the propagator, from Van Loan's exponential for a short step."""
    doublings, n = math.ceil(math.log2(1 + time * np.linalg.norm(G, 1))), len(G)
    block = linalg.expm(np.block([[-G, N @ N.T], [0 * G, G.T]]) * time / 2**doublings)
    carry = block[n:, n:].T
    gained = carry @ block[:n, n:]
    for _ in range(doublings):
        gained, carry = gained + carry @ gained @ carry.T, carry @ carry
    return carry @ sigma @ carry.T + gained, carry


@dataclass
class Mode:
    """An Ornstein–Uhlenbeck process of variance one, and the factors with which it enters."""

    tau: float
    source: Callable = nothing
    wall: float = 0.0
    initial: Callable = nothing
    scale: Callable = lambda t: 1.0  # on the source


@dataclass
class Rods:
    """``film`` is the Robin coefficient as a function of time, or None for a Dirichlet value."""

    meshes: list
    modes: list
    film: Callable | None
    a: float = 0.3
    b: Callable = lambda t: 0.0
    c: float = 0.0
    m: float = 1.0
    white: Callable = nothing
    white_flux: float = 0.0
    kinks: tuple = ()

    def _assembled(self, x):
        """The mass, stiffness and advection matrices, and the map from a function to its loads."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        h = np.diff(x)[:, None]
        points, w = (x[:-1, None] + h * (1 + nodes) / 2).ravel(), (h * weights / 2).ravel()
        hats = np.array([np.interp(points, x, row) for row in np.eye(len(x))])
        slopes = (np.diff(np.eye(len(x))) / h.T).repeat(8, axis=1)
        return (
            hats * w @ hats.T,
            slopes * w @ slopes.T,
            hats * w @ slopes.T,
            lambda f: hats @ (w * f(points)),
        )

    def __post_init__(self):
        self.parts = [self._assembled(x) for x in self.meshes]
        self.starts = np.cumsum([0, *map(len, self.meshes)])
        self.size = self.starts[-1] + len(self.modes)
        self.inputs = slice(self.starts[-1], None)

    def factors(self, t):
        """All that changes in time: the flow, the Robin coefficient and the sources' scales."""
        film = 0.0 if self.film is None else self.film(t)
        return self.b(t), film, *(mode.scale(t) for mode in self.modes)

    def system(self, b, film, *scales):
        """G and N of ds = G s dt + N dw, and S of s(0) = S u(0). Only G depends on the factors."""
        count, rates = len(self.modes), np.array([1 / mode.tau for mode in self.modes])
        G, N, S = (
            np.zeros((self.size, self.size)),
            *(np.zeros((self.size, count + 2)) for _ in "NS"),
        )
        G[self.inputs, self.inputs], S[self.inputs, :count] = -np.diag(rates), np.eye(count)
        N[self.inputs, :count] = np.diag(np.sqrt(2 * rates))
        wall = np.array([mode.wall for mode in self.modes])
        for first, (mass, stiffness, advection, load) in zip(self.starts, self.parts, strict=False):
            rows, n = slice(first, first + len(mass)), len(mass)
            M, right = self.m * mass, np.zeros((n, self.size))
            right[:, rows] = -self.a * stiffness + b * advection + self.c * mass
            noise, start = np.zeros((2, n, count + 2))
            for k, mode in enumerate(self.modes):
                right[:, self.starts[-1] + k] = scales[k] * load(mode.source)
                start[:, k] = self.m * load(mode.initial)
            noise[:, -2], noise[0, -1] = load(self.white), self.white_flux
            # A fixed node gets an equation of its own, under which it keeps to its value.
            M[-1], right[-1], noise[-1], start[-1] = np.eye(n)[-1], 0, 0, 0
            right[-1, first + n - 1] = -1
            if self.film is None:
                M[0], right[0], noise[0], start[0] = np.eye(n)[0], 0, wall @ N[self.inputs], 0
                right[0, self.inputs], right[0, first], start[0, :count] = (
                    wall * (1 - rates),
                    -1,
                    wall,
                )
            else:
                right[0, first] -= film
                right[0, self.inputs] += film * wall
            G[rows], N[rows], S[rows] = (np.linalg.solve(M, x) for x in (right, noise, start))
        return G, N, S

    def settled(self):
        """The stationary covariance under the data at the start. No τ may be infinite."""
        G, N, _ = self.system(*self.factors(0.0))
        return linalg.solve_continuous_lyapunov(G, -N @ N.T)

    def moved(self, sigma, start, stop):
        """The covariance and the propagator from one time to another."""
        units = np.eye(len(self.factors(start)))
        base, N, _ = self.system(*0 * units[0])
        parts = np.stack([self.system(*unit)[0] - base for unit in units], axis=-1)

        def slope(t, y):
            G, (sigma, carry) = base + parts @ self.factors(t), y.reshape(2, *base.shape)
            return np.ravel([G @ sigma + sigma @ G.T + N @ N.T, G @ carry])

        if len({self.factors(t) for t in np.linspace(start, stop, 101)}) == 1:
            return _under_constant(base + parts @ self.factors(start), N, sigma, stop - start)
        y = np.ravel([sigma, np.eye(self.size)])
        times = [start, *(t for t in self.kinks if start < t < stop), stop]
        for span in pairwise(times):
            y = integrate.solve_ivp(slope, span, y, "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
        return y.reshape(2, self.size, self.size)

    def at(self, time, is_settled=False):
        """The covariance of the whole state at a time."""
        if time == math.inf:
            return self.settled()
        S = self.system(*self.factors(0.0))[2]
        sigma = self.settled() if is_settled else S @ S.T
        return self.moved(sigma, 0.0, time)[0] if time else sigma

    def block(self, sigma, i, k):
        """The part of a covariance that has the nodes of the rods i and k."""
        return sigma[slice(*self.starts[i : i + 2]), slice(*self.starts[k : k + 2])]
