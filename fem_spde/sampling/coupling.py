"""Joint laws of two levels, X_c = μ_c + Z_c ξ_c and X_f = μ_f + Z_f ξ_f.

A coupling is the correlation C = Cov(ξ_c, ξ_f). Whatever C is, each level keeps its own law,
which is all that the telescoping sum needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ..discretisation import Discretisation
from ..geometry.patch import OwnPatch
from ..geometry.search.supermesh import mixed_mass
from ..linalg.principal import make_canonical, probes, spectrum
from ..moments.factorisation import solve_level
from ..moments.law import Law
from ..moments.methods import Options
from ..parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Coupling:
    """ξ_c = coarse η and ξ_f = fine η, where η runs along the pair's principal directions."""

    coarse: np.ndarray
    fine: np.ndarray
    variances: np.ndarray


def _polar(matrix: np.ndarray, cut: float = 0.0) -> np.ndarray:
    """The matrix with its singular values set to one, or to zero if below ``cut`` × the largest."""
    if matrix.size == 0:
        return matrix
    U, s, Vt = linalg.svd(matrix, full_matrices=False)
    return (U * (s >= cut * s[0])) @ Vt


def _principal(
    coarse: np.ndarray, fine: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of a pair, from those of its levels, and the loadings of both levels' ξ."""
    split, deviations = len(coarse), np.sqrt(np.concatenate([coarse, fine]))[:, None]

    def joint(C: np.ndarray) -> np.ndarray:
        # Scaled by the deviations, so that rounding in the smallest directions does no harm.
        blocks = np.block([[np.eye(len(C)), C], [C.T, np.eye(C.shape[1])]])
        return deviations * blocks * deviations.T

    variances, vectors = spectrum(joint(correlation), must_be_definite=False)
    if variances.sum() > (1 + 1e-11) * np.sum(deviations**2):
        # Two truncated laws need not fit their cross-covariance: negative eigenvalues were cut
        # off. Rotate each level's exact factor as close as it goes to its part of the joint one.
        factor = deviations * vectors * np.sqrt(variances)
        factor = np.pad(factor, ((0, 0), (0, len(factor) - len(variances))))
        variances, vectors = spectrum(joint(_polar(factor[:split]) @ _polar(factor[split:]).T))
    return variances, vectors * np.sqrt(variances) / deviations


def couple(coarse: Law, fine: Law, correlation: np.ndarray, comm: Communicator) -> Coupling:
    """Factorise the joint covariance of a pair."""
    split, levels = len(coarse.variances), (coarse.variances, fine.variances)
    variances, loadings = comm.on_root(partial(_principal, *levels, correlation))
    signature = sum(
        law.patch.product(probes(variances, len(law.mean), key), law.factor) @ part
        for key, (law, part) in enumerate([(coarse, loadings[:split]), (fine, loadings[split:])])
    )
    make_canonical(variances, np.asarray(signature), loadings)
    return Coupling(loadings[:split], loadings[split:], variances)


def _overlap(coarse: Law, fine: Law) -> np.ndarray:
    """Z_cᵀ M_cf Z_f."""
    if not isinstance(patch := fine.patch, OwnPatch):
        return coarse.factor.T @ (mixed_mass(coarse.patch.mesh, patch.mesh) @ fine.factor)
    mesh, rows = patch.own_mesh
    mass = mixed_mass(coarse.patch.mesh, mesh).tocsr()
    met = np.flatnonzero(np.diff(mass.indptr))
    seen = coarse.patch.rows_at(coarse.factor, met)
    return patch.comm.sum(seen.T @ (mass[met] @ fine.factor[rows]))


class Coupler(ABC):
    """A rule for C. If it ``shares_noise``, the fine steps must nest in the coarse ones."""

    shares_noise: bool

    @abstractmethod
    def solve_above(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, Coupling]:
        """The law of a finer level, and its coupling to a law that is already known."""


class Pathwise(Coupler):
    """One Wiener process drives both levels (Theorem 4.1)."""

    shares_noise = True

    def solve_above(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, Coupling]:
        fine, C = solve_level(level, options, comm, coarse)
        return fine, couple(coarse, fine, C, comm)


class Optimal(Coupler):
    """The C that minimises E‖X_f − X_c‖²: U Vᵀ from the SVD of Z_cᵀ M_cf Z_f."""

    shares_noise = False

    def solve_above(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, Coupling]:
        fine = solve_level(level, options, comm)[0]
        overlap = level.operators.once(comm, partial(_overlap, coarse, fine))
        C = comm.on_root(lambda: _polar(overlap, cut=1e-14) if overlap.any() else overlap)
        return fine, couple(coarse, fine, C, comm)
