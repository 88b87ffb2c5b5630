"""A user's ``where``: a function of x, or some of a mesh's groups."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, unwrapped
from ..geometry.groups import Group, Key
from .coefficients import Coefficient

#: The argument ``where`` of a boundary condition or a functional.
Where = Callable[[np.ndarray], ArrayLike] | Key | Sequence[Key] | None
#: The same once it is checked: a predicate, the keys of some groups, or None for the default.
Selection = Coefficient | tuple[Key, ...] | None


def _key(given: Any) -> Key | None:
    """A group's name or number, or the group itself. It is None for anything else."""
    key = given if isinstance(given, str | Group) else unwrapped(given)
    return key if isinstance(key, str | Integral | Group) and not isinstance(key, bool) else None  # type: ignore[return-value]


def selection_of(where: Where) -> Selection:
    """The checked form of a user's ``where``."""
    if where is None:
        return None
    if callable(where):
        return Coefficient("where", where, timed=False)
    is_several = isinstance(where, list | tuple | set | frozenset)
    keys = [*map(_key, sorted(where, key=repr) if is_several else [where])]  # type: ignore[arg-type]
    if not keys or any(key is None for key in keys):
        raise InputError(
            "where must be a function of x, or a physical group's name or number, or a list of "
            f"groups, not {where!r:.200}"
        )
    return tuple(keys)  # type: ignore[arg-type]


def frozen(where: Where) -> Where:
    """A ``where`` that cannot be changed, and so can be hashed."""
    return tuple(where) if isinstance(where, list | set) else where
