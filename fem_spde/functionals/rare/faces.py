"""Half-spaces of a level's normal numbers. An event is their union, or what that leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...assembly.space import Space
from ...sampling.process import ByTime, Process
from ..base import Evaluator


@dataclass(frozen=True, eq=False)
class Block:
    """The faces ``weight × rows @ y > gaps`` of one time.

    Attributes:
        rows: This rank's. The gaps are those of all faces, and may be infinite.
        of_fields: What ``rows @ y`` is for other fields than the basis, given as columns.
    """

    time: int
    rows: np.ndarray
    weight: float
    gaps: np.ndarray
    of_fields: Evaluator


@dataclass(frozen=True, eq=False)
class Faces:
    """Blocks of equal size. If it ``is_sum``, their single faces add up to one."""

    process: Process
    space: Space
    blocks: Sequence[Block]
    is_sum: bool = False

    def _stacked(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.sum(parts, axis=0) if self.is_sum else np.concatenate(parts)

    def values(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """The left sides of this rank's faces, with a column for each sample."""
        return self._stacked([b.rows @ (b.weight * states[b.time]) for b in self.blocks])

    def of_fields(self, fields: ByTime) -> np.ndarray:
        """What some changes of the field add to those."""
        return self._stacked([b.weight * b.of_fields(fields[b.time]) for b in self.blocks])

    @cached_property
    def gaps(self) -> np.ndarray:
        """The right sides of all faces."""
        return self._stacked([block.gaps for block in self.blocks])

    @cached_property
    def here(self) -> np.ndarray:
        """The numbers of this rank's faces."""
        numbers = np.arange(len(self.gaps)).reshape(-1, len(self.blocks[0].gaps))
        return numbers[:, self.space.held].ravel()

    @cached_property
    def is_own(self) -> np.ndarray:
        """Whether each of those is no copy of another rank's."""
        return np.resize(self.space.is_own(), len(self.here))

    def whole(self, values: np.ndarray) -> np.ndarray:
        """A number for all faces, from one for each of this rank's."""
        columns = values.reshape(1 if self.is_sum else len(self.blocks), -1).T
        return self.space.whole(columns).T.ravel()

    @cached_property
    def deviations(self) -> np.ndarray:
        """Those of all left sides."""
        if self.is_sum:
            return np.linalg.norm(self.gradients(np.zeros(1, int)), axis=0)
        variances = [
            b.weight**2 * np.einsum("ik,ik->i", b.rows @ self.process.covariance(b.time), b.rows)
            for b in self.blocks
        ]
        return np.sqrt(self.whole(np.concatenate(variances)).clip(min=0))

    def loads(self, chosen: np.ndarray) -> dict[int, np.ndarray]:
        """The left sides of some faces as columns that act on y, for each time that they see."""
        number, face = np.divmod(chosen, len(self.blocks[0].gaps))
        loads: dict[int, np.ndarray] = {}
        for k, block in enumerate(self.blocks):
            if (is_in := (number == k) | self.is_sum).any():
                part = loads.setdefault(block.time, np.zeros((block.rows.shape[1], len(chosen))))
                part[:, is_in] += block.weight * self.space.rows_at(block.rows, face[is_in]).T
        return loads

    def gradients(self, chosen: np.ndarray) -> np.ndarray:
        """Those of some faces by the level's own normal numbers, as columns."""
        shocks, errors = self.process.gradient(self.loads(chosen), len(chosen))
        return np.vstack([*shocks, errors])

    def combined(self, chosen: np.ndarray, weights: np.ndarray) -> "Faces":
        """The one face that is a weighted sum of some."""
        blocks = [
            replace(self.blocks[0], time=j, rows=(x @ weights)[None], weight=1.0, gaps=np.zeros(1))
            for j, x in self.loads(chosen).items()
        ]
        blocks[0] = replace(blocks[0], gaps=self.gaps[chosen][None] @ weights)
        return Faces(self.process, Space(self.space.mesh), blocks, is_sum=True)
