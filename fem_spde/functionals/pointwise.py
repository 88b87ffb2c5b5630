"""A field's law point by point, from which expected integrals follow without sampling."""

from itertools import permutations

import numpy as np

from ..assembly.quadrature import reference_rule
from ..assembly.regions import Region
from ..geometry.element import node_places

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
    element, places = pieces.element, node_places(dim, pieces.element.degree)
    shapes, nodes = element.shapes(barycentric), element.nodes(pieces.simplices)[pieces.owner]
    products = np.einsum("qi,qk->ikq", shapes, shapes).reshape(len(places) ** 2, -1)
    # These take the values at the owner's nodes to those at each piece's own.
    inner, variances = element.shapes(places @ pieces.corners), []
    for rows in np.array_split(np.arange(len(pieces)), len(pieces) * factor.shape[1] // _BLOCK + 1):
        local, own = factor[nodes[rows]], inner[rows]
        covariances = own @ (local @ local.transpose(0, 2, 1)) @ own.transpose(0, 2, 1)
        variances.append(covariances.reshape(-1, len(products)) @ products)

    def at_points(values: np.ndarray) -> np.ndarray:
        return (np.einsum("nck,nk->nc", inner, values[nodes]) @ shapes.T).ravel()

    rings = mesh._circumference(at_points(element.points[:, 0])[None])
    deviations = np.sqrt(np.vstack(variances).clip(min=0)).ravel()
    return pieces.weights(barycentric, weights) * rings, at_points(mean), deviations
