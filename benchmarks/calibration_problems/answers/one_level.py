"""The law of one level, by stepping the paper's scheme with plain sparse matrices.

``mc`` estimates a level's own expectation, so this is its answer. The domain is the unit box with
X = 0 on its walls, and the data do not depend on time.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .series import gauss


def _simplex_rule(dim):
    """Barycentric points and weights, from Gauss's rule on a cube that is collapsed."""
    points, weights = gauss([0, 1], 6 if dim == 1 else 4)
    cube, weights = (np.array(list(product(v, repeat=dim))) for v in (points, weights))
    left = np.cumprod(np.c_[np.ones(len(cube)), 1 - cube], axis=1)
    return left * np.c_[cube, np.ones(len(cube))], (weights * left[:, :-1]).prod(axis=1)


class Scheme:
    """P1 elements and drift-implicit Euler, with ``advection`` along x."""

    def __init__(self, points, cells, steps, diffusion, advection=0.0, reaction=0.0, end_time=1.0):
        dim, self.steps, self.dt = points.shape[1], steps, end_time / steps
        free = (np.minimum(points, 1 - points) > 1e-9).all(axis=1)
        self.points = points[free]
        barycentric, weights = _simplex_rule(dim)
        corners = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
        self.x = (barycentric @ points[cells]).reshape(-1, dim).T
        self.weights = np.outer(np.abs(np.linalg.det(corners)), weights).ravel()

        def at_quadrature_points(local):
            shape = (len(cells), len(weights), dim + 1)
            rows = np.repeat(np.arange(len(self.weights)), dim + 1)
            data, columns = (np.broadcast_to(v, shape).ravel() for v in (local, cells[:, None]))
            return sparse.csr_array((data, (rows, columns)))[:, free]

        self.hats = at_quadrature_points(barycentric)
        gradients = np.linalg.inv(corners)[:, 1:]
        slopes = [at_quadrature_points(gradients[:, None, axis]) for axis in range(dim)]
        self.M = self._form(self.hats, 1.0, self.hats)
        A = sum(self._form(slope, diffusion, slope) for slope in slopes)
        B = self._form(self.hats, advection, slopes[0]) + self._form(self.hats, reaction, self.hats)
        self.R, self.F = splu((self.M + self.dt * A).tocsc()), self.M + self.dt * B

    def _weighted(self, f):
        return self.weights * (f(self.x) if callable(f) else f)

    def _form(self, test, coefficient, trial):
        return test.T @ trial.multiply(self._weighted(coefficient)[:, None]).tocsr()

    def loads(self, functions):
        """One column ∫ f Φ for each function."""
        return np.transpose([self.hats.T @ self._weighted(f) for f in functions])

    def kernel_loads(self, kernel):
        """Columns L with L Lᵀ = ∬ kernel Φ Φ."""
        test = self.hats.T @ sparse.diags(self.weights)
        Q = test @ (test @ kernel(self.x[:, :, None], self.x[:, None, :])).T
        values, vectors = np.linalg.eigh(Q)
        return vectors * np.sqrt(values.clip(0))

    def vertex(self, point):
        """The index of the free vertex that is nearest to a point."""
        return np.linalg.norm(self.points - point, axis=1).argmin()

    def mean(self, source):
        """E X(T) at the free vertices, from X(0) = 0."""
        values, load = np.zeros(len(self.points)), self.dt * self.loads([source])[:, 0]
        for _ in range(self.steps):
            values = self.R.solve(self.F @ values + load)
        return values

    def _second_moments(self, Z):
        return (Z**2).sum(axis=1), (Z * (self.M @ Z)).sum()

    def from_noise(self, loads):
        """The variances of X(T) at the free vertices and E‖X(T)‖², under this noise."""
        Z, variances, norm = self.R.solve(loads), 0.0, 0.0
        for _ in range(self.steps):
            squares, trace = self._second_moments(Z)
            variances, norm = variances + self.dt * squares, norm + self.dt * trace
            Z = self.R.solve(self.F @ Z)
        return variances, norm

    def from_initial(self, loads):
        """The same under this covariance of X(0)."""
        Z = splu(self.M.tocsc()).solve(loads)
        for _ in range(self.steps):
            Z = self.R.solve(self.F @ Z)
        return self._second_moments(Z)
