"""The sections of Medit's formats: which hold elements, and which cannot change a mesh.

The text format names a section by a keyword, here in lower case, and the binary one by a code.
"""

import re
from typing import NamedTuple


class Shape(NamedTuple):
    """A kind of element. Unless an ordering says otherwise, its corners are its first nodes."""

    dim: int
    corners: int
    nodes: int


# For the degrees 1 to 4: the nodes, and the codes of the elements' sections and of their orderings.
_FAMILIES = {
    ("edges", "p", 1): ((2, 3, 4, 5), (5, 25, 92, 93), (141, 127, 128, 142)),
    ("triangles", "p", 2): ((3, 6, 10, 15), (6, 24, 90, 91), (143, 129, 130, 144)),
    ("quadrilaterals", "q", 2): ((4, 9, 16, 25), (7, 27, 88, 89), (145, 131, 132, 146)),
    ("tetrahedra", "p", 3): ((4, 10, 20, 35), (8, 30, 96, 97), (147, 133, 134, 148)),
    ("pyramids", "p", 3): ((5, 14, 30, 55), (49, 87, 100, 101), (149, 135, 136, 150)),
    ("prisms", "p", 3): ((6, 18, 40, 75), (9, 86, 102, 103), (151, 137, 138, 152)),
    ("hexahedra", "q", 3): ((8, 27, 64, 125), (10, 33, 98, 99), (153, 139, 140, 154)),
}
#: The shape in each section of elements.
SHAPES: dict[str, Shape] = {}
#: The section of elements that each ordering is for.
ORDERINGS: dict[str, str] = {}
#: The keyword of each code that may matter.
KEYWORDS = {
    3: "dimension", 4: "vertices", 46: "polyhedra", 47: "polygons", 54: "end",
    82: "periodicvertices", 83: "periodicedges", 84: "periodictriangles",
    85: "periodicquadrilaterals", 94: "irefgroups", 95: "drefgroups",
}  # fmt: skip
#: Up to this code, a section that ``KEYWORDS`` lacks is known to leave the mesh as it is.
LAST_KNOWN_CODE = 198

for (_family, _letter, _dim), _table in _FAMILIES.items():
    for _degree, (_nodes, _code, _ordering) in enumerate(zip(*_table, strict=True), 1):
        _full = f"{_family}{_letter}{_degree}"
        KEYWORDS[_code] = _family if _degree == 1 else _full
        KEYWORDS[_ordering] = f"{_full}ordering"
        SHAPES[KEYWORDS[_code]] = Shape(_dim, _table[0][0], _nodes)
        ORDERINGS[f"{_full}ordering"] = KEYWORDS[_code]
SHAPES |= {"pentahedra": SHAPES["prisms"], "hexaedra": SHAPES["hexahedra"]}  # older spellings

#: The keywords of hints to a mesher, links to a geometry, and solutions.
PASSED_OVER = re.compile(
    r"meshversionformatted|dimension|vertices|end|corners|ridges|required\w+|normal\w+|tangent\w+"
    r"|angleofcornerbound|(meshsupportofvertices|identityofmeshsupport|geometry|identifier)"
    r"|\w+on(geometric|support)\w+|subdomain\w*|boundingbox|\w*solat\w+|parallel\w+|fault_\w+"
    r"|extravertices\w+|\w+referenceelement|time|iterations|comments|bezierbasis|coarsehexahedra"
    r"|privatetable|byteflow|floatingpointprecision|boundarylayers|hvertices|metricvertices"
)
