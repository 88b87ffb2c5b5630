"""Perturbations for conditions that a level puts on the wrong part of its boundary."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..assembly.pieces import Pieces, centres_after_splitting
from ..discretisation import Discretisation
from ..model.boundary import Condition, Dirichlet, Periodic
from ..model.claims import owners
from .perturbations import DataPerturbation, Perturbation, near

_PATCH_PIECES = {2: 2**14, 3: 2**17}  # by the mesh's dimension: each takes one value of where


def _with_owners(
    level: Discretisation, ordered: list[Condition], pieces: Pieces, owner: np.ndarray
) -> Discretisation:
    """The level in which each piece of the boundary has the condition ``ordered[owner]``."""
    walls = [(ordered[index], pieces.take(owner == index)) for index in np.unique(owner)]
    walls = [wall for wall in walls if not isinstance(wall[0], Periodic)]
    return level.with_data(boundary=level.operators.boundary_on(walls))


def patches(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the perturbations for a ``where`` that ends inside a facet.

    The level gives the whole facet one condition.
    """
    mesh, conditions = level.mesh, level.maker.problem.boundary
    if mesh.dim == 1 or not any(callable(getattr(each, "where", None)) for each in conditions):
        return
    whole = Pieces.whole(mesh._element, mesh.boundary_facets)
    depth = max(2, math.ceil(math.log2(_PATCH_PIECES[mesh.dim] / len(whole)) / whole.dim))
    x = whole.at(centres_after_splitting(whole.dim, depth))
    (ordered, owner), wanted = owners(conditions, mesh), owners(conditions, mesh, x)[1]
    is_fixed = np.array([isinstance(condition, Dirichlet) for condition in ordered])
    is_periodic = np.array([isinstance(condition, Periodic) for condition in ordered])
    is_wrong = (wanted != owner[:, None]) & ~is_periodic[wanted] & ~is_periodic[owner][:, None]
    involves_values = is_fixed[wanted] | is_fixed[owner][:, None]

    def cause(wrong: np.ndarray) -> str:
        facet = mesh.boundary_facets[wrong.mean(axis=1).argmax()]
        return f"a boundary condition ends inside a facet {near(mesh.points[facet].mean(axis=0))}"

    if (wrong := is_wrong & ~involves_values).any():  # a flux can act on a part of a facet
        shared = wrong.any(axis=1)
        fine = whole.take(shared)
        for _ in range(depth):
            fine = fine.split()
        pieces = whole.take(~shared).joined([fine])
        exact = np.append(owner[~shared], np.where(wrong, wanted, owner[:, None])[shared])
        yield DataPerturbation(
            cause(wrong), partial(_with_owners, level, ordered, pieces, exact), size=1.0
        )
    if (wrong := is_wrong & involves_values).any():  # a value cannot, so the facet changes hands
        shares = wrong.mean(axis=1)
        rival = wanted[np.arange(len(wanted)), wrong.argmax(axis=1)]
        swapped = np.where(shares > 0.2 * shares.max(), rival, owner)
        build = partial(_with_owners, level, ordered, whole, swapped)
        yield DataPerturbation(
            cause(wrong), build, size=1.0, share=min(1.0, 2 * float(shares.max()))
        )


def pins(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the level without its Dirichlet values on points in 2D, or on lines in 3D.

    Such a value acts ever less as the cells around it shrink.
    """
    operators, mesh = level.operators, level.mesh
    fixed = (part for on, part in operators.claims.inner if isinstance(on, Dirichlet))
    if thin := [part for part in fixed if part.shape[1] < mesh.dim]:
        walls = [(on, Pieces.whole(mesh._element, facets)) for on, facets in operators.claims.outer]
        cause = (
            f"a Dirichlet value on less than a facet {near(mesh.points[thin[0][0]].mean(axis=0))} "
            "has an effect that fades as the mesh is refined"
        )
        yield DataPerturbation(
            cause, lambda: level.with_data(boundary=operators.boundary_on(walls, has_pins=False))
        )
