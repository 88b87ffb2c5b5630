"""The sampler that computes each level's law once (Petersson 2019, Algorithms 2 and 4)."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from ..discretisation import Discretisation
from ..model.observations import Observations
from ..model.times import round_to_steps
from ..moments.costs import Costs
from ..moments.history.links import principal
from ..moments.law import Law, Link, has_rows
from ..moments.methods import CLOSED_FORM, RECURSION, Method, require_method_fits
from ..moments.solve import solve_law
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..resources import require_memory
from . import stored_laws
from .choice import require_law
from .coupling import Coupling
from .joint import JointLaw
from .posterior import Posterior
from .process import Process
from .sampler import Finer, Normals, Question, Sampler, Settings, Snapshot, Stored
from .truncation import LastColumns, Truncation

_HELD_SAMPLES = 100  # in memory at once to test an event, the truncation or the resolution
_SAMPLE_COPIES = 4  # the states, the fields at each time, those joined, and a functional's own
_SNAPSHOTS = 3  # times at which a history's resolution is judged. Each costs an assembly
_BACKGROUNDS = 32  # samples of the other times, against which one time is perturbed


def times_on(level: Discretisation, question: Question) -> np.ndarray | None:
    """The question's times as the level's step times, or None for the end alone."""
    if question.times is None:
        return None
    return round_to_steps(question.times, level.level.steps, level.operators.end_time)


class LawSampler(Sampler):
    """Draws from the level's law at the question's times, given any readings."""

    may_distribute = True

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        self._question, comm = settings.question, settings.comm
        # While a stationary law's one factorisation is in use, the checks of the level share it.
        self._solver = level.scheme.stationary_solver
        times, coarse, couplings = times_on(level, self._question), None, list[Coupling]()
        if stored is None and self._question.needs_law:
            require_law("this estimate", level, self.options, comm)
        if below is not None:
            needs_scheme = stored is None and times is None and settings.coupler.shares_noise
            coarse = (below._law_with_scheme() if needs_scheme else below._law).below(level)

        if stored is not None:
            law, couplings = stored_laws.restored(level, stored)
        elif coarse is None:
            law = solve_law(level, self.options, comm, times)
        else:
            law, couplings = settings.coupler.solve_above(coarse, level, self.options, comm, times)

        processes = [self._conditioned(law)]
        if below is not None and coarse is not None:
            known = below._joint.processes[0]
            processes.append(known if coarse.links is known.links else self._conditioned(coarse))
        self._adopt(JointLaw(processes, couplings, self._question.wanted))
        if times is not None:
            require_memory(
                f"sampling {self._joint.size} values at {len(times)} times",
                "Use fewer times or a coarser mesh",
                8.0 * self.batch * self._joint.length
                + 8.0 * _HELD_SAMPLES * self._joint.size / law.space.comm.size,
            )

        costs = Costs(level)
        exact = [m.seconds(costs) for m in (CLOSED_FORM, RECURSION) if m.name == law.method]
        low_rank = costs.low_rank(max(self.rank, 1))
        law_seconds = min([low_rank, *exact]) if times is None else 2 * low_rank
        self.level_seconds = law_seconds + costs.assembly()

    def _conditioned(self, law: Law) -> Process:
        """A law as a map of normal numbers, given the question's readings if it has any."""
        given = self._question.given
        return Process(law) if given is None else Posterior(law, given, self._question.places)

    def _adopt(self, joint: JointLaw) -> None:
        """Draw from a joint law, and report its properties as the sampler's."""
        self._joint, fine = joint, joint.processes[0]
        self._law = law = fine.law
        self.joint = joint if self._question.needs_law else None
        self.posterior = fine if isinstance(fine, Posterior) else None
        self.drawn_on = [process.law.level for process in joint.processes]
        self.mean = fine.mean[list(joint.wanted)].ravel()
        self.centres = [
            each.mean[list(joint.wanted)][:, each.law.space.held].ravel()
            for each in joint.processes
        ]
        self.rank, self.error = law.rank, law.error + self.level.inputs.error
        self.method, self.solver = law.method, law.solver
        self.batch, self.seconds = joint.batch, joint.seconds

    def _law_with_scheme(self) -> Law:
        """The law with the reduced scheme that a pathwise coupling needs.

        A checkpoint keeps the law but not the much larger scheme, which is then computed again.
        """
        may_have_one = self.level.operators.is_autonomous or not self.steps
        has_lost_it = self.rank and self.method != RECURSION.name and self._law.reduced is None
        if may_have_one and has_lost_it:
            return self._law.with_scheme_of(solve_law(self.level, self.options, self._comm))
        return self._law

    @classmethod
    def may_draw(cls, settings: Settings) -> bool:
        is_default = settings.options.method == Method() and settings.coupler.shares_noise
        return is_default and not (cls.scramblings or settings.question.needs_law)

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        times_on(level, question := settings.question)
        if question.given is not None:
            question.given._matrix(level.space.evaluation)
        require_method_fits(level, settings.options.method, settings.comm)
        if question.needs_law:
            require_law("this estimate", level, settings.options, settings.comm)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        return self._joint.draw(normals, count)

    def draw_in_parts(self, normals: Normals, count: int) -> Iterator[list[np.ndarray]]:
        xi = normals.standard_normal((self._joint.length, count))
        for part in self._joint.parts(count, copies=_SAMPLE_COPIES):
            yield [self._joint.samples(xi[:, part], level) for level in range(len(self.drawn_on))]

    @property
    def _is_one_factor(self) -> bool:
        """Whether the samples are μ + Z ξ, with no other time and no readings."""
        return self._question.times is None and self._question.given is None

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation:
        if not self._is_one_factor:
            return Truncation(JointLaw(self._joint.processes[:1], wanted=self._joint.wanted))
        law, sketch = self._law, self._law.links[0].lost
        last = LastColumns.standing_for(law.error * law.variances.sum(), law.variances)
        if grid_error := self.level.inputs.error:
            sketch = np.hstack([sketch, math.sqrt(grid_error) * law.factor])
        link = Link.of_factor(law.factor, law.variances, law.error, lost=sketch)
        return Truncation(JointLaw.of(replace(law, links=[link])), last if law.error else None)

    def stored(self) -> Stored | None:
        if self._question.reads_inputs:  # a file has no room for the inputs' modes
            return None
        header, arrays = stored_laws.stored(self._law, self._joint.couplings, self._question)
        space = self._law.space
        return Stored(
            header,
            {
                name: space.to_write(array, space.comm.is_root) if has_rows(name) else array
                for name, array in arrays.items()
            },
        )

    def law(self, comm: Communicator) -> Law:
        return self._law

    def snapshots(self) -> list[Snapshot]:
        """Up to three groups of times, each of which is judged at its last."""
        if self._is_one_factor:
            return super().snapshots()
        times, snapshots = self._law.times, []
        for group in np.array_split(np.arange(len(times)), min(len(times), _SNAPSHOTS)):
            if times[group[-1]] > 0 or self.level.operators.end_time == math.inf:
                sampler = self._prior_at(int(group[-1]))
                lift = partial(self._lifted, group.tolist(), sampler.mean_here)
                shift = self._joint.processes[0].mean[group[-1]] - sampler.mean
                snapshots.append(Snapshot(sampler, lift, shift if self.posterior else None))
        return snapshots

    def beside_readings_with(self, noise_std: np.ndarray) -> JointLaw:
        given = cast(Observations, self._question.given)._with(noise_std=noise_std)
        other = Posterior(self._law, given, self._question.places)
        return JointLaw([self._joint.processes[0], other], wanted=self._joint.wanted)

    def _prior_at(self, j: int) -> Self:
        """The sampler of the prior law at one of the times, as if that were the end."""
        law, link, other = self._law, self._law.links[j], copy(self)
        if self._question.times is not None:
            other.level = level = self.level.until(float(law.times[j]))
            other.steps, covariance = level.level.steps, Process(law).covariance(j)
            factor, variances = principal(level.space, link.basis, covariance, self._comm)
            link = Link.of_factor(link.basis @ factor, variances, link.error)
            law = Law.at_end(level, law.means[j], link, method=law.method, solver=law.solver)
        other._question = Question()
        other._adopt(JointLaw.of(law))
        return other

    @cached_property
    def _backgrounds(self) -> np.ndarray:
        """A few fixed samples, which supply the times that a perturbation does not change."""
        xi = probe_stream(21).standard_normal((self._joint.length, _BACKGROUNDS))
        return self._joint.samples(xi, 0)

    def _lifted(
        self, group: list[int], mean: np.ndarray, fields: np.ndarray, finer: Finer | None
    ) -> np.ndarray:
        """Samples in which a group of times deviates as some fields do from their ``mean``."""
        joint, onto = self._joint, finer.of_held if finer else np.asarray
        deviations = fields - onto(mean[None])
        is_in_group = np.isin(joint.wanted, group)
        others = self._backgrounds[np.arange(len(fields)) % _BACKGROUNDS]
        samples = np.where(is_in_group.repeat(len(mean)), self.mean_here, others)
        if posterior := self.posterior:
            matrix = finer.matrix_of(posterior.given) if finer else posterior.matrix
            space, nodes = (finer or self).level.space, np.unique(matrix.indices)
            read = matrix[:, nodes] @ space.rows_at(deviations.T, nodes)
            read *= np.isin(self._question.places, group)[:, None]
            samples -= joint.joined(posterior.explained(read, joint.wanted))
        parts = zip(np.hsplit(samples, len(joint.wanted)), is_in_group, strict=True)
        return np.hstack([onto(part) + has * deviations for part, has in parts])
