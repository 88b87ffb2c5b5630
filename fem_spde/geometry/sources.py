"""What a hierarchy makes its meshes from: a domain, a script or one mesh."""

import math
import os
from pathlib import Path
from typing import Any

from ..errors import InputError, positive_number, warn
from ..resources import require_memory
from .domains import Domain
from .mesh import Mesh
from .reading.files import mesh_file
from .subdivision import subdivided

_BYTES_PER_CELL = 900  # as for gmsh. A subdivision peaks at about half of it
_SMALLEST_FACTOR = 1e-30  # keeps the estimate of the cells finite


def _require_fits(first: Mesh, factor: float) -> None:
    """Raise ``LimitError`` unless ``first`` would fit in memory with its edges times ``factor``."""
    cells = len(first.cells) / max(factor, _SMALLEST_FACTOR) ** first.dim
    what = f"a mesh {1 / factor:.3g} times finer than {first!r}, with about {cells:.2g} cells,"
    require_memory(what, "Use fewer levels", cells * _BYTES_PER_CELL)


class Script(Domain):
    """The geometry that a .geo file describes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = mesh_file(path).absolute()
        self._warned: set[str] = set()
        self._first: Mesh | None = None

    def _run(self, h: float | None = None, factor: float | None = None) -> Mesh:
        """Mesh the script with ``h`` or ``factor``, and issue each kind of warning only once."""
        mesh, warnings = Mesh._read_quietly(self.path, h=h, factor=factor)
        for message in warnings:
            # From level to level, a warning differs only in its numbers.
            if (words := "".join(filter(str.isalpha, message))) not in self._warned:
                self._warned.add(words)
                warn(message)
        return mesh

    def mesh(self, h: float) -> Mesh:
        """An unstructured mesh, whatever sizes the script sets."""
        return self._run(h=positive_number("h", h))

    def scaled(self, factor: float) -> Mesh:
        """A mesh with the script's own sizes times a factor."""
        self._first = self._first or self._run(factor=1.0)
        _require_fits(self._first, factor)
        return self._first if factor == 1 else self._run(factor=factor)

    def __repr__(self) -> str:
        return repr(str(self.path))


class Subdivisions:
    """A mesh, and those that come from halving its edges again and again."""

    def __init__(self, mesh: Mesh) -> None:
        self._meshes, self.dim = [mesh], mesh.dim

    def scaled(self, factor: float) -> Mesh:
        """The mesh whose edges are ``factor`` times the first one's: 1, 1/2, 1/4 and so on.

        A factor in between gives the coarser of the two meshes.
        """
        _require_fits(self._meshes[0], factor)
        halvings = math.floor(1e-6 - math.log2(factor))
        while len(self._meshes) <= halvings:
            self._meshes.append(subdivided(self._meshes[-1]))
        return self._meshes[halvings]

    def __repr__(self) -> str:
        return repr(self._meshes[0])


def as_source(given: Any, has_h0: bool, refinement: float) -> Any:
    """The checked source of a hierarchy's meshes, from the user's ``domain``.

    With h0 that is a ``Domain``, which has ``mesh(h)``. Without it, that is a ``Script`` or
    ``Subdivisions``, which have ``scaled(factor)``.
    """
    is_path = isinstance(given, str | os.PathLike)
    if is_path and Path(given).suffix.lower() == ".geo":
        return Script(given)
    given = given._plain if isinstance(given, Mesh) else given
    if isinstance(given, Domain):
        if not has_h0:
            raise InputError(f"{given!r} has no mesh size of its own: give h0")
        return given
    if not (is_path or isinstance(given, Mesh) or hasattr(given, "topology")):
        raise InputError(
            "domain must be an Interval, Rectangle, Box, Polygon, Polyhedron, a mesh or the path "
            f"of a .geo or mesh file, not {given!r}. Several meshes are a list of levels already"
        )
    if has_h0 or math.log2(refinement) % 1:
        raise InputError(
            f"the domain {given!r} is a finished mesh, which is refined by halving its edges. "
            "Leave out h0, and let refinement be a power of two. For other sizes give a .geo file"
        )
    if is_path:
        return Subdivisions(Mesh.read(given))
    return Subdivisions(given if isinstance(given, Mesh) else Mesh.from_dolfinx(given))
