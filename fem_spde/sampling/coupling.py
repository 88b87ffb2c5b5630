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
from ..linalg.principal import make_canonical, probes, spectrum
from ..moments.factorisation import solve_at_end
from ..moments.law import Law, Link
from ..moments.methods import Options
from ..moments.solve import solve_law
from ..parallel.communicator import Communicator

_TIE_BREAK = 1e-9  # of the largest overlap: a direction with less does not affect any correction
_ROUNDING = 1e-11  # the relative gain in variance that shows a joint covariance to be indefinite


@dataclass(frozen=True, eq=False)
class Coupling:
    """The joint law at one time: ξ_c = coarse η and ξ_f = fine η, for a standard normal η.

    Attributes:
        coarse, fine: The loadings, with a column for each entry of η. ``fine`` is None if ξ_f is
            the start of η.
        variances: The variance that each entry of η gives the pair, in decreasing order.
    """

    coarse: np.ndarray
    fine: np.ndarray | None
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
    """The principal components of a pair, from its levels' variances and their correlation C.

    Returns their variances, and the loadings with the rows of ξ_c above those of ξ_f.
    """
    split, deviations = len(coarse), np.sqrt(np.concatenate([coarse, fine]))[:, None]

    def joint(C: np.ndarray) -> np.ndarray:
        # Scaled by the deviations, so that rounding in the smallest directions does no harm.
        blocks = np.block([[np.eye(len(C)), C], [C.T, np.eye(C.shape[1])]])
        return deviations * blocks * deviations.T

    variances, vectors = spectrum(joint(correlation), must_be_definite=False)
    if variances.sum() > (1 + _ROUNDING) * np.sum(deviations**2):
        # Two truncated laws need not fit their cross-covariance: negative eigenvalues were cut
        # off. Rotate each level's exact factor as close as it goes to its part of the joint one.
        factor = deviations * vectors * np.sqrt(variances)
        factor = np.pad(factor, ((0, 0), (0, len(factor) - len(variances))))
        variances, vectors = spectrum(joint(_polar(factor[:split]) @ _polar(factor[split:]).T))
    return variances, vectors * np.sqrt(variances) / deviations


def _couple(coarse: Law, fine: Law, correlation: np.ndarray, comm: Communicator) -> Coupling:
    """The coupling of two laws at the end time, whose normal numbers have a given correlation.

    Its columns are made canonical, so that rounding does not change what a seed gives.
    """
    split, levels = len(coarse.variances), (coarse.variances, fine.variances)
    variances, loadings = comm.on_root(partial(_principal, *levels, correlation))
    signature = sum(
        law.space.product(probes(variances, len(law.mean), key), law.factor) @ part
        for key, (law, part) in enumerate([(coarse, loadings[:split]), (fine, loadings[split:])])
    )
    make_canonical(variances, np.asarray(signature), loadings)
    return Coupling(loadings[:split], loadings[split:], variances)


def couple_shocks(coarse: Law, fine: Law, comm: Communicator) -> list[Coupling]:
    """For each time, the C with orthonormal rows that brings the levels' new noise closest.

    The coarse shock is C times the fine one, which is lengthened if it is the shorter.
    """
    links = list(zip(coarse.links, fine.links, strict=True))
    bases = {(id(c.basis), id(f.basis)): (c.basis, f.basis) for c, f in links}
    overlaps = dict(zip(bases, fine.space.overlaps(coarse.space, bases.values()), strict=True))

    def rotation(c: Link, f: Link) -> np.ndarray:
        overlap = c.dense_shock.T @ overlaps[id(c.basis), id(f.basis)] @ f.dense_shock
        overlap = np.pad(overlap, ((0, 0), (0, max(len(overlap) - overlap.shape[1], 0))))
        # Directions that meet no other would be paired by rounding. This pairs them by number.
        return _polar(
            overlap + _TIE_BREAK * np.abs(overlap).max(initial=0.0) * np.eye(*overlap.shape)
        )

    shocks = {(id(c.shock), id(f.shock)): (c, f) for c, f in links}
    known = {key: comm.on_root(partial(rotation, *pair)) for key, pair in shocks.items()}
    return [Coupling(known[id(c.shock), id(f.shock)], None, f.variances) for c, f in links]


class Coupler(ABC):
    """A rule for C. If it ``shares_noise``, the fine steps must nest in the coarse ones."""

    shares_noise: bool

    def solve_above(
        self,
        coarse: Law,
        level: Discretisation,
        options: Options,
        comm: Communicator,
        times: np.ndarray | None = None,
    ) -> tuple[Law, list[Coupling]]:
        """The law of a finer level, and for each time its coupling to a law that is known.

        The rule holds at the end time alone. At other ``times``, each interval's new noise is
        brought as close on the two levels as it goes.
        """
        if times is None:
            fine, correlation = self._correlated(coarse, level, options, comm)
            return fine, [_couple(coarse, fine, correlation, comm)]
        fine = solve_law(level, options, comm, times)
        return fine, couple_shocks(coarse, fine, comm)

    @abstractmethod
    def _correlated(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, np.ndarray]:
        """The finer level's law at the end time, and C."""


class Pathwise(Coupler):
    """The C that results if one Wiener process drives both levels (Petersson 2019, Theorem 4.1)."""

    shares_noise = True

    def _correlated(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, np.ndarray]:
        return solve_at_end(level, options, comm, coarse)


class Optimal(Coupler):
    """The C that minimises E‖X_f − X_c‖²: U Vᵀ from the SVD of Z_cᵀ M_cf Z_f."""

    shares_noise = False

    def _correlated(
        self, coarse: Law, level: Discretisation, options: Options, comm: Communicator
    ) -> tuple[Law, np.ndarray]:
        fine = solve_law(level, options, comm)
        overlaps = partial(fine.space.overlaps, coarse.space, [(coarse.factor, fine.factor)])
        overlap = level.operators.once(comm, lambda: next(overlaps()))
        return fine, comm.on_root(lambda: _polar(overlap, cut=1e-14) if overlap.any() else overlap)
