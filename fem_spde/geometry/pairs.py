"""Checks that two levels can be the coarse and the fine one of a pair."""

import math

import numpy as np

from ..errors import InputError
from .levels import Level
from .mesh import Mesh
from .search.nearby import within_reach

# How far a boundary vertex may lie from the other mesh's boundary, in facet diameters of that
# mesh. On a curved domain the gap is a facet's sagitta, which a coarse facet has more of.
_OFF_FINE_BOUNDARY, _OFF_COARSE_BOUNDARY = 0.15, 0.5
# Two unrelated meshes of about the same size make a valid pair in either order.
_LEAST_CELL_RATIO = 0.9


def _stray_vertex(mesh: Mesh, other: Mesh, allowed: float) -> np.ndarray | None:
    """A boundary vertex of ``mesh`` that is not close to the boundary of ``other``, if any."""
    points, wall = mesh.points[np.unique(mesh.boundary_facets)], other._outline
    reach = np.maximum(allowed * wall.diameters + wall.blur, wall.reach())
    strays = points[~within_reach(points, wall.corners, reach)]
    return strays[0] if len(strays) else None


def check_pair(coarse: Level, fine: Level, nested_steps: bool) -> None:
    """Raise ``InputError`` unless the levels are in order and discretise the same domain.

    With ``nested_steps``, each coarse time step must also consist of whole fine steps.
    """
    are_related = any(coarse.mesh._plain is mesh._plain for mesh in fine._coarser)
    coarse, fine = (each._on(each.mesh._plain) for each in (coarse, fine))
    if coarse.mesh.dim != fine.mesh.dim:
        raise InputError(
            f"the levels cover different domains: one is {coarse.mesh.dim}D, one {fine.mesh.dim}D"
        )
    # A hierarchy has one domain and a falling h, whatever its coarse meshes make of them.
    has_fewer_cells = fine._resolution < _LEAST_CELL_RATIO * coarse._resolution
    if nested_steps and (coarse.steps is None) != (fine.steps is None):
        raise InputError(
            "one level has time steps and the other has none, so their steps do not nest. "
            "Give both steps or neither, or use coupling='optimal'."
        )
    if (fine.steps or math.inf) < (coarse.steps or 0) or (has_fewer_cells and not are_related):
        raise InputError(
            f"the levels are in the wrong order: {len(coarse.mesh.cells)} cells and {coarse.steps} "
            f"steps come before {len(fine.mesh.cells)} cells and {fine.steps} steps. "
            "Give them from coarse to fine."
        )
    if nested_steps and (fine.steps or 1) % (coarse.steps or 1):
        raise InputError(
            f"the time steps of the levels do not nest: the fine level's steps={fine.steps} is no "
            f"multiple of the coarse level's steps={coarse.steps}. "
            "Make it one, or use coupling='optimal'."
        )
    if are_related:
        return
    for mesh, other, allowed in (
        (coarse.mesh, fine.mesh, _OFF_FINE_BOUNDARY),
        (fine.mesh, coarse.mesh, _OFF_COARSE_BOUNDARY),
    ):
        if (stray := _stray_vertex(mesh, other, allowed)) is not None:
            raise InputError(
                f"the levels cover different domains: x = {stray.tolist()} is on the boundary of "
                f"{mesh!r} but not of {other!r}. Mesh the same domain on every level."
            )
