"""From the cards of an input file to its elements and groups."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....errors import InputError
from ..elements import Block, Elements, Label, renamed
from .deck import ALTERATIONS, GENERATORS, PARAMETERS, Card, read_cards
from .model import Key, Model
from .sets import Name, Sets, Shape, Undefined, without_repeated_faces


class _Definition(NamedTuple):
    """A card's contribution to a set.

    Attributes:
        members: A function that gives the set's kind and members, once the model is complete.
        comes_last: Whether the set is numbered after those for which this is false.
    """

    name: Name
    members: Callable[[], tuple[str, Iterable[Key | Shape]]]
    comes_last: bool


class _Reader:
    """Collects the nodes, the elements and the definitions of sets, instance by instance."""

    def __init__(self) -> None:
        self.model, self.definitions = Model(), list[_Definition]()
        self.sets, self.spelling = Sets(self.model), dict[str, str]()

    def _define(
        self,
        kind: str,
        instance: str,
        name: str,
        members: Callable[[], Iterable[Key | Shape]],
        last: bool,
    ) -> None:
        """Note a contribution to a set, whose ``members`` are found later, by ``resolved``."""
        self.spelling.setdefault(name.upper(), name)
        full = Name(kind, instance, name.upper())
        self.definitions.append(_Definition(full, lambda: (kind, members()), last))

    def _inspect(self, card: Card) -> None:
        """Refuse, or warn of, whatever in a card would change the mesh and is not followed."""
        is_curved = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
        if is_curved or (card.keyword in GENERATORS and (card.lines or card.parameters)):
            raise InputError(
                f"its *{card.keyword}{' with SYSTEM=' * is_curved} is not followed here. Export "
                "the mesh with all its nodes and elements listed, in Cartesian coordinates"
            )
        if card.keyword in ALTERATIONS:
            self.model.warn(
                f"its *{card.keyword} {ALTERATIONS[card.keyword]}, which is not done here"
            )
        if card.keyword.endswith("SECTION") and "COMPOSITE" in card.parameters:
            self.model.warn("the layers of its COMPOSITE sections give no groups. Use the sets")
        if card.keyword not in PARAMETERS:
            return
        for name in card.parameters:
            if name not in card.known_parameters:
                self.model.warn(f"the parameter {name} of its *{card.keyword} is ignored")
        if found := re.search(r"<\w+>", " ".join([*card.parameters.values(), *card.words])):
            raise InputError(
                f"its *{card.keyword} uses the *PARAMETER {found[0]}, which is not evaluated "
                "here. Read the .pes file that Abaqus writes with the values, renamed to .inp"
            )

    def _surface(self, card: Card, instance: str, last: bool) -> None:
        """Note the set that a *SURFACE defines. ``last`` is its ``comes_last``."""
        kind, name = card.choice("TYPE", ("ELEMENT", "NODE")), card["NAME"]
        if "COMBINE" in card.parameters:
            self.spelling.setdefault(name.upper(), name)
            members = partial(self.sets.combined, card, instance)
            self.definitions.append(
                _Definition(Name("SURFACE", instance, name.upper()), members, comes_last=True)
            )
        elif kind == "NODE":
            self._define(
                "NSET", instance, name, partial(self.sets.surface_nodes, card, instance), last
            )
        elif kind == "ELEMENT" and "CROP" not in card.parameters:
            last |= not any(line[1][1:].isdecimal() for line in card.lines if len(line) > 1)
            self._define(
                "SURFACE", instance, name, partial(self.sets.surface_faces, card, instance), last
            )
        else:
            self.model.warn(f"its surface {name} is made of no elements or nodes, and is left out")

    def read(self, cards: list[Card], instance: str, position: list[list[str]]) -> None:
        """Take the cards of one instance, or those outside all parts."""
        sections, is_in_steps = [], False
        for card in cards:
            self._inspect(card)
            is_in_steps |= card.keyword == "STEP"
            define = partial(self._define, instance=instance, last=is_in_steps)
            if card.keyword == "NODE":
                keys = self.model.add_nodes(card, instance, position)
                if "NSET" in card.parameters:
                    define("NSET", name=card["NSET"], members=keys.copy)
            elif card.keyword == "ELEMENT":
                keys = self.model.add_elements(card, instance)
                if "ELSET" in card.parameters:
                    define("ELSET", name=card["ELSET"], members=keys.copy)
            elif card.keyword in ("NSET", "ELSET"):
                members = partial(self.sets.listed, card, instance)
                define(card.keyword, name=card[card.keyword], members=members)
            elif card.keyword == "SURFACE":
                self._surface(card, instance, is_in_steps)
            elif card.keyword.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(card.parameters):
                sections += [] if is_in_steps else [card]
        for card in sections:
            members = partial(self.sets.section, card, instance)
            self._define("MATERIAL", "", card["MATERIAL"], members, last=False)

    def resolved(self) -> list[Name]:
        """Fill the sets, and return them in the order of their numbers.

        A card that names a set gets what that set holds so far. If it holds nothing yet, the card
        waits for the later ones.
        """
        sets, waiting, names = self.sets, list(range(len(self.definitions))), {}
        while waiting:
            errors, held_up = dict[int, Undefined](), set[Name]()
            for index in waiting:
                name, members, _ = self.definitions[index]
                try:
                    kind, found = members()
                except Undefined as error:
                    errors[index] = error
                    held_up.add(name)
                    sets.unfinished.add(name)
                else:
                    sets.unfinished -= {name} - held_up
                    names[index] = name._replace(kind=kind)
                    sets.add(names[index], found)
            if len(errors) == len(waiting):
                raise InputError(str(errors[waiting[0]]))
            waiting = list(errors)
        order = sorted(names, key=lambda index: (self.definitions[index].comes_last, index))
        return list(dict.fromkeys(names[index] for index in order))


def _until(cards: Iterator[Card], end: str) -> list[Card]:
    """Consume the cards up to the keyword ``end``, and return them without it."""
    found = list[Card]()
    for card in cards:
        if card.keyword == end:
            return found
        found.append(card)
    raise InputError(f"the file is truncated: *{end[:3]} {end[3:]} is missing")


def _assembled(cards: Iterator[Card]) -> _Reader:
    """A reader that has taken each instance of a part, and then the cards outside the parts."""
    reader = _Reader()
    parts, placed, rest = dict[str, list[Card]](), set[str](), []
    for card in cards:
        if card.keyword == "PART":
            parts[card["NAME"].upper()] = _until(cards, "ENDPART")
        elif card.keyword == "INSTANCE":
            if "INSTANCE" in card.parameters:
                raise InputError(
                    f"its *INSTANCE {card['INSTANCE']} is imported from another analysis, which is "
                    "not followed here. Export the mesh with all its nodes and elements listed"
                )
            if (part := card["PART"].upper()) not in parts:
                raise InputError(f"the file is damaged: it has no part {card['PART']}")
            reader.spelling[instance := card["NAME"].upper()] = card["NAME"]
            reader.read(parts[part] + _until(cards, "ENDINSTANCE"), instance, card.lines)
            placed.add(part)
        else:
            rest.append(card)
    if len(parts) == 1 and not placed:  # a part that is exported alone
        rest = [*parts.popitem()[1], *rest]
    for name, own in parts.items():
        if name not in placed and any(card.keyword == "ELEMENT" for card in own):
            if not placed and not any(card.keyword == "ELEMENT" for card in rest):
                raise InputError("it has several parts, but no *INSTANCE that places one")
            reader.model.warn(f"its part {name} has no *INSTANCE, and is left out")
    keywords = Counter(card.keyword for card in rest)
    if keywords["ASSEMBLY"] > keywords["ENDASSEMBLY"]:
        reader.model.warn("it has no *END ASSEMBLY, so it may be truncated and lack some groups")
    reader.read(rest, instance="", position=[])
    return reader


def read_abaqus(path: Path) -> Elements:
    """The elements of an .inp file. Sets, surfaces and materials become groups, numbered from 1."""
    reader = _assembled(iter(read_cards(path)))
    model, sets, names = reader.model, reader.sets, reader.resolved()
    index = {key: k for k, key in enumerate(model.nodes)}

    def vertices(keys: Iterable[Key]) -> list[int]:
        try:
            return [index[key] for key in keys]
        except KeyError as error:
            number = error.args[0][1]
            raise InputError(f"the file is truncated or damaged: it has no node {number}") from None

    def blocks(shapes: Iterable[Shape]) -> list[Block]:
        alike = defaultdict(list)
        for dim, corners in shapes:
            alike[dim, len(corners)].append(vertices(corners))
        return [Block(dim, np.array(rows)) for (dim, _), rows in alike.items()]

    points = np.reshape(list(model.nodes.values()), (-1, 3))
    elements = Elements(
        points, blocks(sets.shapes(model.elements)), warnings=[*model.warnings.values()]
    )
    for shape, rows in model.of_higher_order:
        nodes = np.reshape([index.get(key, -1) for row in rows for key in row], (-1, shape.nodes))
        corners = nodes[:, shape.corners]
        elements.add_middles(Block(shape.dim, corners), nodes[:, corners.shape[1] :])
    instances_with = Counter(
        name for _, name in {each[1:] for each in names if each.kind != "MATERIAL"}
    )
    namesakes = dict[tuple[int, str], list[tuple[str, Label]]]()
    for number, (kind, instance, key) in enumerate(names, 1):
        name, members = reader.spelling[key], sets.members[Name(kind, instance, key)]
        name = (
            f"{reader.spelling[instance]}.{name}" if instance and instances_with[key] > 1 else name
        )
        if kind == "NSET":
            elements.node_sets[number, name] = np.array(vertices(members), dtype=np.int64)
            continue
        shapes = without_repeated_faces(members) if kind == "SURFACE" else sets.shapes(members)
        for block in blocks(shapes):
            elements.groups.setdefault(label := (block.dim, number, name), []).append(block)
            namesakes.setdefault((block.dim, name), []).append((kind, label))
    _rename_clashing_sets(elements, namesakes)
    return elements


def _rename_clashing_sets(
    elements: Elements, namesakes: dict[tuple[int, str], list[tuple[str, Label]]]
) -> None:
    """Rename each element set that differs from a material or a surface of the same name.

    ``namesakes`` has the kind and the label of each group, by its dimension and name.
    """
    for (dim, name), labels in namesakes.items():
        sets_of_elements = {label for kind, label in labels if kind == "ELSET"}
        others = {label for _, label in labels} - sets_of_elements
        for label in sets_of_elements if others else ():
            if _corners(elements.groups[label]) != _corners(elements.groups[min(others)]):
                elements.groups[dim, label[1], f"elements of {name}"] = elements.groups.pop(label)
                elements.warn(renamed("element set", name, f"elements of {name}"))


def _corners(blocks: list[Block]) -> set[frozenset[int]]:
    return {frozenset(row) for block in blocks for row in block.corners.tolist()}
