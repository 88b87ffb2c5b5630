"""Medit's and FreeFem's text formats: counted tables, each row of which ends in a label.

meshio does not read FreeFem's, and takes Medit's only in one letter case and layout.
"""

import re

import numpy as np

from ...errors import InputError
from .elements import HIGHER_ORDER, Block, Elements
from .text import numbers, whole

# The dimension, the corners and the nodes of each of Medit's shapes.
_MEDIT = {
    "edges": (1, 2, 2), "triangles": (2, 3, 3), "quadrilaterals": (2, 4, 4),
    "tetrahedra": (3, 4, 4), "pyramids": (3, 5, 5), "prisms": (3, 6, 6), "pentahedra": (3, 6, 6),
    "hexahedra": (3, 8, 8), "hexaedra": (3, 8, 8), "edgesp2": (1, 2, 3), "trianglesp2": (2, 3, 6),
    "quadrilateralsq2": (2, 4, 9), "tetrahedrap2": (3, 4, 10), "hexahedraq2": (3, 8, 27),
}  # fmt: skip
_KEYWORD = re.compile(r"(?<!\S)([a-z]\w*)")
_FREEFEM = re.compile(r"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n")


def _add(elements: Elements, dim: int, corners: int, rows: np.ndarray, what: str) -> None:
    rows = whole(rows, what)
    if len(rows):
        elements.add(Block(dim, rows[:, :corners] - 1), {"": rows[:, -1]})


def read_medit(text: str) -> Elements:
    """The elements of a .mesh file. Their references become groups."""
    first, *parts = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', " ", text).lower())
    if first.strip() or parts[:1] != ["meshversionformatted"]:
        raise InputError("unknown format: a .mesh file of Medit starts with MeshVersionFormatted")
    sections = list(zip(parts[::2], parts[1::2], strict=True))

    def table(name: str, body: str, width: int) -> np.ndarray:
        values = numbers(body.split(), f"its {name}")
        if not len(values) or len(values) - 1 != values[0] * width:
            raise InputError(
                f"the file is truncated or damaged: its {name} are not as many as it announces"
            )
        return values[1:].reshape(-1, width)

    found = dict(sections)
    if found.get("dimension", "").strip() not in ("1", "2", "3") or "vertices" not in found:
        raise InputError("the file is truncated or damaged: it needs a Dimension and Vertices")
    points = table("vertices", found["vertices"], int(found["dimension"]) + 1)[:, :-1]
    elements = Elements(points, [])
    for name, body in sections:
        if name not in (*_MEDIT, "vertices", "end"):
            numbers(body.split(), f"its {name}")  # a keyword may be damaged
        if name in _MEDIT:
            dim, corners, nodes = _MEDIT[name]
            _add(elements, dim, corners, table(name, body, nodes + 1), f"its {name}")
            elements.warnings = [HIGHER_ORDER] if nodes > corners else elements.warnings
    is_full = any(block.dim == points.shape[1] for block in elements.blocks)
    if "end" not in found and not (is_full and parts[-1].strip() and text[-1].isspace()):
        raise InputError("the file is truncated: it stops short, and has no End")
    return elements


def is_freefem(text: str) -> bool:
    """Whether it starts with the numbers of vertices, cells and boundary facets."""
    return bool(_FREEFEM.match(text))


def read_freefem(text: str) -> Elements:
    """The elements of what savemesh writes in 2D or 3D. Regions and labels become groups."""
    values = numbers(text.split(), "its tables")
    counts = whole(values[:3], "its first line")
    for dim in 2, 3:
        widths = np.array([dim + 1, dim + 2, dim + 1])
        if len(values) == 3 + counts @ widths:
            parts = np.split(values[3:], np.cumsum(counts * widths)[:-1])
            points, cells, facets = map(np.reshape, parts, zip(counts, widths, strict=True))
            elements = Elements(points[:, :-1], [])
            _add(elements, dim, dim + 1, cells, "its cells")
            _add(elements, dim - 1, dim, facets, "its boundary")
            return elements
    raise InputError(
        f"the file is truncated or damaged: as FreeFem's it announces {counts[0]} vertices, "
        f"{counts[1]} cells and {counts[2]} boundary facets, but has {len(values) - 3} numbers"
    )
