"""A field's law point by point, from which expected integrals follow without sampling."""

from itertools import permutations

import numpy as np

from ..assembly.quadrature import reference_rule
from ..assembly.regions import Region

_BLOCK = 2**21  # entries of the factor: 16 MB


def pointwise_law(
    region: Region, mean: np.ndarray, factor: np.ndarray, points: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature weights in a region, and the mean and the deviation of X at their points.

    X is ``mean + factor ξ``, and all three results are flat arrays with an entry for each point.
    The standard rule is subdivided for as long as that gives at most ``points`` points.
    """
    mesh, pieces, dim = region.mesh, region.pieces, region.pieces.dim
    barycentric, weights = reference_rule(dim)
    corners, counts = np.eye(dim + 1), np.arange(1, dim + 2)[:, None]
    # The barycentric subdivision, which keeps the rule symmetric.
    parts = [np.cumsum(order, axis=0) / counts for order in permutations(corners)]
    while dim and len(pieces) * len(weights) * len(parts) <= points:
        barycentric = np.vstack([barycentric @ part for part in parts])
        weights = np.tile(weights, len(parts)) / len(parts)
    products = np.einsum("qi,qk->ikq", barycentric, barycentric).reshape(corners.size, -1)
    simplices, variances = pieces.simplices[pieces.owner], []
    for rows in np.array_split(np.arange(len(pieces)), len(pieces) * factor.shape[1] // _BLOCK + 1):
        local, inner = factor[simplices[rows]], pieces.corners[rows]
        covariances = inner @ (local @ local.transpose(0, 2, 1)) @ inner.transpose(0, 2, 1)
        variances.append(covariances.reshape(-1, corners.size) @ products)

    def at_points(values: np.ndarray) -> np.ndarray:
        return (np.einsum("nck,nk->nc", pieces.corners, values[simplices]) @ barycentric.T).ravel()

    rings = mesh._circumference(at_points(mesh.points[:, 0])[None])
    deviations = np.sqrt(np.vstack(variances).clip(min=0)).ravel()
    return np.outer(pieces.volumes, weights).ravel() * rings, at_points(mean), deviations
