"""The samples of one level or of two, as linear maps of one vector ξ of standard normal numbers.

At the end time alone this is X = μ + Z ξ: step 4 of the paper's Algorithm 2, and step 5 of its
Algorithm 4. In general ξ starts with the errors of any readings. The shocks of the times follow
interleaved, so that no number's meaning depends on how many small directions there are.

A sample has the values of each wanted time in turn.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..linalg.principal import columns_needed
from ..moments.costs import FLOP, NORMAL
from ..moments.law import Law
from ..noise.noise import Normals as Normals
from ..resources import memory_per_rank
from .coupling import Coupling
from .process import ByTime, Process

_ROUNDING = 1e-9  # the share of the variance in the columns whose number rounding can change
_BATCH_SHARE = 0.4  # of the memory, for the samples that are worked on together
_SMOOTHER_PASSES = 4  # over the times, for each sample that is conditioned on readings


def batch_size(nodes: int, entries: int, fewest: int, most: int) -> int:
    """The samples in a batch of about ``entries`` values: a power of two within bounds."""
    return int(np.clip(2 ** round(np.log2(entries / nodes)), fewest, most))


class JointLaw:
    """Draws one law, or a fine and a coarse law that are coupled. Level 0 is the fine one.

    If the fine law is distributed, all ranks draw the same numbers. Each gets the values at its
    held nodes, or its share of the samples of a coarse law that is not distributed.

    Args:
        processes: The laws, each perhaps given readings.
        couplings: One for each time. Without them, each law's shocks are the start of ξ.
        wanted: The indices of the times that a sample has.

    Attributes:
        length: The length of ξ.
        dimension: The number of leading entries of ξ that carry more variance than rounding.
        batch: The samples of a full batch. It depends on the meshes alone, as part of a seed.
        seconds: The modelled cost of one sample.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        couplings: Sequence[Coupling] = (),
        wanted: Sequence[int] = (0,),
    ) -> None:
        self.processes, self.couplings, self.wanted = processes, couplings, wanted
        self._readings = processes[0].readings
        self.spaces, links = [each.law.space for each in processes], processes[0].links
        #: For each level and time, the matrix from ξ's part to the shock. None takes its start.
        self._loadings: list[list[np.ndarray | None]] = [[None] * len(links)] * len(processes)
        if couplings:
            self._loadings = [[c.fine for c in couplings], [c.coarse for c in couplings]]
        variances = [each.variances for each in couplings or links]
        widths = [*map(len, variances), *(each.coarse.shape[1] for each in couplings)]
        columns = max(columns_needed(each, _ROUNDING * each.sum()) for each in variances)
        self.length = self._readings + len(links) * max(widths)
        self.dimension = self._readings + len(links) * columns
        #: The number of values in one sample of all levels.
        self.size = len(wanted) * sum(space.size for space in self.spaces)
        self.batch = batch_size(
            self.size, entries=2**17, fewest=128 if self.size < 2**18 else 16, most=4096
        )
        passes = (len(links) > 1) * len(processes) * (_SMOOTHER_PASSES if self._readings else 1)
        products = columns * (self.size + passes * len(links) * columns)
        self.seconds = (self.dimension + self.size / 4) * NORMAL + 2 * products * FLOP

    @classmethod
    def of(cls, *laws: Law, couplings: Sequence[Coupling] = ()) -> Self:
        """The joint law at the end time alone, without readings."""
        return cls([Process(law) for law in laws], couplings)

    @property
    def whole_batch(self) -> int:
        """The samples of a batch, if each rank is to hold them on the whole mesh."""
        return self.spaces[0].whole_batch(self.batch)

    @cached_property
    def _room(self) -> float:
        """The number of samples that fit in the memory of the rank that has least."""
        comm = self.spaces[0].comm
        entries = max(self.size / comm.size, self.length)
        return float(-comm.max(-_BATCH_SHARE * memory_per_rank() / (8 * entries)))

    def parts(self, count: int, copies: int) -> list[slice]:
        """Slices that cut ``count`` samples into parts, of which ``copies`` fit in memory."""
        size = max(int(min(self._room / copies, count)), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def _part(self, xi: np.ndarray, level: int, j: int) -> tuple[np.ndarray | None, np.ndarray]:
        """A level's loadings at time j, and a view of the rows of ξ that they take."""
        links, loadings = self.processes[level].links, self._loadings[level][j]
        width = len(links[j].variances) if loadings is None else loadings.shape[1]
        return loadings, xi[self._readings + j :: len(links)][:width]

    def states(self, xi: np.ndarray, level: int) -> list[np.ndarray]:
        """A level's centred coordinates y_j at each time, with a column for each column of ξ."""
        parts = (self._part(xi, level, j) for j in range(len(self._loadings[level])))
        shocks = [part if loadings is None else loadings @ part for loadings, part in parts]
        return self.processes[level].states(shocks, xi[: self._readings])

    def gradient(self, loads: ByTime, count: int, level: int) -> np.ndarray:
        """The gradient of Σ_j loads_j · y_j by ξ, which is the transpose of ``states``."""
        xi = np.zeros((self.length, count))
        shocks, xi[: self._readings] = self.processes[level].gradient(loads, count)
        for j, eta in enumerate(shocks):
            loadings, part = self._part(xi, level, j)
            part[:] = eta if loadings is None else loadings.T @ eta
        return xi

    def joined(self, fields: ByTime) -> np.ndarray:
        """Samples as rows, from columns on the held nodes for each wanted time."""
        parts = [fields[j] for j in self.wanted]
        return (parts[0] if len(parts) == 1 else np.vstack(parts)).T

    @cached_property
    def _shortcuts(self) -> dict[int, np.ndarray]:
        """By level, the one matrix from ξ to X − μ, if there is one that beats its factors."""
        found = {}
        for level, process in enumerate(self.processes):
            link, loadings = process.links[0], self._loadings[level][0]
            if len(process.links) > 1 or self._readings or link.shock.ndim > 1:
                continue
            if loadings is None:
                found[level] = link.basis
            elif isinstance(link.basis, np.ndarray) and (
                len(link.basis) * loadings.shape[1] <= link.basis.size + loadings.size
            ):
                found[level] = link.basis @ loadings
        return found

    def samples(self, xi: np.ndarray, level: int) -> np.ndarray:
        """A level's samples for some columns of ξ, of shape (samples, held values)."""
        process, space = self.processes[level], self.spaces[level]
        xi = xi[:, space.lanes(self.spaces[0].comm).share(xi.shape[1])]
        if (matrix := self._shortcuts.get(level)) is not None:
            fields = {0: matrix @ xi[: matrix.shape[1]]}
        else:
            y = self.states(xi, level)
            fields = {j: process.links[j].basis @ y[j] for j in self.wanted}
        for j, values in fields.items():
            values += process.mean[j, space.held, None]
        return self.joined(fields)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """The ``samples`` of each level, for new normal numbers."""
        xi = normals.standard_normal((self.length, count))
        return [self.samples(xi, level) for level in range(len(self.processes))]
