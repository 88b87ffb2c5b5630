"""How a solution changes with a model's parameter, as a solution whose mesh error can be judged.

An error that does not depend on the parameter cancels in that change, and so spoils no derivative.
One that only the parameter brings about shows in it, though the nominal solution has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..assembly.residual import Indicators
from ..geometry.mesh import Mesh
from ..parallel.communicator import Communicator
from ..sampling.sampler import Sampler
from .reference import Solution, fluctuations


@dataclass(frozen=True, eq=False)
class Difference(Solution):
    """The solution ``factor`` × ``after`` − ``before``.

    Attributes:
        carried: The share by which the parameter's step may change the effect of a given error.
    """

    before: Solution
    after: Solution
    factor: float
    carried: float

    @classmethod
    def of(
        cls, before: Solution, after: Solution, carried: float, factor: float = 1.0
    ) -> "Difference":
        """The difference of two solutions on the same mesh.

        Its indicators are the differences of theirs, which is exact where the two residuals have
        the same shape within a cell. But an error that stays the same in its cell may be felt
        differently further away. So its ``sizes`` keep the share ``carried`` of the nominal ones.
        """

        def change(first: np.ndarray | float, second: np.ndarray) -> np.ndarray:
            return np.abs(factor * second - first)

        old, new = before.indicators, after.indicators
        present = change(old.present, new.present)
        indicators = Indicators(
            present=present,
            sizes=np.max([present, change(old.sizes, new.sizes), carried * old.sizes], axis=0),
            by_cause={k: change(old.by_cause.get(k, 0.0), x) for k, x in new.by_cause.items()},
            of_layers=change(old.of_layers, new.of_layers),
            is_singular=old.is_singular | new.is_singular,
        )
        values = factor * after.values - before.values
        return cls(before.level, before.cells, values, indicators, before, after, factor, carried)

    def seconds(self, cells: float) -> float:
        return self.before.seconds(cells) + self.after.seconds(cells)

    def on_mesh(self, mesh: Mesh, comm: Communicator) -> "Difference | None":
        if (before := self.before.on_mesh(mesh, comm)) is None:
            return None
        after = self.after.on_mesh(before.level.mesh, comm)
        return None if after is None else Difference.of(before, after, self.carried, self.factor)

    def of_fluctuations(
        self, nominal: Sequence[tuple[Solution, float]], comm: Communicator
    ) -> list[tuple[Solution, float]]:
        """The changes of the ``nominal`` fluctuations, or none if the parameter switches one on."""
        if len(moved := fluctuations(self.after, comm)) != len(nominal):
            return []
        return [
            (Difference.of(old, new, self.carried, new_size / size if size else 1.0), size)
            for (old, size), (new, new_size) in zip(nominal, moved, strict=True)
        ]


class Move(NamedTuple):
    """A model with one parameter moved by a small step.

    Attributes:
        samplers: Its samplers on a level, and on the level below.
        carried: As in ``Difference``.
    """

    samplers: Sequence[Sampler]
    carried: float

    def changes(self, means: Sequence[Solution], comm: Communicator) -> list[Difference]:
        """How the move changes the nominal ``means`` of those two levels."""
        return [
            Difference.of(mean, Solution.on(moved.level, comm, moved.mean), self.carried)
            for mean, moved in zip(means, self.samplers, strict=True)
        ]
