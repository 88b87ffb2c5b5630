"""Samples with and without a stand-in for what truncation has dropped from a law.

There are two stand-ins, since each can miss what the other shows. The law's own last columns,
scaled to the lost variance, cover the domain evenly, but miss a place that has lost all its noise.
A random sketch of the lost part shows that place, but has too few columns for an even cover.

A law has a link for each of its times (moments/law.py), and each link has its own sketch. Fields
``ByTime`` have the shape (held nodes, samples) for each time. A sample is a row, with the nodes of
each time that the functionals see.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..linalg.principal import columns_needed
from .joint import JointLaw, Normals
from .posterior import Posterior
from .process import ByTime

# The last columns stand for a little more than was lost, as a functional may feel finer ones more.
_EXCESS = 1.25


class LastColumns(NamedTuple):
    """A stand-in for a lost variance: ``scale`` times a factor's columns from ``start`` on."""

    start: int
    scale: float

    @classmethod
    def standing_for(cls, lost: float, variances: np.ndarray) -> Self:
        """The stand-in for a ``lost`` variance, among columns with decreasing ``variances``."""
        if not len(variances):
            return cls(0, 0.0)
        # The columns from ``start`` on are the most whose variances add up to no more than that.
        start = min(columns_needed(variances, _EXCESS * lost), len(variances) - 1)
        return cls(start, np.sqrt(_EXCESS * lost / variances[start:].sum()))


class Trial(NamedTuple):
    """A batch of samples, as rows, on which the effect of a truncation is measured.

    Attributes:
        stand_ins: Pairs of samples and of a centred tail to add. The sketch's comes first.
        sketch: The tail of the sketch, as columns for each time.
    """

    stand_ins: list[tuple[np.ndarray, np.ndarray]]
    sketch: ByTime


@dataclass(frozen=True, eq=False)
class Truncation:
    """A truncated law with its stand-ins.

    Attributes:
        law: One level's law. The ``lost`` columns of its links are the sketch.
        last: The last columns of its factor, if the samples are μ + Z ξ.
    """

    law: JointLaw
    last: LastColumns | None = None

    def shift(self) -> ByTime | None:
        """The sketch's estimate of what truncation does to the mean given readings, if any."""
        process = self.law.processes[0]
        return process.lost_shift(self.law.wanted) if isinstance(process, Posterior) else None

    def trial(self, normals: Normals, count: int) -> Trial:
        """Draw a batch of ``count`` samples, with a tail from each stand-in."""
        law, process = self.law, self.law.processes[0]
        xi = normals.standard_normal((law.length, count))
        lost = {
            j: link.lost @ normals.standard_normal((link.lost.shape[1], count))
            for j, link in enumerate(process.links)
            if j in law.wanted or j in process.read_times
        }
        sketch = process.responses(lost, law.wanted)
        samples = law.samples(xi, level=0)
        stand_ins = [(samples, law.joined(sketch))]
        if self.last is not None:
            tail = (process.law.factor[:, self.last.start :] @ xi[self.last.start :]).T
            # Without their own last columns, the samples are independent of the tail.
            stand_ins.append((samples - tail, self.last.scale * tail))
        return Trial(stand_ins, sketch)
