"""The stationary law of a heat sink with four materials, against a plain scipy script.

The script assembles with numpy, factorises three times with SuperLU, and solves the Lyapunov
equation on a rational Krylov space. It is given shifts that suit this part, and the fewest vectors
that reach our accuracy. It checks nothing. Both sides start from the mesh's arrays.
"""

import math

import numpy as np
import scipy.sparse as sp
from common import HEAT_SINK_GEO, best_of
from scipy import linalg
from scipy.sparse.linalg import splu

import fem_spde as fs

TOL, FILM, AIR = 1e-8, 50.0, 25.0
CAPACITY = {"aluminium": 2.4e6, "paste": 2e6, "cpu": 1.6e6, "gpu": 1.6e6}
CONDUCTIVITY = {"aluminium": 200.0, "paste": 3.0, "cpu": 130.0, "gpu": 130.0}
POWER = {"aluminium": 0.0, "paste": 0.0, "cpu": 1.5e8, "gpu": 8e7}
MODE = {"aluminium": 0.0, "paste": 0.0, "cpu": 1e7, "gpu": 0.0}
SHIFTS = 0.0, 3.0, 300.0  # in 1/s

READ = fs.Mesh.read(HEAT_SINK_GEO, h=0.001)


def ours(tol=TOL):
    mesh = fs.Mesh._unchecked(READ.points, READ.cells, READ.groups)  # nothing is known of it yet
    problem = fs.SPDE(
        capacity=CAPACITY, diffusion=CONDUCTIVITY, source=POWER, noise=fs.Modes([MODE]),
        boundary=[fs.Robin(FILM, AIR)], end_time=math.inf,
    )  # fmt: skip
    field = fs.solve(problem, mesh, tol=tol, progress=False)
    return field.mean, field.factor


def assembled(simplices, blocks):
    corners = simplices.shape[1]
    rows, columns = simplices.repeat(corners, axis=1), np.tile(simplices, corners)
    return sp.csc_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (len(READ.points),) * 2)


def plain(sweeps):
    points, cells = READ.points, np.vstack([group.simplices for group in READ.groups])

    def by_cell(values):
        return np.concatenate([np.full(len(g.simplices), values[g.name]) for g in READ.groups])

    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes, slopes = np.abs(np.linalg.det(edges)) / 6, np.linalg.inv(edges)
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    weights = (by_cell(CONDUCTIVITY) * volumes)[:, None, None]
    K = assembled(cells, weights * slopes.transpose(0, 2, 1) @ slopes)
    M = assembled(cells, np.outer(by_cell(CAPACITY) * volumes, (1 + np.eye(4)) / 20))
    source, mode = (
        np.bincount(cells.ravel(), np.repeat(by_cell(f) * volumes / 4, 4)) for f in (POWER, MODE)
    )
    facets = np.sort(cells, axis=1)[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3)
    keys = facets @ len(points) ** np.arange(3)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    wall = facets[first[counts == 1]]
    areas = linalg.norm(np.cross(*(points[wall[:, 1:].T] - points[wall[:, 0]])), axis=1) / 2
    cooling = assembled(wall, np.outer(FILM * areas, (1 + np.eye(3)) / 12))
    K += cooling

    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    solvers = [splu(K + shift * M, diag_pivot_thresh=0.0, **options).solve for shift in SHIFTS]
    V, load = np.empty((len(points), 0)), mode
    for solve in sweeps * solvers:
        v = solve(load)
        for _ in range(2):
            v -= V @ (V.T @ (M @ v))
        V = np.column_stack([V, v / np.sqrt(v @ (M @ v))])
        load = M @ V[:, -1]
    rates, W = linalg.eigh(V.T @ (K @ V))
    seen = W.T @ (V.T @ mode)
    variances, U = linalg.eigh(np.outer(seen, seen) / np.add.outer(rates, rates))
    mean = solvers[0](source + cooling @ np.full(len(points), AIR))
    return mean, V @ (W @ U * np.sqrt(variances.clip(min=0)))


def error(Z, exact):
    """In the L² trace norm."""
    M = assembled(READ.cells, np.outer(READ.volumes, (1 + np.eye(4)) / 20))
    Q, R = np.linalg.qr(np.hstack([Z, exact]))
    root, signs = linalg.cholesky(Q.T @ (M @ Q)) @ R, np.repeat([1, -1], [len(Z.T), len(exact.T)])
    return np.abs(np.linalg.eigvalsh(root * signs @ root.T)).sum() / np.sum(exact * (M @ exact))


mean, exact = plain(30)
sweeps = next(count for count in range(1, 30) if error(plain(count)[1], exact) <= TOL)
found = ours()
print(f"{READ}: the script takes {len(SHIFTS) * sweeps} vectors")
print(f"our errors: mean {np.abs(found[0] / mean - 1).max():.1e}, law {error(found[1], exact):.1e}")
theirs, own = best_of(5, lambda: plain(sweeps), ours)
print(f"the script {theirs:.2f} s, ours {own:.2f} s: {own / theirs:.2f} × its time")
