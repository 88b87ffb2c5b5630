"""The syntax of Abaqus's input files, and the shapes of its elements."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from .text import decoded

_DEEPEST = 16  # includes within includes, beyond which they are taken to go round
_SOLIDS = {4: 4, 10: 4, 5: 5, 13: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8}  # the corners, by the nodes
_PLANES = {3: 3, 6: 3, 4: 4, 8: 4, 9: 4}
#: The corners of the faces S1, S2, …, counted from 1, by an element's dimension and corners.
FACES = {
    (1, 2): ["1", "2"],
    (2, 3): ["12", "23", "31"],
    (2, 4): ["12", "23", "34", "41"],
    (3, 4): ["123", "142", "243", "341"],
    (3, 5): ["1234", "152", "253", "354", "451"],
    (3, 6): ["123", "465", "1254", "2365", "3146"],
    (3, 8): ["1234", "5876", "1562", "2673", "3784", "4851"],
}


@dataclass
class Card:
    """A keyword and its parameters' names in upper case, and the words of its data lines."""

    keyword: str
    parameters: dict[str, str]
    lines: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        """Those of all lines."""
        return [word for line in self.lines for word in line if word]

    def __getitem__(self, name: str) -> str:
        if not self.parameters.get(name):
            raise InputError(f"the file is damaged: a *{self.keyword} lacks its {name}=")
        return self.parameters[name]


def _words(line: str) -> list[str]:
    return [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]


def read_cards(path: Path, cards: list[Card] | None = None, depth: int = 0) -> list[Card]:
    """Those of a file and of the files that it includes."""
    if depth > _DEEPEST or not path.is_file():
        raise InputError(f"it includes {path}, which is missing or includes itself")
    cards, text = [] if cards is None else cards, decoded(path.read_bytes())
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    for line in filter(None, map(str.strip, re.sub(r",\s*\n(?=[^*\n]*=)", ",", text).split("\n"))):
        if not line.startswith("*"):
            if not cards:
                raise InputError("unknown format: an .inp file of Abaqus starts with a *keyword")
            cards[-1].lines.append(_words(line))
            continue
        keyword, *parts = _words(line[1:])
        pairs = (part.partition("=") for part in parts)
        parameters = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        card = Card(keyword.upper().replace(" ", ""), parameters)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in parameters:
            read_cards(path.parent / card["INPUT"].replace("\\", "/"), cards, depth + 1)
    return cards


def shape_of(kind: str) -> tuple[int, int, list[int]] | None:
    """An element type's dimension, its nodes and which are corners, or None if it has no extent."""
    if re.match(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP", kind := kind.upper()):
        return None
    if line := re.match(r"(?:T[23]D|DCC?1D|AC1D|R2D)([23])|(?:B|PIPE)[23]([123])", kind):
        nodes = int(line[1]) if line[1] else 2 + (line[2] == "2")
        return 1, nodes, [0, nodes - 1]
    plane = re.match(r"(?:CP[ES]G?|D?CC?G?AX|[A-Z]*C2D|D?S|STRI|(?:M|R|SFM)3D)(\d)", kind)
    solid = re.match(r"[A-Z]*C3D(\d+)", kind)
    for dim, match, corners in (2, plane, _PLANES), (3, solid, _SOLIDS):
        if match and (nodes := int(match[1])) in corners:
            return dim, nodes, list(range(corners[nodes]))
    raise InputError(f"its element type {kind} is not known")
