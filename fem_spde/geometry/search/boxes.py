"""Spatial search: which boxes of one set meet which boxes of another."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

Boxes = tuple[np.ndarray, np.ndarray]  # the lower and the upper corners, each of shape (d, n)
Pairs = tuple[np.ndarray, np.ndarray]

_BLOCK = 2**15  # pairs handled at once, which bounds the memory of the search and of its callers
_FEW = 16  # so many boxes are compared with all others sooner than a tree of those is built


def bounding_boxes(corners: np.ndarray, margins: np.ndarray | float = 0.0) -> Boxes:
    """The box around each set of points, of shape (n, p, d), widened by its margin."""
    lower = reduce(np.minimum, corners.swapaxes(0, 1)).T - margins
    upper = reduce(np.maximum, corners.swapaxes(0, 1)).T + margins
    return np.ascontiguousarray(lower), np.ascontiguousarray(upper)


def meeting_pairs(first: Boxes, second: Boxes) -> Iterator[Pairs]:
    """Yield, in blocks, the indices (i, j) of all boxes ``first[i]`` that meet ``second[j]``.

    The first boxes descend a balanced tree of the second, so their sizes may vary freely.
    """
    if first[0].shape[1] <= _FEW:
        meet = first[0][..., None] <= second[1][:, None]
        meet &= second[0][:, None] <= first[1][..., None]
        i, j = np.nonzero(meet.all(axis=0))
        yield from ((i[k : k + _BLOCK], j[k : k + _BLOCK]) for k in range(0, len(i), _BLOCK))
        return
    leaves, levels = _tree(second)
    everything = np.arange(first[0].shape[1])
    pending = [(0, everything, np.zeros_like(everything))]
    while pending:
        depth, boxes, nodes = pending.pop()
        if len(boxes) > _BLOCK:
            half = len(boxes) // 2
            pending += [(depth, boxes[half:], nodes[half:]), (depth, boxes[:half], nodes[:half])]
            continue
        for lower, upper, node_lower, node_upper in zip(*first, *levels[depth], strict=True):
            meet = (lower[boxes] <= node_upper[nodes]) & (node_lower[nodes] <= upper[boxes])
            boxes, nodes = boxes[meet], nodes[meet]
        if len(boxes) == 0:
            continue
        if depth == len(levels) - 1:
            yield boxes, leaves[nodes]
        else:
            pending.append((depth + 1, boxes.repeat(2), (2 * nodes[:, None] + (0, 1)).ravel()))


def _tree(boxes: Boxes) -> tuple[np.ndarray, list[Boxes]]:
    """A balanced binary tree of boxes: the index of the box at each leaf, and the nodes by depth.

    Node k has the children 2k and 2k + 1 at the next depth, and its box bounds theirs.
    """
    count = boxes[0].shape[1]
    height = (count - 1).bit_length()
    centres = boxes[0] + boxes[1]

    # Repeated boxes fill the tree up to a power of two. They are emptied once all have a place.
    slots: np.ndarray = np.arange(2**height)
    for depth in range(height):
        slots = slots.reshape(2**depth, -1)
        positions = centres.take(slots % count, axis=1)
        widest = np.ptp(positions, axis=2).argmax(axis=0)
        halves = np.argpartition(positions[widest, np.arange(2**depth)], slots.shape[1] // 2)
        slots = np.take_along_axis(slots, halves, axis=1).ravel()
    leaves, real = slots % count, slots < count

    lower = np.where(real, boxes[0].take(leaves, axis=1), np.inf)
    upper = np.where(real, boxes[1].take(leaves, axis=1), -np.inf)
    levels = [(lower, upper)]
    for _ in range(height):
        lower = np.minimum(lower[:, ::2], lower[:, 1::2])
        upper = np.maximum(upper[:, ::2], upper[:, 1::2])
        levels.append((lower, upper))
    return leaves, levels[::-1]
