"""Radau collocation of stiff systems that change in time, against scipy's integrator."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_spde.linalg.collocation import backwards, forwards

EDGES, SIZE = np.array([0.0, 0.4, 1.0]), 3
COUPLING = np.array([[-2.0, 1.0, 0.0], [1.5, -3.0, 1.0], [0.0, 0.5, -1.0]])
NOISE = np.array([[1.0, 0.2, 0.0], [0.2, 0.5, 0.1], [0.0, 0.1, 0.3]])


def generator(stiffness):
    """The first unknown decays at a rate that changes fourfold, with a kink at the middle edge."""

    def G(times):
        matrices = np.tile(COUPLING, (len(times), 1, 1))
        matrices[:, 0, 0] -= stiffness * (1 + 5 * np.abs(times - EDGES[1]))
        return matrices

    return G


def load(times):
    return np.column_stack([50 * np.cos(3 * times), times, 0 * times])


def integrated(slope, start):
    for span in pairwise(EDGES):
        start = solve_ivp(slope, span, start, "LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    return start


@pytest.mark.parametrize("stiffness", [1.0, 1e4])
def test_a_solution_meets_the_tolerance(stiffness):
    G, start = generator(stiffness), np.array([1.0, -1.0, 2.0])
    exact = integrated(lambda t, y: G(np.array([t]))[0] @ y + load(np.array([t]))[0], start)
    found = forwards(G, load, start, EDGES, 4 * stiffness, tol=1e-7)
    assert found == pytest.approx(exact, abs=1e-7 * np.abs(exact).max())


@pytest.mark.parametrize("stiffness", [1.0, 1e4])
def test_a_covariance_and_its_propagator_meet_the_tolerance(stiffness):
    G = generator(stiffness)

    def lyapunov(t, C):
        drift = G(np.array([t]))[0] @ C.reshape(SIZE, SIZE)
        return (drift + drift.T + NOISE).ravel()

    def flow(t, Y):
        return (G(np.array([t]))[0] @ Y.reshape(SIZE, SIZE)).ravel()

    def integrand(times, weights, transposes):
        return np.einsum("q,qki,kl,qlj->ij", weights, transposes[0], NOISE, transposes[0])

    (covariance, propagator), _ = backwards([G], integrand, EDGES, 4 * stiffness, tol=1e-7)
    exact = integrated(lyapunov, np.zeros(SIZE**2))
    assert covariance.ravel() == pytest.approx(exact, abs=1e-7 * exact.max())
    assert propagator.ravel() == pytest.approx(integrated(flow, np.eye(SIZE).ravel()), abs=1e-7)
