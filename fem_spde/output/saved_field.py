"""The files of a saved field and of a saved history. docs/formats.md describes the formats."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..assembly.space import Space
from ..errors import InputError
from ..geometry.element import Quadratic
from ..geometry.groups import Group
from ..geometry.mesh import Mesh
from ..geometry.subdivision import node_mesh
from ..model.observations import Observations
from ..moments.law import Law, has_rows
from ..resources import fits_in_memory
from . import archive

# The kind of each file, and the version of its format. Only a law of degree 2 needs version 2.
_FIELD, _HISTORY = ("field", 2), ("history", 2)
_READINGS = "points", "values", "noise_std", "times"  # the arguments of Observations, in order


def as_json(time: float | None) -> float | str | None:
    """A time as a header stores it: infinity becomes "inf", since JSON has no number for it."""
    return "inf" if time == math.inf else time


def stored_mesh(mesh: Mesh) -> tuple[list[dict], dict[str, np.ndarray]]:
    """A header's entries for the groups of a mesh, and the mesh's arrays."""
    groups = [{"name": g.name, "number": g.number, "dim": g.dim} for g in mesh.groups]
    arrays = {f"group{index}": group.simplices for index, group in enumerate(mesh.groups)}
    arrays |= {"is_revolved": np.ones(1, bool)} if mesh._is_revolved else {}
    return groups, {"points": mesh.points, "cells": mesh.cells, **arrays}


def _write(
    path: archive.PathLike, kind: tuple[str, int], mesh: Mesh, header: dict, arrays: dict
) -> None:
    """Write a file, with the mesh and its groups added to the header and the arrays."""
    groups, of_mesh = stored_mesh(mesh._nodes_of or mesh)
    of_mesh |= {} if mesh._nodes_of is None else {"nodes": mesh.points}
    archive.write(
        path,
        kind[0],
        kind[1] if "nodes" in of_mesh else 1,
        {"groups": groups} | header,
        of_mesh | arrays,
    )


def mesh_of(entries: list[dict], arrays: Mapping[str, np.ndarray]) -> Mesh:
    """The mesh of a file, from the header's entries for its groups and from its arrays."""
    groups = [Group(**entry, simplices=arrays[f"group{k}"]) for k, entry in enumerate(entries)]
    mesh = Mesh._unchecked(arrays["points"], arrays["cells"], groups)
    mesh._revolved_as("is_revolved" in arrays)
    if "nodes" not in arrays:
        return mesh
    if (straight := Quadratic(mesh.points, mesh.cells).straight).shape != arrays["nodes"].shape:
        raise InputError("the file is damaged: its nodes do not fit its mesh")
    return node_mesh(mesh._with_nodes_at(arrays["nodes"], straight))


def _fits(name: str, size: int) -> bool:
    """Whether to read an array. A factor stays in the file unless memory holds it twice."""
    return not has_rows(name) or fits_in_memory(2.0 * size)


def save(
    path: archive.PathLike,
    mesh: Mesh,
    mean: np.ndarray,
    factor: archive.Writable,
    lost: archive.Writable | None,
    about: Mapping[str, object],
) -> None:
    """Write a field.

    Args:
        factor: The factor of its covariance, with a row for each vertex.
        lost: A stand-in for the columns that truncation has dropped from the factor, if any.
        about: How the field was computed, as values that JSON can hold.
    """
    arrays = {"mean": mean, "factor": factor} | ({} if lost is None else {"factor_lost": lost})
    _write(path, _FIELD, mesh, {"about": about}, arrays)


def load(path: archive.PathLike) -> tuple[Mesh, np.ndarray, Any, Any, dict[str, Any]]:
    """Read the file of a field. Returns the mesh, mean, factor, lost and about of ``save``.

    A matrix that does not fit in memory comes back as a ``RowFile``.
    """
    with archive.reading(path, *_FIELD, _fits) as (header, arrays):
        mesh, mean, factor = mesh_of(header["groups"], arrays), arrays["mean"], arrays["factor"]
        if not mean.shape == factor.shape[:-1] == (len(mesh.points),):
            raise InputError(f"{path} is damaged: its mean and factor do not fit its mesh")
        return mesh, mean, factor, arrays.get("factor_lost"), header["about"]


def save_history(
    path: archive.PathLike, law: Law, given: Observations | None, about: Mapping[str, object]
) -> None:
    """Write a history: its prior law, any readings it is ``given``, and how it was computed."""
    header, arrays = law.stored()
    arrays |= {f"given_{name}": getattr(given, name) for name in _READINGS if given}
    _write(path, _HISTORY, law.space.node_mesh, header | {"about": about}, arrays)


def load_history(path: archive.PathLike) -> tuple[Law, Observations | None, dict[str, Any]]:
    """Read the file of a history. Returns the law, the readings or None, and ``about``."""
    with archive.reading(path, *_HISTORY, _fits) as (header, arrays):
        mesh = mesh_of(header["groups"], arrays)
        law = Law.from_stored(Space(mesh), header, arrays)
        if law.means.shape != (len(law.links), len(mesh.points)):
            raise InputError(f"{path} is damaged: its means do not fit its mesh and its times")
        readings = (arrays[f"given_{name}"] for name in _READINGS)
        return law, Observations(*readings) if "given_values" in arrays else None, header["about"]
