"""A field's law point by point, from which expected integrals follow without sampling."""

from itertools import permutations

import numpy as np

from ..assembly.quadrature import reference_rule
from ..geometry.mesh import Mesh

_BLOCK = 2**21  # entries of the factor: 16 MB


def pointwise_law(
    mesh: Mesh, mean: np.ndarray, factor: np.ndarray, points: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature weights, and the mean and the deviation of X at the quadrature points.

    X is ``mean + factor ξ``, and all three results are flat arrays with an entry for each point.
    The standard rule is subdivided for as long as that gives at most ``points`` points.
    """
    barycentric, weights = reference_rule(mesh.dim)
    corners = np.eye(mesh.dim + 1)
    counts = np.arange(1, mesh.dim + 2)[:, None]
    # The barycentric subdivision, which keeps the rule symmetric.
    pieces = [np.cumsum(order, axis=0) / counts for order in permutations(corners)]
    while len(mesh.cells) * len(weights) * len(pieces) <= points:
        barycentric = np.vstack([barycentric @ piece for piece in pieces])
        weights = np.tile(weights, len(pieces)) / len(pieces)
    products = np.einsum("qi,qk->ikq", barycentric, barycentric).reshape(corners.size, -1)
    variances = []
    for cells in np.array_split(mesh.cells, len(mesh.cells) * factor.shape[1] // _BLOCK + 1):
        local = factor[cells]
        variances.append((local @ local.transpose(0, 2, 1)).reshape(-1, corners.size) @ products)
    radii = (mesh.points[mesh.cells, 0] @ barycentric.T).reshape(1, -1)
    return (
        np.outer(mesh.volumes, weights).ravel() * mesh._circumference(radii),
        (mean[mesh.cells] @ barycentric.T).ravel(),
        np.sqrt(np.vstack(variances).clip(min=0)).ravel(),
    )
