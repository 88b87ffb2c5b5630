"""Reading Medit's text and binary formats: counted tables, each row of which ends in a label."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...errors import InputError
from .elements import Block, Elements
from .medit_sections import KEYWORDS, LAST_KNOWN_CODE, ORDERINGS, PASSED_OVER, SHAPES, Shape
from .text import numbers, whole

_KEYWORD = re.compile(r"(?<!\S)([a-z]\w*)")
#: A section's keyword, and a reader of its rows, given how many reals and integers each has.
Section = tuple[str, Callable[[int, int], np.ndarray]]
# The corners of the unit cube in Medit's order. The first two or four are a line's or a square's.
_CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def read_medit(text: str) -> Elements:
    """The elements of a .mesh file. Their references become groups."""
    first, *parts = _KEYWORD.split(re.sub(r'"[^"\n]*"|#.*', " ", text).lower())
    if first.strip() or parts[:1] != ["meshversionformatted"]:
        raise InputError("unknown format: a .mesh file of Medit starts with MeshVersionFormatted")
    bodies = list(zip(parts[::2], parts[1::2], strict=True))

    def table(name: str, body: str, reals: int, integers: int) -> np.ndarray:
        values = numbers(body.split(), f"its {name}")
        if not len(values) or len(values) - 1 != values[0] * (reals + integers):
            raise InputError(
                f"the file is truncated or damaged: its {name} are not as many as it announces"
            )
        rows = values[1:].reshape(-1, reals + integers)
        return rows if reals else whole(rows, f"its {name}")

    for name, body in bodies:
        if name not in (*SHAPES, "vertices", "end"):
            numbers(body.split(), f"its {name}")  # a keyword may be damaged
    dim = dict(bodies).get("dimension", "").strip()
    sections: list[Section] = [(name, partial(table, name, body)) for name, body in bodies]
    has_whole_rows = bool(parts[-1].strip()) and text[-1].isspace()
    return _elements(int(dim) if dim.isdecimal() else 0, sections, has_whole_rows)


def read_meshb(data: bytes) -> Elements:
    """The elements of a .meshb file of any version and byte order."""
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])

    def take(kind: str | np.dtype, position: int, count: int = 1) -> np.ndarray:
        if count < 0 or position + count * np.dtype(kind).itemsize > len(data):
            raise InputError("the file is truncated or damaged: it ends within a section")
        return np.frombuffer(data, kind, count, position)

    if order is None or (version := take(f"{order}i4", 4)[0]) not in (1, 2, 3, 4):
        raise InputError("unknown format: it is no binary file of Medit in the versions 1 to 4")
    code, real = np.dtype(f"{order}i4"), np.dtype(f"{order}f{4 if version == 1 else 8}")
    address, integer = (np.dtype(f"{order}i{8 if version >= k else 4}") for k in (3, 4))

    def table(position: int, reals: int, integers: int) -> np.ndarray:
        row = np.dtype([("reals", real, (reals,)), ("integers", integer, (integers,))])
        rows = take(row, position + integer.itemsize, int(take(integer, position)[0]))
        return (
            np.hstack([rows["reals"], rows["integers"]]) if reals else rows["integers"].astype(int)
        )

    # Each section starts with its code and the address of the next one.
    position, dim, sections = 8, 0, list[Section]()
    while 0 < position < len(data):
        number = int(take(code, position)[0])
        body = position + code.itemsize + address.itemsize
        if number in KEYWORDS or not 0 < number <= LAST_KNOWN_CODE:
            sections.append((KEYWORDS.get(number, f"of the code {number}"), partial(table, body)))
        if KEYWORDS.get(number) == "end":
            break
        if KEYWORDS.get(number) == "dimension":
            dim = int(take(code, body)[0])
        position = int(take(address, position + code.itemsize)[0])
        if position and position < body:
            raise InputError("the file is damaged: its sections do not follow each other")
    return _elements(dim, sections, has_whole_rows=position <= len(data))


def _elements(dim: int, sections: list[Section], has_whole_rows: bool) -> Elements:
    """The elements in a file's sections.

    ``has_whole_rows`` says that the file does not stop inside a number, so it may lack its End.
    """
    names, tables = [name for name, _ in sections], dict(sections)
    if dim not in (1, 2, 3) or "vertices" not in tables:
        raise InputError("the file is truncated or damaged: it needs a Dimension and Vertices")
    if names.count("vertices") > 1:
        raise InputError("it has several sections of Vertices. Save one mesh in a file")
    elements = Elements(tables["vertices"](dim, 1)[:, :-1].astype(float), blocks=[])
    orderings = {ORDERINGS[name]: table for name, table in sections if name in ORDERINGS}
    for name, table in sections:
        if name in SHAPES:
            shape, rows = SHAPES[name], table(0, SHAPES[name].nodes + 1)
            corners = list(_corners(name, shape, orderings.get(name)))
            elements.add(block := Block(shape.dim, rows[:, corners] - 1), tags={"": rows[:, -1]})
            if shape.nodes > shape.corners:
                others = None if name in orderings else rows[:, shape.corners : -1] - 1
                elements.add_middles(block, others)
        elif re.search("polygon|polyhedra", name):
            raise InputError(f"its {name} cannot be read. Save the mesh with simplices")
        elif name.startswith("periodic"):
            elements.is_periodic = True
        elif name not in ORDERINGS and not PASSED_OVER.fullmatch(name):
            elements.warn(f"its section {name} is not read, and any cells or groups in it are lost")
    if "end" not in tables and not (has_whole_rows and _fills_space(elements)):
        raise InputError("the file is truncated: it stops short, and has no End")
    return elements


def _fills_space(elements: Elements) -> bool:
    """Whether the cells have as many dimensions as the vertices span, so that none are missing."""
    spanned = np.count_nonzero(np.ptp(elements.points, axis=0)) if len(elements.points) else 0
    return any(block.dim >= spanned for block in elements.blocks)


def _corners(
    name: str, shape: Shape, ordering: Callable[[int, int], np.ndarray] | None
) -> Iterator[int]:
    """The positions of an element's corners among its nodes.

    They come first, unless the file has an ``ordering``, which gives each node's place on a
    lattice.
    """
    if ordering is None:
        yield from range(shape.corners)
        return
    if shape.corners == 2**shape.dim:
        places = _CUBE[: shape.corners, : shape.dim]
    elif shape.corners == shape.dim + 1:
        places = np.eye(shape.corners, dtype=int)
    else:
        raise InputError(f"its ordering of the nodes of {name} cannot be read. Save it without")
    lattice = ordering(0, places.shape[1])
    for place in places * lattice.max(initial=0):
        if len(lattice) != shape.nodes or not (is_here := (lattice == place).all(axis=1)).any():
            raise InputError(f"the file is damaged: its ordering of {name} lacks some nodes")
        yield int(is_here.argmax())
