"""The joint law at several times by brute force, and textbook ways to condition it."""

from dataclasses import dataclass, replace

import numpy as np
from brute_force import Elements, solution_map
from problems import unstructured_pair
from scipy import linalg, stats

import fem_spde as fs

MODES = [lambda x: 1 + 0 * x[0], lambda x: 3 * x[0] * (1 - x[1]), lambda x: 4 * x[0] ** 2 - x[2]]


@dataclass(frozen=True)
class Model:
    """Polynomial data, which every rule integrates alike."""

    dim: int = 1
    flow: float = 0.0
    turning: float = 0.0
    swell: float = 0.0
    has_start: bool = True
    steps: int = 16

    @property
    def mesh(self):
        return unstructured_pair(self.dim)[1]

    def b(self, x, t):
        return [(self.flow + self.turning * t) * (1 + x[0] * k) for k in range(self.dim)]

    def g(self, t):
        return 1 + self.swell * t

    @property
    def data(self):
        return {
            "a": lambda x: 0.3 + 0.1 * x[0],
            "b": self.b,
            "c": lambda x, t: -0.2,
            "d": lambda x, t: 2 + x[0],
            "g": self.g,
            "x0": lambda x: x[0],
            "modes": MODES,
            "initial_modes": [lambda x: x[0] - 0.3, lambda x: x[0] ** 2] * self.has_start,
        }

    @property
    def problem(self):
        data = self.data
        problem = fs.SPDE(
            diffusion=data["a"],
            reaction=-0.2,
            source=lambda x: 2 + x[0],
            initial=data["x0"],
            noise=fs.Modes(MODES),
            noise_scale=self.g if self.swell else 1.0,
            initial_covariance=fs.Modes(data["initial_modes"]) if self.has_start else None,
            stabilise=False,
        )
        if self.flow or self.turning:
            return replace(problem, advection=self.b if self.turning else lambda x: self.b(x, 0))
        return problem

    def stepped(self, times):
        """The means, and the derivatives of each time's values by all normal numbers."""
        maps = []
        for t in times:
            steps = round(t * self.steps)
            maps.append(solution_map(self.mesh, steps, steps, **self.data, T=t))
        width = maps[-1][1].shape[1]
        padded = [np.pad(Z, ((0, 0), (0, width - Z.shape[1]))) for _, Z in maps]
        return Joint(np.array([mean for mean, _ in maps]), np.array(padded))


@dataclass(frozen=True)
class Joint:
    """X = mean + factor ξ, with an axis for the times."""

    mean: np.ndarray
    factor: np.ndarray

    def covariance(self, i, j):
        return self.factor[i] @ self.factor[j].T

    def _seen(self, H, places):
        rows = np.einsum("mv,mvk->mk", H, self.factor[places])
        return rows, np.einsum("mv,mv->m", H, self.mean[places])

    def given(self, H, places, values, deviations):
        rows, mean = self._seen(H, places)
        G = np.hstack([rows, np.diag(deviations)])
        factor = np.pad(self.factor, ((0, 0), (0, 0), (0, len(G))))
        shift = factor @ np.linalg.lstsq(G, values - mean, rcond=None)[0]
        return Joint(self.mean + shift, factor @ linalg.null_space(G))

    def log_likelihood(self, H, places, values, deviations):
        rows, mean = self._seen(H, places)
        return stats.multivariate_normal(mean, rows @ rows.T + np.diag(deviations**2)).logpdf(
            values
        )

    def sample(self, n, seed):
        normals = np.random.default_rng(seed).standard_normal((self.factor.shape[2], n))
        return self.mean + np.moveaxis(self.factor @ normals, 2, 0)


def sensors(mesh, count, seed):
    """Random points, and the matrix that interpolates there."""
    random, H = np.random.default_rng(seed), np.zeros((count, len(mesh.points)))
    # Each lies in a cell at another free vertex, while those last.
    free = np.resize(random.permutation(Elements(mesh, 1).free), count)
    cells = np.array([random.choice(mesh.cells[(mesh.cells == v).any(axis=1)]) for v in free])
    np.put_along_axis(H, cells, random.dirichlet(3 * np.ones(mesh.dim + 1), count), axis=1)
    return H @ mesh.points, H


def rauch_tung_striebel(S, load, Q, x0, P0, H, R, readings):
    """The smoothed means and covariances after each step, and the log-likelihood."""
    x, P, total, steps = x0, P0, 0.0, []
    for z in readings:
        ahead, spread = S @ x + load, S @ P @ S.T + Q
        total += stats.multivariate_normal(H @ ahead, H @ spread @ H.T + R).logpdf(z)
        K = np.linalg.solve(H @ spread @ H.T + R, H @ spread).T
        x, P = ahead + K @ (z - H @ ahead), spread - K @ H @ spread
        steps.append((ahead, spread, x, P))
    smoothed = [(x, P)]
    for (*_, x, P), (ahead, spread, *_) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        C, (later, later_P) = np.linalg.solve(spread, S @ P).T, smoothed[0]
        smoothed.insert(0, (x + C @ (later - ahead), P + C @ (later_P - spread) @ C.T))
    return smoothed, total
