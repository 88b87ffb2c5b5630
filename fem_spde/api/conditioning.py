"""What fields and histories share when they are given observations."""

from typing import Any

import numpy as np
from scipy import linalg

from ..assembly.forms import forms_of
from ..errors import InputError, warn
from ..geometry.mesh import Mesh
from ..linalg.principal import canonical_columns, spectrum
from ..linalg.products import product
from ..linalg.row_file import row_blocks
from ..resources import require_memory
from ..sampling.posterior import Posterior
from ..sampling.truncation import LastColumns


def checked(posterior: Posterior) -> Posterior:
    """Refuse impossible readings, and warn of very unlikely ones."""
    if cause := posterior.contradiction():
        raise InputError(cause)
    if message := posterior.surprise():
        warn(message)
    return posterior


def _gram(mesh: Mesh, *parts: Any) -> np.ndarray:
    """That of some matrices' columns in L². They are read a block of rows at a time."""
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


def stand_in_for_lost(mesh: Mesh, factor: Any, error: float) -> np.ndarray:
    """For a field that has not kept a sketch: its last columns, scaled to the lost variance."""
    if not error:
        return np.empty((len(mesh.points), 0))
    variances = np.diag(_gram(mesh, factor))
    start, scale = LastColumns.standing_for(error * variances.sum(), variances)
    return scale * (factor @ np.eye(len(variances))[:, start:])


def principal_factor(
    mesh: Mesh, basis: Any, covariance: np.ndarray, lost: Any = None
) -> tuple[np.ndarray, float]:
    """The factor of ``basis @ y``, plus any independent ``lost`` columns, and those ones' share."""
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
