"""The shapes of the element types, and which corners the label of a face means."""

import re
from typing import NamedTuple

from ....errors import InputError

_SOLIDS = {4: 4, 10: 4, 5: 5, 13: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8}  # the corners, by the nodes
_PLANES = {3: 3, 6: 3, 4: 4, 8: 4, 9: 4}
# The corners of the faces S1, S2, …, counted from 1, by an element's dimension and corners.
_FACES = {
    (1, 2): ["1", "2"],
    (2, 3): ["12", "23", "31"],
    (2, 4): ["12", "23", "34", "41"],
    (3, 4): ["123", "142", "243", "341"],
    (3, 5): ["1234", "152", "253", "354", "451"],
    (3, 6): ["123", "465", "1254", "2365", "3146"],
    (3, 8): ["1234", "5876", "1562", "2673", "3784", "4851"],
}
# Masses, springs, gaps, connectors, and the elements of pipe networks.
_NO_EXTENT = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|FLINK|FPC?[23]D|D$"
)
_LINE = re.compile(r"(?:T[23]D|DCC?1D|AC1D|R[23]D|RB[23]D)([23])(?<!R3D3)")
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_PLANE = re.compile(r"(?:CP[ES]G?|D?CC?G?AX|[A-Z]*C2D|COH2D|COHAX)(\d)")
_SHELL = re.compile(r"(?:D?S|STRI|(?:M|R|SFM)3D)(\d)")
_SOLID = re.compile(r"(?:[A-Z]*C3D|COH3D|SC|CSS)(\d+)")


class ElementType(NamedTuple):
    """A type of element that has a length, an area or a volume.

    Attributes:
        nodes: The number of an element's nodes.
        corners: The positions of its corners among the nodes.
        is_thin: Whether it is a shell or a beam, which stands for a solid and so has sides.
    """

    name: str
    dim: int
    nodes: int
    corners: tuple[int, ...]
    is_thin: bool = False

    @property
    def faces(self) -> list[tuple[int, ...]]:
        """The positions among the corners of each face, or each edge of a plane element."""
        return [tuple(int(k) - 1 for k in face) for face in _FACES[self.dim, len(self.corners)]]

    def face(self, label: str) -> tuple[int, tuple[int, ...]] | None:
        """The dimension of the face with a label, and its positions among the corners.

        The side of a shell or a beam is the whole element. CalculiX calls a shell's sides S1 and
        S2, and its edges S3 and so on, where Abaqus has SNEG and SPOS, and E1 and so on.
        """
        side = self.dim, tuple(range(len(self.corners)))
        if label in ("SPOS", "SNEG", "SP", "SN"):
            return side if self.dim < 3 else None
        if not (match := re.fullmatch(r"(S|E|END)(\d)", label)):
            return None
        number = int(match[2])
        if self.is_thin and match[1] == "S":
            if self.dim == 1 or number <= 2:
                return side
            number -= 2
        return (self.dim - 1, self.faces[number - 1]) if 0 < number <= len(self.faces) else None


def element_type(name: str) -> ElementType | None:
    """The type with a name such as DC3D10, or None if its elements have no extent."""
    if _NO_EXTENT.match(name := name.upper()):
        return None
    if line := _LINE.match(name):
        return ElementType(name, 1, int(line[1]), (0, int(line[1]) - 1))
    if beam := _BEAM.match(name):
        nodes = 3 if beam[1] == "2" else 2
        return ElementType(name, 1, nodes, (0, nodes - 1), is_thin=True)
    for dim, pattern, corners in (2, _PLANE, _PLANES), (2, _SHELL, _PLANES), (3, _SOLID, _SOLIDS):
        if (match := pattern.match(name)) and (nodes := int(match[1])) in corners:
            return ElementType(
                name, dim, nodes, tuple(range(corners[nodes])), is_thin=pattern is _SHELL
            )
    raise InputError(f"its element type {name} is not known here. Export the mesh without it")
