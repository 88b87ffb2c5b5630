"""The scheme written out with dense numpy. It takes only points and cells from the library.

X(T) is a linear function of finitely many independent normal numbers. That map is built column
by column, with no covariance recursion, and all moments are products of such maps.
"""

import math
from collections import Counter
from itertools import combinations, product

import numpy as np


def simplex_rule(dim, order=5):
    """Gauss points on a cube, collapsed onto the simplex: barycentric points and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    rows, sizes = [], []
    for choice in product(range(order), repeat=dim):
        left, row, size = 1.0, [], math.factorial(dim)
        for i in choice:
            size *= left * weights[i] / 2
            row.append(left * (nodes[i] + 1) / 2)
            left -= row[-1]
        rows.append([left, *row])
        sizes.append(size)
    return np.array(rows), np.array(sizes)


class Elements:
    """P1 basis values and gradients at the quadrature points of all cells."""

    def __init__(self, mesh, order=5):
        self.cells, self.size, dim = mesh.cells, len(mesh.points), mesh.points.shape[1]
        self.phi, weights = simplex_rule(dim, order)
        corners = mesh.points[mesh.cells]
        vandermonde = np.concatenate([np.ones((len(corners), dim + 1, 1)), corners], axis=2)
        self.gradients = np.linalg.inv(vandermonde)[:, 1:]
        self.dx = np.outer(np.abs(np.linalg.det(vandermonde)) / math.factorial(dim), weights)
        self.x = np.zeros((3, self.dx.size))
        self.x[:dim] = (self.phi @ corners).reshape(-1, dim).T
        facets = Counter(f for cell in mesh.cells for f in combinations(sorted(cell), dim))
        fixed = {vertex for facet, count in facets.items() if count == 1 for vertex in facet}
        self.free = np.array(sorted(set(range(self.size)) - fixed))

    def weighted(self, values):
        return self.dx * np.broadcast_to(values, self.dx.size).reshape(self.dx.shape)

    def matrix(self, local):
        matrix = np.zeros((self.size, self.size))
        np.add.at(matrix, (self.cells[:, :, None], self.cells[:, None, :]), local)
        return matrix

    def mass(self, c=1.0):
        return self.matrix(np.einsum("cq,qi,qk->cik", self.weighted(c), self.phi, self.phi))

    def stiffness(self, a):
        G = self.gradients
        return self.matrix(np.einsum("c,cdi,cdk->cik", self.weighted(a).sum(axis=1), G, G))

    def advection(self, b):
        return sum(
            self.matrix(
                np.einsum("ci,ck->cik", self.weighted(part) @ self.phi, self.gradients[:, d])
            )
            for d, part in enumerate(b)
        )

    def load(self, values):
        return np.bincount(
            self.cells.ravel(), (self.weighted(values) @ self.phi).ravel(), self.size
        )


def solution_map(mesh, steps, fine_steps, *, a, b, c, d, g, x0, modes, initial_modes, T):
    """The mean of X(T), and its derivatives by the initial and the Brownian normal numbers."""
    fe = Elements(mesh)
    x, free = fe.x, np.ix_(fe.free, fe.free)
    dt, K = T / (steps or 1), fine_steps // (steps or 1)
    M, A = fe.mass()[free], fe.stiffness(a(x))[free]
    noise = np.array([fe.load(f(x))[fe.free] for f in modes]).T
    start = np.array([fe.load(f(x))[fe.free] for f in [x0, *initial_modes]]).T
    state = np.hstack([np.linalg.solve(M, start), np.zeros((len(M), fine_steps * len(modes)))])
    for m in range(steps):
        t = m * dt
        rhs = (M + dt * (fe.advection(b(x, t)) + fe.mass(c(x, t)))[free]) @ state
        rhs[:, 0] += dt * fe.load(d(x, t))[fe.free]
        for j in range(m * K, (m + 1) * K):
            first = start.shape[1] + j * len(modes)
            rhs[:, first : first + len(modes)] += g(t) * math.sqrt(T / fine_steps) * noise
        state = np.linalg.solve(M + dt * A, rhs)
    full = np.zeros((fe.size, state.shape[1]))
    full[fe.free] = state
    return full[:, 0], full[:, 1:]


def trace_norm_error(field, exact):
    """The relative error of a field's covariance in the L² trace norm."""
    L = np.linalg.cholesky(Elements(exact.mesh, order=3).mass())
    Z, Y = L.T @ exact.factor, L.T @ field.factor
    return np.abs(np.linalg.eigvalsh(Z @ Z.T - Y @ Y.T)).sum() / np.sum(Z**2)
