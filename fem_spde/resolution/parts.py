"""The parts of a level's samples whose mesh errors are judged, each through one solution.

One part is the mean. Each of the others is the fluctuation from one random source.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..sampling.sampler import Finer
from .perturbations import Change, FieldPerturbation
from .reference import Solution


@dataclass(frozen=True, eq=False)
class Part:
    """How a solution enters the samples. By default it is the mean, which each sample has once.

    Attributes:
        amplitudes: For a fluctuation, gives the factor on the solution in each sample at each node.
        is_centred: Whether those factors have the mean zero.
    """

    amplitudes: Change | None = None
    is_centred: bool = False

    def perturbation(self, values: np.ndarray, finer: Finer | None) -> FieldPerturbation:
        """The change of the samples if the solution gains some values, on any ``finer`` mesh."""

        def change(fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
            if self.amplitudes is None:
                return values
            factors = self.amplitudes(fields, random)
            return values * (factors if finer is None else finer.of_whole(factors))

        return FieldPerturbation("", change, finer=finer, is_centred=self.is_centred)


def amplitudes_of(parts: Sequence[tuple[Solution, float]], centre: np.ndarray) -> Iterator[Change]:
    """For each of some solutions, the map from samples to its factor in them, around each node.

    A sample less ``centre`` is taken as the sum of the solutions, each times a normal number with
    the deviation that comes with it. A factor is drawn from its law given that sum. So it is the
    fitted one where its solution dominates, and independent of the sample where that is faint.
    """
    around, faint = parts[0][0].cells.neighbours, 1e-6  # the square of a thousandth
    unit = max(size * np.abs(solution.values).max() for solution, size in parts) or 1.0
    shapes = [size * solution.values / unit for solution, size in parts]
    total = around @ sum(shape**2 for shape in shapes) + faint

    def amplitudes(
        shape: np.ndarray, size: float, fields: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        fitted = (around @ ((fields - centre) * shape).T).T / unit / total
        left_open = np.sqrt((1 - around @ shape**2 / total).clip(min=0))
        return size * (fitted + left_open * random.standard_normal((len(fields), 1)))

    return (
        partial(amplitudes, shape, size) for shape, (_, size) in zip(shapes, parts, strict=True)
    )
