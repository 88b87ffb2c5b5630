"""Reading Abaqus's input files, flat or as an assembly of parts.

meshio knows none of the elements for heat transfer, and silently misplaces or drops parts.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError
from .abaqus_deck import FACES, Card, read_cards, shape_of
from .elements import HIGHER_ORDER, Block, Elements
from .text import numbers, whole

_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"
_AXISYMMETRIC = "its elements are axisymmetric, but the equation is solved in the plane"
#: A node or an element by its instance and number, and a set by its kind, instance and name.
Key = tuple[str, int]
Name = tuple[str, str, str]


def _until(cards: Iterator[Card], end: str) -> list[Card]:
    found = list[Card]()
    for card in cards:
        if card.keyword == end:
            return found
        found.append(card)
    raise InputError(f"the file is truncated: *{end[:3]} {end[3:]} is missing")


def _placed(points: np.ndarray, lines: list[list[str]]) -> np.ndarray:
    """An instance is shifted, and then turned about the line through two points."""
    rows = [numbers([word or "0" for word in line], "an *INSTANCE") for line in lines]
    for row in rows:
        if len(row) <= 3:
            points = points + np.pad(row, (0, 3 - len(row)))
        elif len(row) == 7 and (axis := row[3:6] - row[:3]).any():
            turn = Rotation.from_rotvec(np.radians(row[6]) * axis / np.linalg.norm(axis))
            points = row[:3] + turn.apply(points - row[:3])
        else:
            raise InputError("the file is damaged: an *INSTANCE has no valid position")
    return points


class _Model:
    """All instances together. A set holds nodes, elements, or an element's faces."""

    def __init__(self) -> None:
        self.nodes: dict[Key, np.ndarray] = {}
        self.elements: dict[Key, tuple[int, list[Key]] | None] = {}
        self.sets: dict[Name, list] = defaultdict(list)
        self.spelling: dict[str, str] = {}
        self.warnings: dict[str, None] = {}

    def _set(self, kind: str, scope: str, name: str) -> list:
        self.spelling.setdefault(name.upper(), name)
        return self.sets[kind, scope, name.upper()]

    def _members(self, kind: str, scope: str, word: str) -> list[Key]:
        """What a number or a set's name stands for, perhaps as instance.name."""
        instance, _, rest = word.upper().rpartition(".")
        if (kind, scope, word.upper()) in self.sets:
            return list(self.sets[kind, scope, word.upper()])
        if rest.isdecimal():
            return [(instance or scope, int(rest))]
        if (kind, instance, rest) not in self.sets:
            raise InputError(f"the file is damaged: it refers to {word}, which is no *{kind}")
        return list(self.sets[kind, instance, rest])

    def _nodes(self, card: Card, scope: str, position: list[list[str]]) -> None:
        if any(not 2 <= len(line) <= 7 for line in card.lines):
            raise InputError("the file is damaged: a line under *NODE is no number and place")
        words = [word or "0" for line in card.lines for word in [*line, "0", "0"][:4]]
        rows = numbers(words, "its nodes").reshape(-1, 4)
        keys = [(scope, number) for number in whole(rows[:, 0], "its nodes").tolist()]
        self.nodes.update(zip(keys, _placed(rows[:, 1:], position), strict=True))
        if "NSET" in card.parameters:
            self._set("NSET", scope, card["NSET"]).extend(keys)

    def _elements(self, card: Card, scope: str) -> None:
        if (shape := shape_of(card["TYPE"])) is None:
            keys = [(scope, int(line[0])) for line in card.lines if line[0].isdecimal()]
            self.elements.update(dict.fromkeys(keys))
        else:
            (dim, nodes, corners), what = shape, f"its elements of type {card['TYPE']}"
            if len(values := whole(numbers(card.words, what), what)) % (nodes + 1):
                raise InputError(f"the file is truncated or damaged: {what} need {nodes} nodes")
            rows = values.reshape(-1, nodes + 1).tolist()
            keys = [(scope, row[0]) for row in rows]
            for key, row in zip(keys, rows, strict=True):
                self.elements[key] = dim, [(scope, row[1 + k]) for k in corners]
            notes = [HIGHER_ORDER] * (nodes > len(corners))
            self.warnings |= dict.fromkeys(notes + [_AXISYMMETRIC] * ("AX" in card["TYPE"].upper()))
        if "ELSET" in card.parameters:
            self._set("ELSET", scope, card["ELSET"]).extend(keys)

    def _listed(self, card: Card, scope: str) -> None:
        kind, owner = card.keyword, card.parameters.get("INSTANCE", scope).upper()
        members = self._set(kind, scope, card[kind])
        if kind == "NSET" and "ELSET" in card.parameters:
            shapes = filter(None, map(self.element, self._members("ELSET", owner, card["ELSET"])))
            members += [node for _, nodes in shapes for node in nodes]
        elif "GENERATE" in card.parameters:
            known = self.nodes if kind == "NSET" else self.elements
            for line in card.lines:
                first, last, step = whole(numbers([*line, "1", "1"][:3], "a set"), "a set").tolist()
                wanted = range(first, last + 1, max(step, 1))
                members += [key for key in known if key[0] == owner and key[1] in wanted]
        else:
            members += [key for word in card.words for key in self._members(kind, owner, word)]

    def _surface(self, card: Card, scope: str) -> None:
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        for word, face, *_ in ([*line, ""] for line in card.lines):
            if kind == "NODE":
                self._set("NSET", scope, card["NAME"]).extend(self._members("NSET", scope, word))
            elif kind == "ELEMENT" and face[1:].isdecimal():
                faces = [(key, int(face[1:])) for key in self._members("ELSET", scope, word)]
                self._set("SURFACE", scope, card["NAME"]).extend(faces)

    def read(self, cards: list[Card], scope: str, position: list[list[str]]) -> None:
        """Take the cards of one instance, or those outside all parts."""
        for card in cards:
            is_curved = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
            if is_curved or (card.keyword in _GENERATORS and (card.lines or card.parameters)):
                raise InputError(
                    f"its *{card.keyword} is not followed here. Export the mesh with all its "
                    "nodes and elements listed, in Cartesian coordinates"
                )
            if card.keyword == "NODE":
                self._nodes(card, scope, position)
            elif card.keyword == "ELEMENT":
                self._elements(card, scope)
            elif card.keyword in ("NSET", "ELSET"):
                self._listed(card, scope)
            elif card.keyword == "SURFACE":
                self._surface(card, scope)
        for card in cards:
            if card.keyword.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(card.parameters):
                members = self._members("ELSET", scope, card["ELSET"])
                self._set("MATERIAL", "", card["MATERIAL"]).extend(members)

    def element(self, key: Key, face: int = 0) -> tuple[int, list[Key]] | None:
        """The dimension and the corners of an element or of its face."""
        if key not in self.elements:
            raise InputError(f"the file is truncated or damaged: it has no element {key[1]}")
        if (found := self.elements[key]) is None or not face:
            return found
        if face > len(faces := FACES[found[0], len(found[1])]):
            raise InputError(f"the file is damaged: element {key[1]} has no face S{face}")
        return found[0] - 1, [found[1][int(k) - 1] for k in faces[face - 1]]


def _assembled(cards: Iterator[Card]) -> _Model:
    model, parts, rest = _Model(), dict[str, list[Card]](), []
    for card in takewhile(lambda card: card.keyword != "STEP", cards):
        if card.keyword == "PART":
            parts[card["NAME"].upper()] = _until(cards, "ENDPART")
        elif card.keyword == "INSTANCE":
            if (part := parts.get(card["PART"].upper())) is None:
                raise InputError(f"the file is damaged: it has no part {card['PART']}")
            model.spelling[scope := card["NAME"].upper()] = card["NAME"]
            model.read(part + _until(cards, "ENDINSTANCE"), scope, card.lines)
        else:
            rest.append(card)
    if len(parts) == 1 and not model.nodes:  # a part that is exported alone
        rest = [*parts.popitem()[1], *rest]
    model.read(rest, "", [])
    return model


def read_abaqus(path: Path) -> Elements:
    """Sets, surfaces and the sections' materials become groups, numbered in order from 1."""
    model = _assembled(iter(read_cards(path)))
    index = {key: k for k, key in enumerate(model.nodes)}

    def vertices(keys: list[Key]) -> list[int]:
        if missing := [key for key in keys if key not in index]:
            raise InputError(f"the file is truncated or damaged: it has no node {missing[0][1]}")
        return [index[key] for key in keys]

    def blocks(shapes: Iterator) -> list[Block]:
        alike = defaultdict(list)
        for dim, nodes in filter(None, shapes):
            alike[dim, len(nodes)].append(vertices(nodes))
        return [Block(dim, np.array(rows)) for (dim, _), rows in alike.items()]

    points = np.reshape(list(model.nodes.values()), (-1, 3))
    elements = Elements(points, blocks(iter(model.elements.values())), warnings=[*model.warnings])
    scopes = Counter(name for _, name in {key[1:] for key in model.sets if key[0] != "MATERIAL"})
    for number, ((kind, scope, key), members) in enumerate(model.sets.items(), 1):
        name, members = model.spelling[key], list(dict.fromkeys(members))
        name = f"{model.spelling[scope]}.{name}" if scope and scopes[key] > 1 else name
        if kind == "NSET":
            elements.node_sets[number, name] = np.array(vertices(members), dtype=np.int64)
            continue
        faces = members if kind == "SURFACE" else [(member,) for member in members]
        for block in blocks(model.element(*face) for face in faces):
            elements.groups.setdefault((block.dim, number, name), []).append(block)
    return elements
