"""The sampler that computes each level's law once (Algorithms 2 and 4)."""

from dataclasses import fields
from typing import Self

import numpy as np

from ..discretisation import Discretisation
from ..geometry.patch import OwnPatch
from ..moments.costs import Costs
from ..moments.factorisation import solve_level
from ..moments.law import Law
from ..moments.methods import CLOSED_FORM, RECURSION, Method, require_method_fits
from ..parallel.communicator import Communicator
from .coupling import Coupling
from .gaussian import JointGaussian
from .sampler import Normals, Sampler, Settings, Split, Stored, tail_of

_ARRAYS, _ABOUT = ("mean", "factor", "variances"), ("error", "method", "solver")


class LawSampler(Sampler):
    """X = μ + Z ξ, with pseudo-random ξ."""

    spreads = True

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        self.coupling: Coupling | None = None
        comm, coarse = settings.comm, None
        if below is not None:
            is_solved = stored is None and settings.coupler.shares_noise
            coarse = (below._law_with_scheme(comm) if is_solved else below._law).below(level)
        if stored is not None:
            about, arrays = stored
            law = Law(level, arrays["mean"], arrays["factor"], arrays["variances"], **about)
            if below is not None:
                self.coupling = Coupling(*(arrays[f"coupling_{f.name}"] for f in fields(Coupling)))
        elif coarse is None:
            law = solve_level(level, self.options, comm)[0]
        else:
            law, self.coupling = settings.coupler.solve_above(coarse, level, self.options, comm)
        self._law: Law = law
        laws = [law] if coarse is None else [law, coarse]
        self.patches = [each.patch for each in laws]
        self._joint = JointGaussian(laws, (self.coupling or law).variances, self.coupling)
        self.mean, self.rank, self.error = (
            law.mean,
            len(law.variances),
            law.error + level.inputs.error,
        )
        self.method, self.solver, costs = law.method, law.solver, Costs(level)
        self.batch, self.seconds = self._joint.batch, self._joint.seconds
        self.dimension = self._joint.significant
        exact = [m.seconds(costs) for m in (CLOSED_FORM, RECURSION) if m.name == law.method]
        self.level_seconds = min([costs.low_rank(max(self.rank, 1)), *exact]) + costs.assembly()

    def _law_with_scheme(self, comm: Communicator) -> Law:
        """A checkpoint keeps the law, but not the much larger scheme that it came from."""
        may_have_one = self.level.operators.is_autonomous or not self.steps
        if (
            may_have_one
            and self.method != RECURSION.name
            and self.rank
            and self._law.reduced is None
        ):
            return self._law.with_scheme_of(solve_level(self.level, self.options, comm)[0])
        return self._law

    @classmethod
    def may_draw(cls, settings: Settings) -> bool:
        is_default = settings.options.method == Method() and settings.coupler.shares_noise
        return is_default and not cls.scramblings

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        require_method_fits(level, settings.options.method, settings.comm)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        return self._joint.draw(normals, count)

    def split(self, normals: Normals, comm: Communicator) -> Split:
        law, Z = self._law, self._law.factor
        start, scale = tail_of(law.variances, law.error * law.variances.sum())
        lost = Z[:, :0] if law.lost is None else law.lost
        if of_grid := self.level.inputs.error:
            start, lost = start if law.error else Z.shape[1], np.hstack([lost, of_grid**0.5 * Z])
        return Split(Z[:, :start], scale * Z[:, start:], lost)

    def stored(self) -> Stored:
        arrays = {name: getattr(self._law, name) for name in _ARRAYS}
        if isinstance(patch := self._law.patch, OwnPatch):
            arrays["factor"] = patch.stream(self._law.factor, is_wanted=patch.comm.is_root)
        coupling = {} if self.coupling is None else vars(self.coupling)
        arrays |= {f"coupling_{name}": array for name, array in coupling.items()}
        return {name: getattr(self._law, name) for name in _ABOUT}, arrays

    def law(self, comm: Communicator) -> Law:
        return self._law
