"""The nodes and elements of all instances, in their places."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ....errors import InputError
from ..text import numbers, whole
from .deck import Card
from .element_types import ElementType, element_type

_AXISYMMETRIC = "its elements are axisymmetric, so give the problem SPDE(…, axisymmetric=True)"
#: A node or an element, by its instance and its number. Outside all instances the first is "".
Key = tuple[str, int]


class Element(NamedTuple):
    """An element that has an extent."""

    type: ElementType
    corners: tuple[Key, ...]


def _placed(points: np.ndarray, position: list[list[str]]) -> np.ndarray:
    """The points of an instance, moved as the data lines of its *INSTANCE say.

    Three numbers are a shift. Seven are two points of an axis, and a rotation about it in degrees.
    """
    for row in (numbers([word or "0" for word in line], "an *INSTANCE") for line in position):
        if len(row) <= 3:
            points = points + np.pad(row, (0, 3 - len(row)))
        elif len(row) == 7 and (axis := row[3:6] - row[:3]).any():
            turn = Rotation.from_rotvec(np.radians(row[6]) * axis / np.linalg.norm(axis))
            points = row[:3] + turn.apply(points - row[:3])
        elif len(row) != 7 or row[6]:
            raise InputError("the file is damaged: an *INSTANCE has no valid position")
    return points


def _records(card: Card, kind: ElementType) -> Iterator[str]:
    """The number and the nodes of each element. One element may take several lines."""
    width = kind.nodes + 1
    lines = [[word for word in line if word] for line in card.lines]
    if kind.is_thin and kind.dim == 1:  # a further node may orient a beam
        lines = [line[:width] if len(line) == width + 1 else line for line in lines]
    ends = [0, *accumulate(map(len, lines))]
    # A line that starts within an element must not go on into the next.
    if ends[-1] % width or any(
        start % width and start % width + len(line) > width
        for start, line in zip(ends, lines, strict=False)
    ):
        raise InputError(
            f"the file is truncated or damaged: its elements of type {kind.name} need "
            f"{kind.nodes} nodes"
        )
    return (word for line in lines for word in line)


class Model:
    """The nodes and elements of all instances. An element without extent, as a spring, is None."""

    def __init__(self) -> None:
        self.nodes: dict[Key, tuple[float, ...]] = {}
        self.elements: dict[Key, Element | None] = {}
        self.warnings: dict[object, str] = {}  # by their kind
        #: For each card of elements of a higher order, their type and all nodes of each.
        self.of_higher_order: list[tuple[ElementType, list[list[Key]]]] = []

    def warn(self, message: str, kind: object = None) -> None:
        """Note a warning for the user, unless there is one of this ``kind`` or wording."""
        self.warnings.setdefault(kind or message, message)

    def _define(self, known: dict, keys: list[Key], values: list, what: str) -> None:
        for key, value in zip(keys, values, strict=True):
            if known.get(key, value) != value:
                self.warn(
                    f"some {what} numbers, such as {key[1]}, are defined twice. Only the later "
                    f"{what} is kept. If both are meant, give each a number of its own",
                    kind=what,
                )
            known[key] = value

    def add_nodes(self, card: Card, instance: str, position: list[list[str]]) -> list[Key]:
        """Take in a *NODE card, and return its nodes."""
        if odd := next((line for line in card.lines if len(line) > 7 or not line[0]), None):
            raise InputError(
                f"the file is damaged: {','.join(odd)!r:.99} is no node's number and place"
            )
        words = [word or "0" for line in card.lines for word in [*line, "0", "0", "0"][:4]]
        rows = numbers(words, "its nodes").reshape(-1, 4)
        keys = [(instance, number) for number in whole(rows[:, 0], "its nodes").tolist()]
        points = list(map(tuple, _placed(rows[:, 1:], position).tolist()))
        self._define(self.nodes, keys, points, "node")
        return keys

    def add_elements(self, card: Card, instance: str) -> list[Key]:
        """Take in an *ELEMENT card, and return its elements."""
        if (kind := element_type(card["TYPE"])) is None:
            keys = [(instance, int(line[0])) for line in card.lines if line[0].isdecimal()]
            self._define(self.elements, keys, [None] * len(keys), "element")
            return keys
        what = f"its elements of type {kind.name}"
        rows = whole(numbers(list(_records(card, kind)), what), what).reshape(-1, kind.nodes + 1)
        keys = [(instance, number) for number in rows[:, 0].tolist()]
        corners = rows[:, 1:][:, kind.corners].tolist()
        elements = [Element(kind, tuple((instance, node) for node in row)) for row in corners]
        self._define(self.elements, keys, elements, "element")
        if kind.nodes > len(kind.corners):
            nodes = [[(instance, node) for node in row] for row in rows[:, 1:].tolist()]
            self.of_higher_order.append((kind, nodes))
        if "AX" in kind.name:
            self.warn(_AXISYMMETRIC)
        return keys
