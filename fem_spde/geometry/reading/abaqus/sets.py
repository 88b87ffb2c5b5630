"""The members of the sets, of the surfaces and of the sections' materials."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from ....errors import InputError
from ..text import numbers, whole
from .deck import Card
from .model import Key, Model

#: An element or one of its faces, by its dimension and its corners.
Shape = tuple[int, tuple[Key, ...]]


class Name(NamedTuple):
    """A set's kind, which is NSET, ELSET, SURFACE or MATERIAL, its instance and its name."""

    kind: str
    instance: str
    name: str


class Undefined(InputError):
    """A card refers to a set that no card so far has defined."""


class Sets:
    """The sets of a model whose nodes and elements are all known.

    Attributes:
        members: Nodes or elements by their keys, and a surface's faces as shapes. Each is a dict
            that serves as an ordered set.
        unfinished: The sets to which a card that had to wait will still add.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.unfinished = model, set[Name]()
        self.members: dict[Name, dict[Any, None]] = {}
        self._without_blanks: dict[Name, Name] = {}  # Abaqus ignores those outside quotes

    def add(self, name: Name, members: Iterable[Key | Shape]) -> None:
        """Define a set, or extend it."""
        self.members.setdefault(name, {}).update(dict.fromkeys(members))
        self._without_blanks[name._replace(name=name.name.replace(" ", ""))] = name

    def _defined(self, kind: str) -> Mapping[Key, object]:
        return self._model.nodes if kind == "NSET" else self._model.elements

    def _find(self, kind: str, instance: str, word: str) -> Name | None:
        """The set that a word names, perhaps as instance.name."""
        names = Name(kind, instance, word.upper()), Name(kind, *word.upper().rpartition(".")[::2])
        exact = next((n for n in names if n in self.members or n in self.unfinished), None)
        return exact or self._without_blanks.get(
            Name(kind, instance, word.upper().replace(" ", ""))
        )

    def _named(self, kind: str, instance: str, word: str) -> Iterable[Any]:
        """The members of the set that a word names, or the one node or element that it numbers."""
        name = self._find(kind, instance, word)
        owner, _, number = word.upper().rpartition(".")
        if name and name not in self.unfinished:
            return self.members[name]
        if name or not number.isdecimal() or kind == "SURFACE":
            raise Undefined(f"it refers to {word}, but has no *{kind} of that name")
        if (key := (owner or instance, int(number))) in self._defined(kind):
            return [key]
        what = "node" if kind == "NSET" else "element"
        self._model.warn(
            f"its sets or surfaces list some {what}s that it does not define, such as {word}. "
            "They are left out. Is the file complete?",
            kind=kind,
        )
        return []

    @cached_property
    def _sorted_numbers(self) -> dict[tuple[str, str], list[int]]:
        found = defaultdict(list)
        for kind in "NSET", "ELSET":
            for instance, number in sorted(self._defined(kind)):
                found[kind, instance].append(number)
        return found

    def _generated(self, kind: str, instance: str, line: list[str]) -> list[Key]:
        """The existing nodes or elements in the range "first, last, step" of a GENERATE line.

        The range or the model may be huge, so the loop runs over whichever has fewer numbers.
        """
        words = [word or "1" for word in [*line, "", ""][:3]]
        first, last, step = whole(numbers(words, "a set"), "a set").tolist()
        wanted = range(first, max(first, last) + 1 if len(line) == 1 else last + 1, max(step, 1))
        existing, defined = self._sorted_numbers[kind, instance], self._defined(kind)
        between = range(bisect_left(existing, first), bisect_right(existing, wanted.stop - 1))
        candidates = wanted if len(wanted) <= len(between) else map(existing.__getitem__, between)
        return [(instance, n) for n in candidates if n in wanted and (instance, n) in defined]

    def listed(self, card: Card, instance: str) -> list[Key]:
        """The members that an *NSET or an *ELSET gives."""
        kind, instance = card.keyword, card.parameters.get("INSTANCE", instance).upper()
        if kind == "NSET" and "ELSET" in card.parameters:
            keys = [
                k for w in (card["ELSET"], *card.words) for k in self._named("ELSET", instance, w)
            ]
            return [node for _, corners in self.shapes(keys) for node in corners]
        if "GENERATE" in card.parameters:
            return [key for line in card.lines for key in self._generated(kind, instance, line)]
        return [key for word in card.words for key in self._named(kind, instance, word)]

    def section(self, card: Card, instance: str) -> list[Key]:
        """The elements to which a section gives its material."""
        return list(self._named("ELSET", instance, card["ELSET"]))

    def surface_nodes(self, card: Card, instance: str) -> list[Key]:
        """The nodes of a *SURFACE of the type NODE. A line's second word is an area."""
        return [key for line in card.lines for key in self._named("NSET", instance, line[0])]

    def surface_faces(self, card: Card, instance: str) -> list[Shape]:
        """The faces of a *SURFACE of the type ELEMENT. A line without a set means all elements."""
        faces = list[Shape]()
        for word, label, *_ in ([*line, ""] for line in card.lines):
            everything = (key for key in self._model.elements if instance in ("", key[0]))
            for key in self._named("ELSET", instance, word) if word else everything:
                faces += self._faces(key, label.upper(), card["NAME"])
        return faces

    def _faces(self, key: Key, label: str, surface: str) -> list[Shape]:
        """An element's face with a label. Without one, or for EDGE, all its free faces."""
        if (element := self._model.elements[key]) is None:
            return []
        kind, corners = element
        if not label and kind.is_thin and kind.dim < self._top_dim:
            return [(kind.dim, corners)]
        if label in ("", "EDGE", "INTERIOR"):
            sides = [(kind.dim - 1, tuple(corners[k] for k in face)) for face in kind.faces]
            is_wanted_free = label != "INTERIOR"
            return [s for s in sides if (self._sharing[_identity(s)] == 1) == is_wanted_free]
        if (face := kind.face(label)) is None:
            raise InputError(
                f"its surface {surface} has the face {label} of element {key[1]}, which is not "
                f"known for the type {kind.name}"
            )
        return [(face[0], tuple(corners[k] for k in face[1]))]

    @cached_property
    def _top_dim(self) -> int:
        return max(element.type.dim for element in filter(None, self._model.elements.values()))

    @cached_property
    def _sharing(self) -> Counter:
        """For each face, the number of elements that have it."""
        return Counter(
            _identity((kind.dim - 1, tuple(corners[k] for k in face)))
            for kind, corners in filter(None, self._model.elements.values())
            for face in kind.faces
        )

    def combined(self, card: Card, instance: str) -> tuple[str, list[Key | Shape]]:
        """The kind and the members of a *SURFACE that combines others, of faces or of nodes."""
        words, operation = (
            card.words,
            card.choice("COMBINE", ("UNION", "INTERSECTION", "DIFFERENCE")),
        )
        has_nodes = all(not self._find("SURFACE", instance, word) for word in words)
        kind = (
            "NSET"
            if has_nodes and all(self._find("NSET", instance, w) for w in words)
            else "SURFACE"
        )
        identity: Callable = _identity if kind == "SURFACE" else tuple
        first, *others = [list(self._named(kind, instance, word)) for word in words] or [[]]
        rest = [member for other in others for member in other]
        if operation == "UNION":
            return kind, first + rest
        if operation not in ("INTERSECTION", "DIFFERENCE") or len(others) != 1:
            raise InputError(
                f"its surface {card['NAME']} must be a UNION of surfaces, or an INTERSECTION or "
                "a DIFFERENCE of two"
            )
        second = set(map(identity, rest))
        return kind, [m for m in first if (identity(m) in second) == (operation == "INTERSECTION")]

    def shapes(self, elements: Iterable[Key]) -> Iterator[Shape]:
        """The shapes of the given elements, leaving out those without an extent."""
        found = filter(None, map(self._model.elements.__getitem__, elements))
        return ((kind.dim, corners) for kind, corners in found)


def _identity(face: Shape) -> tuple[int, frozenset[Key]]:
    """A key for a face that does not depend on the order in which an element lists its corners."""
    return face[0], frozenset(face[1])


def without_repeated_faces(faces: Iterable[Shape]) -> Iterable[Shape]:
    """Each face once, although a surface may have it from both sides."""
    return {_identity(face): face for face in faces}.values()
