"""Reading what FreeFem's savemesh writes: three counted tables, whose rows end in a label."""

import re

import numpy as np

from ...errors import InputError
from .elements import Block, Elements
from .text import numbers, whole

_COUNTS = re.compile(r"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n")


def is_freefem(text: str) -> bool:
    """Whether the text starts with the numbers of vertices, cells and boundary facets."""
    return bool(_COUNTS.match(text))


def read_freefem(text: str) -> Elements:
    """The elements of a mesh in 2D or 3D. Regions and labels become groups."""
    values = numbers(text.split(), "its tables")
    counts = whole(values[:3], "its first line")
    for dim in 2, 3:
        widths = np.array([dim + 1, dim + 2, dim + 1])
        if len(values) == 3 + counts @ widths:
            parts = np.split(values[3:], np.cumsum(counts * widths)[:-1])
            points, cells, facets = map(np.reshape, parts, zip(counts, widths, strict=True))
            elements = Elements(points[:, :-1], blocks=[])
            for rows in whole(cells, "its cells"), whole(facets, "its boundary"):
                elements.add(Block(rows.shape[1] - 2, rows[:, :-1] - 1), tags={"": rows[:, -1]})
            return elements
    raise InputError(
        f"the file is truncated or damaged: as FreeFem's it announces {counts[0]} vertices, "
        f"{counts[1]} cells and {counts[2]} boundary facets, but has {len(values) - 3} numbers"
    )
