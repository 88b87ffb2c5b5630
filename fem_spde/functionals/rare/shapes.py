"""Recognising a function as linear, or as the largest of some entries, by what it does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Evaluator

_AGREE = 1e-9
_SPIKES = 2**21  # values at a time: 16 MB


@dataclass(frozen=True, eq=False)
class Shape:
    """f(x) = offset + scale × the largest s x_v, over the ``members`` v for each sign s.

    Without members, f − offset is linear.
    """

    offset: float
    scale: float = 1.0
    members: dict[int, Any] | None = None

    @classmethod
    def extreme(cls, sign: int) -> "Shape":
        """The largest entry for 1, and the least for −1."""
        return cls(0.0, sign, {sign: slice(None)})


def shape_of(f: Evaluator, trials: np.ndarray, is_whole: bool = True) -> Shape | None:
    """Its shape, if it has one of the two on some rows of all sizes that matter.

    Unless the rows are whole, only a linear one is found.
    """
    offset = float(f(np.zeros((1, trials.shape[1])))[0])
    up, down = f(trials) - offset, f(-trials) - offset
    sizes = np.abs(up) + np.abs(down)
    slack = _AGREE * (sizes + np.median(sizes)) + 1e-14 * abs(offset)
    if (np.abs(up + down) <= slack).all():
        sums = f(trials[1:] + trials[:-1]) - offset
        is_linear = (np.abs(sums - up[1:] - up[:-1]) <= slack[1:] + slack[:-1]).all()
        return Shape(offset) if is_linear else None
    if not is_whole:
        return None
    unit = np.abs(trials).max()
    of_constants = f(np.outer([unit, -unit], np.ones(trials.shape[1]))) - offset
    if not (scale := np.sign((up + down).sum()) * np.abs(of_constants).max() / unit):
        return None
    misses = np.abs(np.abs(scale * trials) - np.abs(up[:, None])).min(axis=1)
    if (misses > slack).any():  # its value is no entry, so it is spared the spikes
        return None
    members = {
        s: (_at_spikes(f, s * unit, trials.shape[1]) - offset) / scale > unit / 2 for s in (1, -1)
    }
    members = {sign: found for sign, found in members.items() if found.any()}
    for values, rows in (up, trials), (down, -trials):
        largest = [(sign * rows[:, found]).max(axis=1) for sign, found in members.items()]
        if not largest or (np.abs(scale * np.max(largest, axis=0) - values) > slack).any():
            return None
    return Shape(offset, scale, members)


def _at_spikes(f: Evaluator, height: float, size: int) -> np.ndarray:
    """f of each entry alone. Random rows would miss one that is seldom the largest."""
    step = _SPIKES // size + 1
    spikes = (height * np.eye(min(step, size - k), size, k) for k in range(0, size, step))
    return np.concatenate([*map(f, spikes)])
