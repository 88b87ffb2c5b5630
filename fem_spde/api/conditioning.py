"""The linear algebra and the checks by which fields and histories are conditioned on readings."""

import numpy as np
from scipy import linalg

from ..assembly.forms import forms_of
from ..errors import InputError, warn
from ..geometry.mesh import Mesh
from ..linalg.principal import canonical_columns, spectrum
from ..linalg.products import product
from ..linalg.row_file import RowFile, row_blocks
from ..resources import require_memory
from ..sampling.posterior import Posterior
from ..sampling.truncation import LastColumns


def checked(posterior: Posterior) -> Posterior:
    """Return a posterior, but refuse impossible readings and warn of very unlikely ones."""
    if cause := posterior.contradiction():
        raise InputError(cause)
    if message := posterior.surprise():
        warn(message)
    return posterior


def _gram(mesh: Mesh, *parts: np.ndarray | RowFile) -> np.ndarray:
    """The Gram matrix in L² of the columns of all ``parts``, which are read in blocks of rows."""
    M, width = forms_of(mesh).mass, sum(part.shape[1] for part in parts)
    gram = np.zeros((width, width))
    for rows in row_blocks((M.shape[0], width)):
        near = np.union1d(M[rows].indices, np.arange(rows.start, rows.stop))
        columns = np.hstack([part[near] for part in parts])
        first = np.searchsorted(near, rows.start)
        gram += columns[first : first + rows.stop - rows.start].T @ product(
            M[rows][:, near], columns
        )
    return gram


def stand_in_for_lost(mesh: Mesh, factor: np.ndarray | RowFile, error: float) -> np.ndarray:
    """Columns that stand for the lost part of a field that has kept no sketch of it.

    They are the factor's last columns, scaled to the lost share ``error`` of the variance.
    """
    if not error:
        return np.empty((len(mesh.points), 0))
    variances = np.diag(_gram(mesh, factor))
    start, scale = LastColumns.standing_for(error * variances.sum(), variances)
    return scale * (factor @ np.eye(len(variances))[:, start:])


def principal_factor(
    mesh: Mesh,
    basis: np.ndarray | RowFile,
    covariance: np.ndarray,
    lost: np.ndarray | RowFile | None = None,
) -> tuple[np.ndarray, float]:
    """The principal factor in L² of basis y + lost η, with η standard normal.

    y has the given ``covariance``, and is independent of η. Returns the factor, of shape (vertices,
    rank), and the share of its variance that comes from ``lost``.
    """
    parts = [basis] if lost is None else [basis, lost]
    variances, U = spectrum(covariance, must_be_definite=False)
    root = U.reshape(len(covariance), len(variances)) * np.sqrt(variances)
    root = linalg.block_diag(root, np.eye(0 if lost is None else lost.shape[1]))
    what = f"a factor of {len(mesh.points)} × {root.shape[1]} entries"
    require_memory(what, "Use mc or mlmc", 0.0, 16.0 * len(mesh.points) * root.shape[1])
    gram = root.T @ _gram(mesh, *parts) @ root
    share = np.diag(gram)[len(variances) :].sum() / (np.trace(gram) or 1.0)
    variances, U = spectrum(gram, must_be_definite=False)
    combinations = root @ U.reshape(len(gram), len(variances))
    factor = np.empty((len(mesh.points), len(variances)))
    for rows in row_blocks((len(factor), len(root))):
        np.matmul(np.hstack([part[rows] for part in parts]), combinations, out=factor[rows])
    return canonical_columns(variances, factor), float(share)
