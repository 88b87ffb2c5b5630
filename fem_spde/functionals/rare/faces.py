"""Half-spaces of a level's normal numbers, which are called faces.

A face holds where its left side, a linear function of the coordinates y_j of the law, exceeds its
right side, the gap. For example, "the maximum exceeds c" has a face for each node v:

    (basis_j y_j)_v > c − mean_j[v].

An event is the union of its faces, or the complement of that union.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...assembly.peaks import Peaks
from ...assembly.space import Space
from ...sampling.process import ByTime, Process
from ..base import Evaluator


@dataclass(frozen=True, eq=False)
class Block:
    """The faces ``weight × rows @ y > gaps`` of one time.

    Attributes:
        time: The index of the time whose coordinates are y.
        rows: A row for each face that this rank holds.
        gaps: The right sides of the faces of all ranks. A face that never holds has infinity.
        of_fields: Takes fields as columns, and gives what ``rows`` would be if they were the basis.
    """

    time: int
    rows: np.ndarray
    weight: float
    gaps: np.ndarray
    of_fields: Evaluator


@dataclass(frozen=True, eq=False)
class Faces:
    """All faces of an event on one level, in blocks of equal size.

    Attributes:
        space: Says which faces of a block this rank holds.
        is_sum: Whether each block has one face, and these add up to the event's only face.
        is_union: Whether the event is the union of the faces, and not its complement.
        scale: The rise of the event's threshold that raises each gap by one.
        peaks: Quadratic simplices whose nodes are a block's faces. So is each point between those.
    """

    process: Process
    space: Space
    blocks: Sequence[Block]
    is_sum: bool = False
    is_union: bool = True
    scale: float = 1.0
    peaks: Sequence[Peaks] = ()

    def moved(self, rise: float) -> "Faces":
        """The faces of the event whose threshold is higher by some ``rise``."""
        step = rise / self.scale / (len(self.blocks) if self.is_sum else 1)
        other = replace(self, blocks=[replace(b, gaps=b.gaps + step) for b in self.blocks])
        vars(other).update(deviations=self.deviations)
        return other

    def normal_law(self) -> tuple[float, float] | None:
        """The mean less the threshold, and the deviation, if the event's functional is linear."""
        if len(finite := np.flatnonzero(np.isfinite(self.gaps))) != 1:
            return None
        return -self.scale * float(self.gaps[finite[0]]), abs(self.scale) * float(
            self.deviations[finite[0]]
        )

    def _stacked(self, parts: list[np.ndarray]) -> np.ndarray:
        """An array with a row for each face, from such an array for each block."""
        return np.sum(parts, axis=0) if self.is_sum else np.concatenate(parts)

    def values(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """The left sides of this rank's faces, with a column for each sample."""
        return self._stacked([b.rows @ (b.weight * states[b.time]) for b in self.blocks])

    def of_fields(self, fields: ByTime) -> np.ndarray:
        """The changes of this rank's left sides, if some fields are added to the samples."""
        return self._stacked([b.weight * b.of_fields(fields[b.time]) for b in self.blocks])

    @cached_property
    def gaps(self) -> np.ndarray:
        """The right sides of all faces."""
        return self._stacked([block.gaps for block in self.blocks])

    @cached_property
    def here(self) -> np.ndarray:
        """The indices of the faces that this rank holds."""
        numbers = np.arange(len(self.gaps)).reshape(-1, len(self.blocks[0].gaps))
        return numbers[:, self.space.held].ravel()

    @cached_property
    def is_own(self) -> np.ndarray:
        """For each face that this rank holds, whether it is the owner and has no mere copy."""
        return np.resize(self.space.is_own(), len(self.here))

    def whole(self, values: np.ndarray) -> np.ndarray:
        """A value for each face of all ranks, from a value for each face that this rank holds."""
        columns = values.reshape(1 if self.is_sum else len(self.blocks), -1).T
        return self.space.whole(columns).T.ravel()

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each face's left side."""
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
        """The gradients of some faces' left sides by the level's normal numbers, as columns."""
        shocks, errors = self.process.gradient(self.loads(chosen), len(chosen))
        return np.vstack([*shocks, errors])

    def combined(self, chosen: np.ndarray, weights: np.ndarray) -> "Faces":
        """The single face that is the sum of the ``chosen`` ones with some weights."""
        blocks = [
            replace(self.blocks[0], time=j, rows=(x @ weights)[None], weight=1.0, gaps=np.zeros(1))
            for j, x in self.loads(chosen).items()
        ]
        blocks[0] = replace(blocks[0], gaps=self.gaps[chosen][None] @ weights)
        return Faces(self.process, Space(self.space.mesh), blocks, is_sum=True)
