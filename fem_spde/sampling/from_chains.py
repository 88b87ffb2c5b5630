"""The sampler for several times, for observations and for rare events.

A sample has the values of each wanted time in turn. Both levels are linear maps of one vector ξ of
standard normals. It starts with the readings' errors. The times' shocks follow interleaved, so
that no number's meaning depends on how many small directions there are.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..discretisation import Discretisation
from ..geometry.patch import OwnPatch, Patch
from ..model.times import on_steps
from ..moments.costs import FLOP, NORMAL, Costs
from ..moments.history.chain import Chain, Link, has_rows
from ..moments.history.links import principal
from ..moments.history.solve import solve_chain
from ..moments.methods import require_method_fits
from ..parallel.communicator import ALONE, Communicator
from ..resources import memory_per_rank, require_memory
from .choice import require_law
from .coupling import couple_shocks
from .from_laws import LawSampler
from .gaussian import significant_columns
from .posterior import Posterior
from .process import ByTime, Process
from .sampler import Normals, Sampler, Settings, Stored, batch_size

_BATCH_SHARE = 0.4  # of the memory, for the samples that are worked on together
_HELD_SAMPLES = 100  # those on which an event, the truncation and the resolution are tried


class ChainSampler(Sampler):
    """At the end time alone, it has the law and the coupling of a ``LawSampler``.

    Attributes:
        processes: That of this level, and of the one below.
        length: That of ξ.
    """

    processes: list[Process]
    dimension: int
    spreads = True

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        self._settings, self.wanted = settings, settings.question.wanted
        if stored is None:
            require_law("this estimate", level, self.options, settings.comm)
        coarse = None if below is None else below.processes[0]
        if coarse and (patch := coarse.chain.patch).is_spread and not level.patch.is_spread:
            coarse = self._given(coarse.chain.on(Patch(patch.mesh), patch.whole))
        self._at_end: LawSampler | None = None
        #: For each level and time, the matrix from ξ's part to the shock. None takes its start.
        self._loadings: list[list[Any]]
        if settings.question.times is None:
            chain = self._from_law(below._at_end if below else None, stored)
        else:
            chain = self._from_history(coarse.chain if coarse else None, stored)
        self.processes = [self._given(chain), *([] if coarse is None else [coarse])]
        self.patches = [each.chain.patch for each in self.processes]
        self._describe(chain)

    def _from_law(self, below: LawSampler | None, stored: Stored | None) -> Chain:
        self._at_end = sampler = LawSampler(self.level, below, self._settings, stored)
        law, coupling = sampler.law(ALONE), sampler.coupling
        self._loadings = [[None]] if coupling is None else [[coupling.fine], [coupling.coarse]]
        lost = law.lost if stored is None else stored[1]["factor_lost"]
        link = Link.of_factor(law.factor, law.variances, law.error, lost)
        end = np.array([self.level.operators.end_time])
        return Chain(law.patch, end, law.mean[None], [link], law.method, law.solver)

    def _from_history(self, coarse: Chain | None, stored: Stored | None) -> Chain:
        level, comm = self.level, self._settings.comm
        if stored is None:
            chain = solve_chain(level, self._times(level, self._settings), self.options, comm)
            rotations = [] if coarse is None else couple_shocks(coarse, chain, comm)
        else:
            chain = Chain.from_stored(level.patch, *stored)
            rotations = [stored[1][name] for name in stored[0]["couplings"]]
        self._loadings = [[None] * len(chain.links), *([rotations] if rotations else [])]
        return chain

    @staticmethod
    def _times(level: Discretisation, settings: Settings) -> Any:
        times, end = settings.question.times, level.operators.end_time
        return None if times is None else on_steps(times, level.level.steps, end)

    def _given(self, chain: Chain) -> Process:
        given, places = self._settings.question.given, self._settings.question.places
        return Process(chain) if given is None else Posterior(chain, given, places)

    def _describe(self, chain: Chain) -> None:
        links, self._readings = chain.links, self.processes[0].readings
        self.mean = self.processes[0].mean[list(self.wanted)].ravel()
        self.method, self.solver = chain.method, chain.solver
        self.rank = max(len(link.variances) for link in links)
        self.error = max(link.error for link in links)
        widths = [x.shape[1] for each in self._loadings for x in each if x is not None]
        self.length = self._readings + len(links) * max([self.rank, *widths])
        columns = max(significant_columns(link.variances) for link in links)
        self.dimension = self._readings + len(links) * columns
        values = len(self.wanted) * sum(len(patch.mesh.points) for patch in self.patches)
        self.batch = batch_size(values, 2**17, 128 if values < 2**18 else 16, 4096)
        ranks = chain.patch.comm.size
        self._entries = max(values / ranks, self.length)  # of one sample, on this rank
        require_memory(
            f"sampling {values} values at {len(links)} times",
            "Use fewer times or a coarser mesh",
            8.0 * (self.batch * self.length + _HELD_SAMPLES * values / ranks),
        )
        passes = (self._at_end is None) * len(self.patches) * (4 if self._readings else 1)
        products = columns * (values + passes * len(links) * columns)
        self.seconds = (self.dimension + values / 4) * NORMAL + 2 * products * FLOP
        costs = Costs(self.level)
        self.level_seconds = 2 * costs.low_rank(max(self.rank, 1)) + costs.assembly()
        if self._at_end is not None:
            self.level_seconds = self._at_end.level_seconds

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        cls._times(level, settings)
        if settings.question.given is not None:
            settings.question.given._matrix(level.mesh)
        require_method_fits(level, settings.options.method, settings.comm)
        require_law("this estimate", level, settings.options, settings.comm)

    def parts(self, count: int, copies: int) -> list[slice]:
        """Runs of a batch's samples, of which so many ``copies`` fit in memory at once."""
        room = _BATCH_SHARE * memory_per_rank() / (8 * copies * self._entries)
        size = max(int(-self.level.patch.comm.max(-min(room, count))), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def _part(self, xi: np.ndarray, k: int, j: int) -> tuple[Any, np.ndarray]:
        """Level k's loadings at time j, and a view of the rows of ξ that they take."""
        links, loadings = self.processes[k].links, self._loadings[k][j]
        width = len(links[j].variances) if loadings is None else loadings.shape[1]
        return loadings, xi[self._readings + j :: len(links)][:width]

    def states(self, xi: np.ndarray, k: int) -> list[np.ndarray]:
        """The coordinates at each time, of this level for k = 0 and of the one below for 1."""
        parts = (self._part(xi, k, j) for j in range(len(self._loadings[k])))
        shocks = [part if loadings is None else loadings @ part for loadings, part in parts]
        return self.processes[k].states(shocks, xi[: self._readings])

    def gradient(self, loads: ByTime, count: int, k: int) -> np.ndarray:
        """The transpose of ``states``."""
        xi = np.zeros((self.length, count))
        shocks, xi[: self._readings] = self.processes[k].gradient(loads, count)
        for j, eta in enumerate(shocks):
            loadings, part = self._part(xi, k, j)
            part[:] = eta if loadings is None else loadings.T @ eta
        return xi

    def joined(self, fields: Mapping[int, np.ndarray]) -> np.ndarray:
        """Samples as the functionals get them, from columns on the patch for each time."""
        parts = [fields[j] for j in self.wanted]
        return (parts[0] if len(parts) == 1 else np.vstack(parts)).T

    def samples(self, xi: np.ndarray, k: int) -> np.ndarray:
        """Those of one level. If only the fine one is spread, each rank gets its share of these."""
        process, patch = self.processes[k], self.patches[k]
        mine = (ALONE if patch.is_spread else self.patches[0].comm).share(xi.shape[1])
        y = self.states(xi[:, mine], k)
        fields = {j: process.links[j].basis @ y[j] for j in self.wanted}
        for j, values in fields.items():
            values += process.mean[j, patch.vertices, None]
        return self.joined(fields)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        xi = normals.standard_normal((self.length, count))
        return [self.samples(xi, k) for k in range(len(self.patches))]

    @property
    def here(self) -> Any:
        if not (patch := self.level.patch).is_spread:
            return slice(None)
        starts = len(patch.mesh.points) * np.arange(len(self.wanted))
        return np.add.outer(starts, patch.vertices).ravel()

    def whole(self, samples: np.ndarray) -> np.ndarray:
        return np.hstack([*map(super().whole, np.hsplit(samples, len(self.wanted)))])

    def split(self, normals: Normals, comm: Communicator) -> None:
        """Its terms measure the truncation by themselves."""

    def stored(self) -> Stored:
        chain = self.processes[0].chain
        if self._at_end is not None:
            (about, arrays), fresh = self._at_end.stored(), {"factor_lost": chain.links[0].lost}
        else:
            (about, fresh), rotations = (
                chain.stored(),
                self._loadings[1] if self.patches[1:] else [],
            )
            names = {id(C): f"coupling{j}" for j, C in enumerate(rotations)}
            about["couplings"] = [names[id(C)] for C in rotations]
            arrays = {names[id(C)]: C for C in rotations}
        for name, array in fresh.items():
            if isinstance(patch := chain.patch, OwnPatch) and has_rows(name):
                array = patch.stream(array, is_wanted=patch.comm.is_root)
            arrays[name] = array
        return about, arrays

    def at(self, j: int) -> LawSampler:
        """The level's prior law at one of its times, as if that were the end."""
        if self._at_end is not None:
            return self._at_end
        chain, comm = self.processes[0].chain, self._settings.comm
        level, link = self.level.until(float(chain.times[j])), chain.links[j]
        factor, variances = principal(level, link.basis, Process(chain).covariance(j), comm)
        arrays = {"mean": chain.mean[j], "factor": link.basis @ factor, "variances": variances}
        about = {"error": link.error, "method": chain.method, "solver": chain.solver}
        return LawSampler(level, None, self._settings, (about, arrays))
