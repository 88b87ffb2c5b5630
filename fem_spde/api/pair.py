"""The joint law of two levels, which ``solve_pair`` returns. Its methods need no other rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..assembly.space import Space
from ..sampling.coupling import Coupling
from ..sampling.joint import JointLaw
from .fields import GaussianField, dense_product, draw_samples


@dataclass(frozen=True, eq=False, repr=False)
class GaussianPair:
    """The joint law of X(T) on two levels, as ``solve_pair`` returns it.

    Attributes:
        coarse, fine: The law on each level.
    """

    coarse: GaussianField
    fine: GaussianField
    _coupling: Coupling

    @cached_property
    def _fine_seen_by_coarse(self) -> np.ndarray:
        """Cov(X_f, ξ_c)."""
        return self.fine.factor @ (self._coupling.fine @ self._coupling.coarse.T)

    def cross_covariance(self) -> np.ndarray:
        """Cov(X_coarse, X_fine), of shape (coarse vertices, fine vertices)."""
        return dense_product(
            "a cross-covariance matrix", self.coarse.factor, self._fine_seen_by_coarse
        )

    def sample(self, n: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw coupled samples: the coarse ones and the fine ones, each of shape (n, vertices).

        Args:
            n: The number of pairs.
            seed: The same seed gives the same samples. None takes a new one.
        """
        sampler = JointLaw.of(self.fine._law(), self.coarse._law(), couplings=[self._coupling])
        fine, coarse = draw_samples(sampler, [self.fine.mesh, self.coarse.mesh], n, seed)
        return coarse, fine

    def mean_square_distance(self) -> float:
        """E‖X_fine − X_coarse‖² in L², integrated exactly on the supermesh.

        Each field counts as zero outside its own mesh. Curved cells count as straight ones with the
        volume at their centre, and in an axisymmetric problem each cell has its centre's radius.
        """
        coarse, fine = self.coarse, self.fine
        M = Space(coarse.mesh).mixed_mass(Space(fine.mesh))
        overlap = coarse.mean @ M @ fine.mean + np.vdot(
            coarse.factor, M @ self._fine_seen_by_coarse
        )
        norms = 0.0
        for f in coarse, fine:
            own = Space(f.mesh).mixed_mass(Space(f.mesh))
            norms += f.mean @ own @ f.mean + np.vdot(f.factor, own @ f.factor)
        return max(float(norms - 2 * overlap), 0.0)

    def __repr__(self) -> str:
        return f"<GaussianPair of {self.coarse!r} and {self.fine!r}>"
