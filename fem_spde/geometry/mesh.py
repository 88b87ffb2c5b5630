"""The mesh: simplices in one, two or three dimensions, with their physical groups."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..compat import dolfinx
from ..errors import InputError, blaming, warn, whole_number
from .checks import check_tiling, check_unattached
from .curves import Curves
from .element import Element, Quadratic
from .frame import Frame
from .groups import Group, Renumbering, dimension_of, groups_named, members
from .origin import Origin
from .outline import Outline
from .reading.dolfinx_mesh import gather
from .reading.elements import HIGHER_ORDER, Elements
from .reading.files import mesh_file, read_elements
from .reading.splitting import split, unattached
from .simplices import (
    check_range,
    coordinates,
    facets_of,
    indices,
    read_only,
    row_keys,
    signed_volumes,
    unmatched,
)

_INSET = 1e-4  # of a cell: far more than a search takes for rounding, and far less than an error
_UNKNOWN_ORIGIN = Origin()


class Joints(NamedTuple):
    """Where a mesh has been cut open.

    Attributes:
        originals: For each vertex, the one that it is a copy of, or else itself.
        sides: For each joint, the vertices of its facets on both sides, of shape (2, facets, d).
    """

    originals: np.ndarray
    sides: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Mesh:
    """An immutable mesh of intervals, triangles or tetrahedra.

    Args:
        points: The coordinates, of shape (n, d). The vertices keep their order, but those that no
            cell uses are dropped, and so are constant coordinates.
        cells: Indices into ``points``, of shape (m, d + 1). Cells may have either orientation. Flat
            and overlapping cells are refused.
        groups: The physical groups, whose simplices also index ``points``.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: tuple[Group, ...]
    _frame: Frame
    _origin: Origin = _UNKNOWN_ORIGIN
    # A problem that is axisymmetric or has contacts gets a mesh of its own, in model/meshing.py.
    _is_revolved: bool = False
    _joints: Joints | None = None
    _made_from: "Mesh | None" = None
    _made_for: tuple = (False, ())
    # So does a level of degree 2. Its fields are on a further mesh, whose vertices are its nodes.
    _degree: int = 1
    _nodes_of: "Mesh | None" = None

    def __init__(self, points: ArrayLike, cells: ArrayLike, groups: Iterable[Group] = ()) -> None:
        for message in self._store(points, cells, groups, check=True):
            warn(message)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        h: float | None = None,
        *,
        facets: str | os.PathLike[str] | None = None,
    ) -> "Mesh":
        """Read a mesh file, or run a .geo script and mesh its geometry.

        A script is a program that can run commands, so read only those you trust.

        Args:
            path: The script or the file. The formats are gmsh's and FreeFem's .msh, .xdmf, Abaqus's
                .inp, Medit's .mesh and .meshb, and VTK's .vtk, .vtu, .pvtu, .pvd, .vtp, .vts, .vtr
                and .vti.
            h: For a script, a mesh size that replaces those which it sets.
            facets: For an XDMF file, a second one with the tags of the facets.
        """
        mesh, warnings = cls._read_quietly(
            mesh_file(path), h=h, facets=None if facets is None else mesh_file(facets)
        )
        for message in warnings:
            warn(message)
        return mesh

    @classmethod
    def from_dolfinx(cls, mesh: "dolfinx.mesh.Mesh") -> "Mesh":
        """A copy of the whole of a dolfinx mesh. All ranks of ``mesh.comm`` must call this.

        The vertices are sorted by x, then y, then z, however the mesh is distributed.
        """
        elements = gather(mesh)
        with blaming("the dolfinx mesh"):
            copy, warnings = cls._from_elements(elements)
        for message in warnings:
            warn(message)
        return copy

    @classmethod
    def _read_quietly(
        cls,
        path: Path,
        h: float | None = None,
        facets: Path | None = None,
        factor: float | None = None,
    ) -> tuple["Mesh", list[str]]:
        """The mesh in a file, and its warnings. The arguments are those of ``read_elements``."""
        with blaming(path):
            mesh, warnings = cls._from_elements(read_elements(path, h, facets, factor))
        return mesh, [f"{path}: {message}" for message in warnings]

    @classmethod
    def _from_elements(cls, elements: Elements) -> tuple["Mesh", list[str]]:
        """The checked mesh, and the warnings that it deserves."""
        points, cells, members = split(elements)
        groups = [Group(name, number, dim, rows) for (dim, number, name), rows in members.items()]
        mesh = cls.__new__(cls)
        warnings = elements.warnings + mesh._store(points, cells, groups, check=True)
        for simplices in [] if elements.has_construction_lines else unattached(elements, cells):
            warnings += check_unattached(points[simplices], mesh._frame, mesh._outline)
        is_bent = HIGHER_ORDER not in warnings
        origin = Origin.of_elements(mesh, elements, points, np.unique(cells), is_bent)
        return mesh._with(mesh._frame, origin), warnings

    @classmethod
    def _unchecked(
        cls, points: ArrayLike, cells: ArrayLike, groups: Iterable[Group] = ()
    ) -> "Mesh":
        """A mesh whose cells are known to tile a domain, because we generated or stored them."""
        mesh = cls.__new__(cls)
        mesh._store(points, cells, groups, check=False)
        return mesh

    def _with(self, frame: Frame, origin: Origin) -> "Mesh":
        """Set the frame and the origin of a mesh that has just been made, and return it."""
        vars(self).update(_frame=frame, _origin=origin)
        return self

    def _store(
        self, points: ArrayLike, cells: ArrayLike, groups: Iterable[Group], check: bool
    ) -> list[str]:
        """Set the attributes. Returns the warnings from the ``check`` that the cells tile."""
        points, cells = coordinates("points", points), indices("cells", cells, widths=(2, 3, 4))
        if points.ndim == 1:
            points = points[:, None]
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise InputError(f"points must have shape (n, 1), (n, 2) or (n, 3), not {points.shape}")
        if len(cells) == 0:
            raise InputError("cells is empty")
        check_range("cells", cells, len(points))

        used = np.zeros(len(points), dtype=bool)
        used[cells] = True
        numbers = np.where(used, used.cumsum() - 1, -1)
        frame = Frame.of(points[used], dim=cells.shape[1] - 1)
        cells = numbers[cells]
        renumbered = Renumbering(points, list(frame.axes), numbers, cells)
        vertices = points[used].take(frame.axes, axis=1)
        vars(self).update(points=read_only(vertices), cells=read_only(cells), _frame=frame)
        # The groups come after the check, since placing them needs sound cells.
        warnings = check_tiling(self.points, self.cells) if check else []
        vars(self).update(groups=tuple(map(renumbered, groups)))
        return warnings

    @property
    def dim(self) -> int:
        """The dimension d of the cells and of the space."""
        return self.points.shape[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        """The length, area or volume of each cell."""
        return read_only(np.abs(signed_volumes(self.points[self.cells])))

    @property
    def measure(self) -> float:
        """The length, area or volume of the domain."""
        return float(self.volumes.sum())

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """The vertices of the facets that belong to one cell only, of shape (k, d)."""
        facets = facets_of(np.sort(self.cells, axis=1))
        return read_only(facets[unmatched(row_keys(facets))])

    def group(self, key: str | int, dim: int | None = None) -> Group:
        """The physical group with a name or a number.

        Args:
            key: Its name or its number.
            dim: Its dimension, which is needed only if groups of several have that number.
        """
        subject = f"group({key!r})"
        dim = dimension_of(self.groups, key, subject) if dim is None else dim
        members(self.groups, key, whole_number("dim", dim, minimum=0), subject, warns=False)
        first, *others = groups_named([each for each in self.groups if each.dim == dim], key)
        if others:
            example = f"{first.name}={first.number}"
            raise InputError(f"{subject} means several groups. Choose one, as in {example!r}.")
        return first

    @property
    def _plain(self) -> "Mesh":
        """The mesh as the user has given it, which is the one to refine."""
        if self._made_from is None and self._is_revolved:  # it comes from a file
            vars(self).update(_made_from=self._unchecked(self.points, self.cells, self.groups))
        return self._made_from or self

    def _copy(self, **changes: object) -> "Mesh":
        """Another mesh with the same arrays, and other values for some private attributes."""
        other, own = self.__new__(type(self)), vars(self)
        kept = *self.__dataclass_fields__, "volumes", "boundary_facets", "_outline"
        vars(other).update({name: own[name] for name in kept if name in own} | changes)
        return other

    def _as_quadratic(self) -> "Mesh":
        """This mesh for a level of degree 2."""
        return self._copy(_degree=2, _made_from=self._plain)

    def _with_nodes_at(self, points: np.ndarray, straight: np.ndarray) -> "Mesh":
        """This new mesh with the element whose nodes have moved from ``straight`` to ``points``."""
        if len(points) == len(self.points):
            return self
        if (offsets := points - straight).any():
            self._with(self._frame, Origin(curves=Curves(self.points, self.cells, offsets)))
        return self._as_quadratic()

    @cached_property
    def _element(self) -> Element:
        """The element of the mesh's degree."""
        if self._degree == 1:
            return Element(self.points)
        flat, curves = Quadratic(self.points, self.cells), self._origin.curves
        return flat if curves is None else curves.bending(flat)

    def _circumference(self, x: np.ndarray) -> np.ndarray | float:
        """The weight of integrals at points (3, n): 2πr in an axisymmetric problem, and else 1."""
        return 2 * np.pi * np.abs(x[0]) if self._is_revolved else 1.0

    def _revolved_as(self, is_revolved: bool) -> "Mesh":
        """Say whether a mesh that has just been made is turned about its axis, and return it."""
        vars(self).update(_is_revolved=is_revolved, _made_for=() if is_revolved else (False, ()))
        return self

    @cached_property
    def _inner_points(self) -> np.ndarray:
        """The vertices, with those on a joint moved a little into a cell on their own side."""
        if self._joints is None:
            return self.points
        points, centres = self.points.copy(), self.points[self.cells].mean(axis=1)
        cell, corner = np.nonzero(self._is_on_joint[self.cells])
        vertices = self.cells[cell, corner]
        points[vertices] = self.points[vertices] + _INSET * (centres[cell] - self.points[vertices])
        return points

    @cached_property
    def _is_on_joint(self) -> np.ndarray:
        """For each vertex, whether there is a copy of it."""
        originals = np.arange(len(self.points)) if self._joints is None else self._joints.originals
        return np.bincount(originals)[originals] > 1

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self.points, self.cells)

    def __reduce__(self) -> tuple:
        state: dict[str, Any] = {"_frame": self._frame, "_origin": self._origin}
        if self._made_from is not None or self._is_revolved:
            made = "_is_revolved", "_joints", "_made_from", "_degree", "_nodes_of"
            state |= {name: getattr(self, name) for name in made}
            state |= {"_made_for": ()}  # it may have functions that cannot be pickled
        return self._unchecked, (self.points, self.cells, self.groups), state

    def __repr__(self) -> str:
        return f"Mesh({self.dim}D, {len(self.points)} vertices, {len(self.cells)} cells)"
