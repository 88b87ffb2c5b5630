"""The mesh of an adaptive level in a checkpoint, with the mesh that it was cut from.

That first mesh tells which facets are chords of a curved wall. Any curves that bend the cells
of degree 2 are kept too.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..geometry.curves import Curves
from ..geometry.mesh import Mesh
from ..geometry.origin import Origin
from .saved_field import mesh_of, stored_mesh


def stored(mesh: Mesh) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a mesh's file."""
    (groups, arrays), origin = stored_mesh(mesh), mesh._origin
    if origin.base is not None and origin.base_facets is not None:
        arrays |= {"base_points": origin.base.points, "base_cells": origin.base.cells}
        arrays |= {"base_facets": origin.base_facets}
    if origin.curves is not None:
        arrays |= {f"curves_{name}": array for name, array in vars(origin.curves).items()}
    return {"groups": groups}, arrays


def restored(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], like: Mesh) -> Mesh:
    """The mesh of a file, in the coordinates of a mesh ``like`` it."""
    origin = Origin(is_periodic=like._origin.is_periodic)
    if "base_facets" in arrays:
        base = Mesh._unchecked(arrays["base_points"], arrays["base_cells"])
        origin = Origin(base, arrays["base_facets"], is_periodic=origin.is_periodic)
    if "curves_offsets" in arrays:
        parts = {each.name: arrays[f"curves_{each.name}"] for each in fields(Curves)}
        origin = replace(origin, curves=Curves(**parts))
    return mesh_of(header["groups"], arrays)._with(like._frame, origin)
