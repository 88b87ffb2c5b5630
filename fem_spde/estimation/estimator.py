"""The terms of an estimator, built one level after the other. Each law is computed once."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from weakref import WeakKeyDictionary

import numpy as np

from ..assembly.system import System
from ..errors import InputError
from ..geometry.levels import Hierarchy, Level
from ..geometry.pairs import check_pair
from ..model.spde import SPDE
from ..moments.law import Law, Options
from ..moments.methods import solve_level
from ..moments.prepare import checked_system
from ..parallel.communicator import Communicator
from ..parallel.progress import bar, log
from ..sampling.batches import Sampler
from ..sampling.coupling import Coupling, solve_above
from ..sampling.gaussian import GaussianSampler
from ..sampling.paths import PathSampler, PathScheme
from ..sampling.sobol import SCRAMBLINGS
from .functionals import BaseFunctional, Evaluator
from .hidden_bias import HiddenBias, Sensitivity, find_doubts
from .statistics import Statistics
from .term import Term
from .truncation import truncation_bias

# A longer factor makes samples only a little dearer, while every lost column adds to the bias.
_TRIM = 0.05
SAMPLERS = ("covariance", "path", "qmc")


@dataclass(frozen=True, eq=False)
class Job:
    """What is to be estimated, and by what means."""

    problem: SPDE
    levels: Hierarchy | Sequence[Level]
    functionals: Sequence[BaseFunctional]
    options: Options
    sampler: str
    coupling: str


@dataclass(frozen=True, eq=False)
class Rung:
    """A level that is checked and ready for its law."""

    system: System
    peclet: float
    evaluators: list[Evaluator]


class Estimator:
    """The state of an estimator: its terms, its seed and its current tolerance."""

    def __init__(
        self, job: Job, seed: int, comm: Communicator, time_budget: float = math.inf
    ) -> None:
        self.job, self.seed, self.comm, self.tol = job, seed, comm, job.options.tol
        self.terms: list[Term] = []
        #: Called after each piece of work that is worth keeping.
        self.save: Callable[[], None] = lambda: None
        self._rungs: list[Rung] = []
        self._doubts: WeakKeyDictionary[Term, list[HiddenBias]] = WeakKeyDictionary()
        self._start, self._time_budget = time.perf_counter(), time_budget

    def clock(self) -> float:
        """The seconds since the start, as rank 0 sees them."""
        return self.comm.gather(time.perf_counter() - self._start)[0]

    def seconds_left(self) -> float:
        """What remains of the time budget."""
        return self._time_budget - self.clock()

    def rung(self, index: int) -> Rung:
        """Mesh, assemble and check the levels up to ``index``."""
        job, comm = self.job, self.comm
        while (i := len(self._rungs)) <= index:
            level = (
                job.levels._level(i, comm) if isinstance(job.levels, Hierarchy) else job.levels[i]
            )
            if i:
                coarser = self._rungs[-1].system.level
                nested = job.coupling == "pathwise"
                comm.on_root(partial(check_pair, coarser, level, nested))
                if not isinstance(job.levels, Hierarchy):
                    _require_finer(coarser, level)
                    level = level._above(coarser)
            system, peclet = checked_system(job.problem, level, job.options.solver, comm)
            evaluators = [functional._on(level.mesh) for functional in job.functionals]
            self._rungs.append(Rung(system, peclet, evaluators))
        return self._rungs[index]

    def use_standard_rule(self, index: int) -> None:
        """Let a level take rough data at the standard points, as a stored law of it has done."""
        rung = self.rung(index)
        if rung.system.rough:
            system = System(self.job.problem, rung.system.level, effort=0.0)
            self._rungs[index] = replace(rung, system=system)

    def paths(self, tol: float | None) -> PathScheme:
        """The path scheme of the next level."""
        coarser = self.terms[-1].law if self.terms else None
        assert not isinstance(coarser, Law)
        system = self.rung(len(self.terms)).system
        return PathScheme(system, replace(self.job.options, tol=tol), self.comm, coarser)

    def _law(self) -> tuple[Law, Coupling | None]:
        """The law of the next level, and its coupling to the last one."""
        job, system = self.job, self.rung(len(self.terms)).system
        options = replace(job.options, tol=self.tol, trim=_TRIM)
        if not self.terms:
            return solve_level(system, options, self.comm)[0], None
        last = self.terms[-1]
        coarse = last.law
        assert isinstance(coarse, Law)
        needs_scheme = job.coupling == "pathwise" and job.options.method != "recursion"
        if needs_scheme and system.is_autonomous and last.rank and coarse.reduced is None:
            # A checkpoint keeps the law, but not the much larger scheme that it came from.
            again = solve_level(coarse.system, replace(options, tol=last.tol), self.comm)[0]
            coarse = coarse.with_scheme_of(again)
        return solve_above(coarse, system, options, job.coupling, self.comm)

    def append(self, law: Law | PathScheme, coupling: Coupling | None, tol: float | None) -> Term:
        """Make a law the next term, with no samples yet."""
        index, count = len(self.terms), len(self.job.functionals)
        laws = [law] + [term.law for term in self.terms[-1:]]
        if isinstance(law, PathScheme):
            sampler: Sampler = PathSampler(*laws)  # type: ignore[arg-type]
        else:
            sampler = GaussianSampler(laws, (coupling or law).variances, coupling)  # type: ignore[arg-type]
        evaluators = [self.rung(index - below).evaluators for below in range(len(laws))]
        statistics = Statistics.empty(count, SCRAMBLINGS if self.job.sampler == "qmc" else 0)
        self.terms.append(
            Term(index, law, coupling, sampler, evaluators, tol, statistics, np.zeros(count))
        )
        return self.terms[-1]

    def add(self) -> Term:
        """Compute the next level."""
        start = self.clock()
        law, coupling = (self.paths(self.tol), None) if self.job.sampler == "path" else self._law()
        term = self.append(law, coupling, self.tol)
        if law.error > 0 and term.is_random:
            term.truncation_bias = truncation_bias(self.terms, self.seed, self.comm)
        term.setup_seconds = self.clock() - start
        log(
            self.comm,
            f"level {term.index}: {law.system.size} unknowns, {law.system.steps} steps, "
            f"{law.method}, rank {term.rank}, {term.setup_seconds:.1f} s",
        )
        return term

    def doubts(self, rmse: np.ndarray, index: int = -1) -> list[HiddenBias]:
        """What a level does not resolve, with effects known to a fraction of ``rmse``."""
        term = self.terms[index]
        if not (term.index and term.law.system.size):
            return []
        if term not in self._doubts:
            options = Options(solver=self.job.options.solver, tol=term.tol, trim=_TRIM)
            inquiry = Sensitivity(term, rmse, options, self.seed, self.comm)
            self._doubts[term] = find_doubts(inquiry, self.terms[term.index - 1])
        return self._doubts[term]

    @property
    def has_doubts(self) -> bool:
        """Whether ``doubts`` is known for the finest level, and so takes no time."""
        return self.terms[-1] in self._doubts

    def tighten(self, tol: float) -> None:
        """Lower the tolerance, and drop the terms that rest on a truncated law."""
        self.tol = tol
        exact = takewhile(lambda term: term.law.error == 0, self.terms)
        self.terms = list(exact)

    def fill(self) -> bool:
        """Sample each term up to its target. Returns False if the time runs out first."""
        for term in self.terms:
            missing = term.target - term.statistics.count
            with bar(missing, f"sampling level {term.index}", self.comm) as progress:
                while (before := term.statistics.count) < term.target:
                    if before and self.seconds_left() <= 0:
                        break
                    start = self.clock()
                    term.sample_round(self.seed, self.comm, self._time_budget - start)
                    term.sampling_seconds += self.clock() - start
                    progress.update(term.statistics.count - before)
                    self.save()
        return all(term.statistics.count >= term.target for term in self.terms)


def _require_finer(coarse: Level, fine: Level) -> None:
    if fine.steps == coarse.steps and len(fine.mesh.cells) <= len(coarse.mesh.cells):
        raise InputError(
            "levels must be in order from coarse to fine, each with more cells or more steps "
            f"than the one before, but {fine!r} follows {coarse!r}"
        )
