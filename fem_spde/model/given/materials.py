"""A coefficient that is given for each physical group of cells."""

from collections.abc import Callable, Mapping
from numbers import Integral
from weakref import WeakKeyDictionary

import numpy as np

from ...errors import InputError, warn
from ...geometry.groups import among, groups_named, listed, members, shared_number
from ...geometry.mesh import Mesh
from ...geometry.search.locate import curved_finder_of, finder_of

_memberships: WeakKeyDictionary[Mesh, dict[str | int, np.ndarray]] = WeakKeyDictionary()


def check_keys(name: str, given: Mapping) -> None:
    """Refuse a dict that is empty, or whose keys are not all names or numbers."""
    if not given or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in given):
        raise InputError(
            f"the keys of {name} must be the names or numbers of groups, not {list(given)!r}"
        )


def _is_in(mesh: Mesh, key: str | int, subject: str) -> np.ndarray:
    """Whether each cell is in a group. All the data on a mesh share the answer."""
    if key not in (known := _memberships.setdefault(mesh, {})):
        known[key] = among(mesh.cells, members(mesh.groups, key, mesh.dim, subject, warns=False))
    return known[key]


def _owners(name: str, keys: list[str | int], mesh: Mesh) -> np.ndarray:
    """For each cell, the position among ``keys`` of its group. It must be in exactly one."""
    owner = np.full(len(mesh.cells), -1)
    ambiguity = next(
        filter(None, (shared_number(mesh.groups, key, mesh.dim) for key in keys)), None
    )
    for index, key in enumerate(keys):
        is_member = _is_in(mesh, key, f"{name}[{key!r}]")
        if len(earlier := owner[is_member & (owner >= 0)]):
            of_cells = [group for group in mesh.groups if group.dim == mesh.dim]
            both = groups_named(of_cells, keys[earlier[0]]) + groups_named(of_cells, key)
            raise InputError(
                f"{name} has two values for some cells: the groups {keys[earlier[0]]!r} and "
                f"{key!r} overlap"
                + (f", since {ambiguity}" if ambiguity else f". They are {listed(both)}")
            )
        owner[is_member] = index
    if len(rest := mesh.cells[owner < 0]):
        groups = [g for g in mesh.groups if g.dim == mesh.dim and among(rest, g.simplices).any()]
        place = mesh.points[rest[0]].mean(axis=0).tolist()
        raise InputError(
            f"{name} has no value for {len(rest)} cells, as at x = {place}. "
            + (f"It leaves out the groups: {listed(groups)}" if groups else "They are in no group")
        )
    if ambiguity:
        warn(f"in {name}, {ambiguity}")
    return owner


class Materials:
    """Evaluates each group's function of a time and points, at the points of that group's cells.

    If the functions ``are_constant``, each is called at a single point.
    """

    def __init__(
        self,
        name: str,
        parts: Mapping[str | int, Callable[..., np.ndarray]],
        mesh: Mesh,
        are_constant: bool,
    ) -> None:
        self._parts, self._finder = list(parts.values()), curved_finder_of(mesh) or finder_of(mesh)
        self._owner, self._dim = _owners(name, list(parts), mesh), mesh.dim
        self._are_constant = are_constant

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        """The values at the points x of shape (3, n), of shape (components, n)."""
        owner = self._owner[self._finder(x[: self._dim])[0]]
        if self._are_constant and len(owner):
            return np.hstack([f(t, x[:, :1]) for f in self._parts]).take(owner, axis=1)
        places = [np.flatnonzero(owner == index) for index in range(len(self._parts))]
        found = [
            (at, f(t, x.take(at, axis=1)))
            for at, f in zip(places, self._parts, strict=True)
            if len(at)
        ]
        values = np.empty((len(found[0][1]) if found else 1, len(owner)))
        for at, rows in found:
            values[:, at] = rows
        return values
