"""A coefficient that is given for each physical group of cells."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...errors import InputError, warn
from ...geometry.groups import among, called, listed, members, shared_number
from ...geometry.mesh import Mesh
from ...geometry.search.locate import finder_of

_memberships: WeakKeyDictionary[Mesh, dict[Any, np.ndarray]] = WeakKeyDictionary()


def check_keys(name: str, given: Mapping[Any, Any]) -> None:
    """Refuse what cannot be groups on any mesh."""
    if not given or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in given):
        raise InputError(
            f"the keys of {name} must be the names or numbers of groups, not {list(given)!r}"
        )


def _is_in(mesh: Mesh, key: Any, subject: str) -> np.ndarray:
    """Whether each cell is in a group. All the data on a mesh share the answer."""
    if key not in (known := _memberships.setdefault(mesh, {})):
        known[key] = among(mesh.cells, members(mesh.groups, key, mesh.dim, subject, warns=False))
    return known[key]


def _owners(name: str, keys: list[Any], mesh: Mesh) -> np.ndarray:
    """For each cell, the position of its group among the keys."""
    owner = np.full(len(mesh.cells), -1)
    doubt = next(filter(None, (shared_number(mesh.groups, key, mesh.dim) for key in keys)), None)
    for index, key in enumerate(keys):
        mine = _is_in(mesh, key, f"{name}[{key!r}]")
        if len(rivals := owner[mine & (owner >= 0)]):
            of_cells = [group for group in mesh.groups if group.dim == mesh.dim]
            both = called(of_cells, keys[rivals[0]]) + called(of_cells, key)
            raise InputError(
                f"{name} has two values for some cells: the groups {keys[rivals[0]]!r} and "
                f"{key!r} overlap" + (f", since {doubt}" if doubt else f". They are {listed(both)}")
            )
        owner[mine] = index
    if len(rest := mesh.cells[owner < 0]):
        groups = [g for g in mesh.groups if g.dim == mesh.dim and among(rest, g.simplices).any()]
        place = mesh.points[rest[0]].mean(axis=0).tolist()
        raise InputError(
            f"{name} has no value for {len(rest)} cells, as at x = {place}. "
            + (f"It leaves out the groups: {listed(groups)}" if groups else "They are in no group")
        )
    if doubt:
        warn(f"in {name}, {doubt}")
    return owner


class Materials:
    """Each group's function of a time and points, which sees only the points of its own cells.

    If the functions ``are_constant``, one value of each is looked up.
    """

    def __init__(
        self, name: str, parts: Mapping[Any, Callable[..., Any]], mesh: Mesh, are_constant: bool
    ) -> None:
        self._parts, self._finder = list(parts.values()), finder_of(mesh)
        self._owner, self._dim = _owners(name, list(parts), mesh), mesh.dim
        self._are_constant = are_constant

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        """A row for each component."""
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
