"""Recognising a function as linear, or as the largest of some entries, by what it does."""

from dataclasses import dataclass

import numpy as np

from ..base import Evaluator

# Values agree up to the first share of their size, and the second share of f(0) for its rounding.
_AGREE, _OFFSET_ROUNDING = 1e-9, 1e-14
_SPIKE_ENTRIES = 2**21  # values at a time: 16 MB


@dataclass(frozen=True, eq=False)
class Shape:
    """The form of a function: f(x) = offset + scale × max s x_v, or else linear plus ``offset``.

    Attributes:
        members: For each sign s of 1 and −1, a mask or slice of the entries v that the maximum
            runs over. It is None if f − offset is linear.
    """

    offset: float
    scale: float = 1.0
    members: dict[int, np.ndarray | slice] | None = None


def shape_of(f: Evaluator, trials: np.ndarray, is_whole: bool = True) -> Shape | None:
    """The shape that f has on the rows of ``trials``, or None if it has neither of the two.

    The rows should have all sizes that matter. If each rank has only a part of them, ``is_whole``
    is False, and only a linear shape is found.
    """
    offset = float(f(np.zeros((1, trials.shape[1])))[0])
    up, down = f(trials) - offset, f(-trials) - offset
    sizes = np.abs(up) + np.abs(down)
    slack = _AGREE * (sizes + np.median(sizes)) + _OFFSET_ROUNDING * abs(offset)
    if (np.abs(up + down) <= slack).all():  # f is odd, so it is linear if it is additive
        sums = f(trials[1:] + trials[:-1]) - offset
        is_linear = (np.abs(sums - up[1:] - up[:-1]) <= slack[1:] + slack[:-1]).all()
        return Shape(offset) if is_linear else None
    if not is_whole:
        return None

    # For a maximum, constant fields give the scale, and f(x) + f(−x) gives its sign.
    unit = np.abs(trials).max()
    of_constants = f(np.outer([unit, -unit], np.ones(trials.shape[1]))) - offset
    if not (scale := np.sign((up + down).sum()) * np.abs(of_constants).max() / unit):
        return None
    misses = np.abs(np.abs(scale * trials) - np.abs(up[:, None])).min(axis=1)
    if (misses > slack).any():  # f is no entry of its row, so the costly spikes are not needed
        return None
    members = {
        s: (_at_spikes(f, s * unit, trials.shape[1]) - offset) / scale > unit / 2 for s in (1, -1)
    }
    members = {sign: found for sign, found in members.items() if found.any()}
    # The shape that was found must reproduce all trials.
    for values, rows in (up, trials), (down, -trials):
        largest = [(sign * rows[:, found]).max(axis=1) for sign, found in members.items()]
        if not largest or (np.abs(scale * np.max(largest, axis=0) - values) > slack).any():
            return None
    return Shape(offset, scale, members)


def _at_spikes(f: Evaluator, height: float, size: int) -> np.ndarray:
    """f of each unit vector times ``height``.

    Random rows would miss a member that is seldom the largest entry.
    """
    step = _SPIKE_ENTRIES // size + 1
    spikes = (height * np.eye(min(step, size - k), size, k) for k in range(0, size, step))
    return np.concatenate([*map(f, spikes)])
