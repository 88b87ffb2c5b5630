"""Physical groups: how they are tied to a mesh's vertices, and found by name or number."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError, warn, whole_number
from .outline import Outline
from .search.nearby import find_cells, within_reach
from .simplices import Simplices, check_range, indices, positions_among, read_only

_KINDS = "points", "lines", "surfaces", "volumes"  # by dimension
_MOST_LISTED = 20
_WHERE_FROM = (
    "In VTK's and XDMF files, only arrays of integers on the cells give groups, and a second XDMF "
    "file of tags is read with Mesh.read(path, facets=…)"
)


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """A physical group: a named or numbered part of a mesh, such as a wall or a material.

    Args:
        name: The group's name, which is empty if it has none.
        number: The group's number. Groups of different dimensions may share one.
        dim: The dimension of its simplices: 0 for points, 1 for lines, and so on.
        simplices: Indices of the mesh's vertices, of shape (k, dim + 1).
    """

    name: str
    number: int
    dim: int
    simplices: np.ndarray
    #: False if it also runs through the domain on nodes of its own, which are lost.
    _is_whole: bool = True

    def __post_init__(self) -> None:
        dim = whole_number("a group's dim", self.dim, minimum=0)
        simplices = indices("a group's simplices", self.simplices, (dim + 1,))
        vars(self).update(number=int(self.number), dim=dim, simplices=read_only(simplices))

    def __reduce__(self) -> tuple:
        return Group, (self.name, self.number, self.dim, self.simplices, self._is_whole)

    def __repr__(self) -> str:
        count = len(self.simplices)
        return f"Group({self.name!r}, number={self.number}, dim={self.dim}, {count} simplices)"


#: What names a group: its name, its number, or the same group of any level.
Key = str | int | Group


@dataclass(frozen=True, eq=False)
class Renumbering:
    """Renumbers groups from the given ``points`` to the vertices, the points that cells use.

    OpenCASCADE copies a curve into the surface that it bounds, so a group can lie on a copy of the
    wall, with nodes of its own. Such a group gets the wall's facets.

    Attributes:
        points: The given points, with all their coordinates.
        axes: The coordinates that the mesh keeps.
        numbers: The vertex of each point, or −1 if no cell uses it.
        cells: The cells, in the new numbers.
    """

    points: np.ndarray
    axes: list[int]
    numbers: np.ndarray
    cells: np.ndarray

    @cached_property
    def _vertices(self) -> np.ndarray:
        return self.points[self.numbers >= 0]

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._vertices[:, self.axes], self.cells)

    def __call__(self, group: Group) -> Group:
        """The group in the new numbers, without its simplices that lie off the mesh."""
        if not isinstance(group, Group):
            raise InputError(f"groups must hold Group objects, not {group!r}")
        check_range(repr(group), group.simplices, len(self.numbers))
        simplices = self.numbers[group.simplices]
        is_attached = (simplices >= 0).all(axis=1)
        loose = group.simplices[~is_attached]
        group = replace(group, simplices=simplices[is_attached])
        if not len(loose) or group.dim >= len(self.axes):
            return group
        corners = self.points[loose]
        if group.dim < len(self.axes) - 1 or not group.dim:
            distances, nearest = KDTree(self._vertices).query(corners)
            is_found = (distances <= self._outline.blur).all(axis=1)
            found = nearest[is_found]
        else:
            found, is_found = self._copied_facets(corners)
        lost = corners[~is_found & self._is_in_plane(corners)].mean(axis=1)[:, self.axes]
        inside = find_cells(Simplices(self._vertices[:, self.axes][self.cells]), lost) >= 0
        found = found[~among(found, group.simplices)]
        simplices = np.vstack([group.simplices, found])
        return replace(group, simplices=simplices, _is_whole=group._is_whole and not inside.any())

    def _is_in_plane(self, corners: np.ndarray) -> np.ndarray:
        """Whether each simplex has the mesh's own values in the coordinates that are dropped."""
        heights = np.abs(np.delete(corners - self._vertices[0], self.axes, axis=2))
        return (heights <= self._outline.blur).all(axis=(1, 2))

    def _copied_facets(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The boundary facets that loose facets cover, and which loose facets lie on the wall."""
        wall, is_copy = self._outline, self._is_in_plane(corners)
        corners = corners[:, :, self.axes]
        reach = wall.diameters * wall.turns / 2 + wall.blur
        centres = corners.mean(axis=1)
        is_copy &= within_reach(centres, wall.corners, reach)
        if not is_copy.any():
            return wall.facets[:0], is_copy
        # A copy takes the reach of the nearest boundary facet. Only a facet that it covers counts.
        reach = reach[KDTree(wall.corners.mean(axis=1)).query(centres[is_copy])[1]]
        probes = np.concatenate([wall.corners, wall.corners.mean(axis=1, keepdims=True)], axis=1)
        covered = within_reach(probes.reshape(-1, len(self.axes)), corners[is_copy], reach)
        return wall.facets[covered.reshape(len(probes), -1).all(axis=1)], is_copy


def among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each simplex is one of some others, in any order of its vertices."""
    return positions_among(simplices, others) >= 0


def groups_named(groups: Sequence[Group], key: Key) -> list[Group]:
    """The groups whose name or number is ``key``.

    If there are none, the case of a name is ignored, and "name=number" is understood too.
    """
    if isinstance(key, Group):
        label = key.name, key.number, key.dim
        return [group for group in groups if (group.name, group.number, group.dim) == label]
    exact = [group for group in groups if key in (group.name, group.number)]
    folded = str(key).casefold()
    return exact or [
        group
        for group in groups
        if folded in (group.name.casefold(), f"{group.name.casefold()}={group.number}")
    ]


def listed(groups: Sequence[Group]) -> str:
    """Some groups' names and numbers, for a message."""
    uses = Counter(group.name for group in groups)

    def label(group: Group) -> str:
        if not group.name:
            return str(group.number)
        is_shared = uses[group.name] > 1  # as the name of a file's array is
        return (
            repr(f"{group.name}={group.number}")
            if is_shared
            else f"{group.name!r} ({group.number})"
        )

    shown = [label(group) for group in groups[:_MOST_LISTED]]
    return ", ".join(shown) + f" and {len(groups) - len(shown)} more" * (len(groups) > len(shown))


def shared_number(groups: Sequence[Group], key: Key, dim: int) -> str | None:
    """A message if ``key`` is the number of several different groups, and otherwise None.

    Two arrays of tags in one file may well use the same numbers.
    """
    numbered = [group for group in groups if group.dim == dim and group.number == key]
    if len({group.name for group in numbered}) < 2 or all(
        len(group.simplices) == len(numbered[0].simplices)
        and among(group.simplices, numbered[0].simplices).all()
        for group in numbered[1:]
    ):
        return None
    names = " and ".join(dict.fromkeys(repr(group.name) for group in numbered))
    example = f"{max((group.name for group in numbered), key=bool)}={key}"
    return (
        f"the number {key} means all of several groups, with the names {names}. To choose one, "
        f"give its name too, as in {example!r}"
    )


def _no_match(groups: Sequence[Group], key: Key, dim: int, subject: str) -> InputError:
    """The error for a key that names no group of this dimension, with those that exist."""
    wanted = f"physical group of {_KINDS[dim]}"
    fitting = [group for group in groups if group.dim == dim]
    offer = (
        f"The mesh has: {listed(fitting)}"
        if fitting
        else f"The mesh has no groups of {_KINDS[dim]}"
    )
    hint = "" if fitting else f". {_WHERE_FROM}"
    if others := groups_named(groups, key):
        kinds = " and ".join(dict.fromkeys(_KINDS[group.dim] for group in others))
        return InputError(
            f"{subject} needs a {wanted}, but {key!r} is a group of {kinds}. {offer}{hint}"
        )
    if groups and not fitting:
        offer += f", only ones of other dimensions: {listed(groups)}"
    elif smaller := [group for group in groups if group.dim < dim < max(x.dim for x in groups)]:
        offer += f", and of fewer dimensions: {listed(smaller)}"
    return InputError(f"{subject} matches no {wanted}. {offer}{hint}")


def dimension_of(groups: Sequence[Group], key: Key, subject: str) -> int:
    """The dimension of the groups that ``key`` names, where any would do.

    A name means the same part in all dimensions, so the highest is taken. A number does not.
    """
    if not (named := groups_named(groups, key)):
        offer = f"has: {listed(groups)}" if groups else f"has no groups. {_WHERE_FROM}"
        raise InputError(f"{subject} matches no physical group. The mesh {offer}")
    dims = sorted({group.dim for group in named})
    if len(dims) > 1 and not isinstance(key, str):
        raise InputError(
            f"{subject} could mean a group of {' or of '.join(_KINDS[dim] for dim in dims)}. Give "
            f"its name, or mesh.group({key}, dim={dims[-1]})."
        )
    return dims[-1]


def members(
    groups: Sequence[Group], key: Key, dim: int, subject: str, warns: bool = True
) -> np.ndarray:
    """The vertices of all simplices in the groups that ``key`` names, of shape (k, dim + 1).

    ``subject`` names the user's argument in messages. With ``warns``, a number that several
    different groups share causes a warning.
    """
    if not (named := groups_named([group for group in groups if group.dim == dim], key)):
        raise _no_match(groups, key, dim, subject)
    if not all(group._is_whole for group in named):
        raise InputError(
            f"{subject} is a group that runs through the domain without being part of its mesh. "
            "Remove that part from the group, or embed it (in gmsh: BooleanFragments, or "
            "Point{…} In Surface{…})"
        )
    if warns and (message := shared_number(named, key, dim)):
        warn(f"in {subject}, {message}")
    return np.vstack([group.simplices for group in named])
