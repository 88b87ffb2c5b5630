"""The files of a saved field and of a saved history. docs/formats.md describes the formats."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.groups import Group
from ..geometry.mesh import Mesh
from ..geometry.patch import Patch
from ..model.observations import Observations
from ..moments.law import Law, has_rows
from ..resources import fits_in_memory
from . import archive

_FIELD, _HISTORY = ("field", 1), ("history", 1)
_READINGS = "points", "values", "noise_std", "times"


def as_json(time: float | None) -> float | str | None:
    """JSON has no infinity."""
    return "inf" if time == math.inf else time


def _write(
    path: archive.PathLike, kind: tuple[str, int], mesh: Mesh, header: dict, arrays: dict
) -> None:
    groups = [{"name": g.name, "number": g.number, "dim": g.dim} for g in mesh.groups]
    arrays = {"points": mesh.points, "cells": mesh.cells, **arrays}
    arrays |= {f"group{index}": group.simplices for index, group in enumerate(mesh.groups)}
    archive.write(path, *kind, header | {"groups": groups}, arrays)


def _mesh(header: dict[str, Any], arrays: dict[str, Any]) -> Mesh:
    groups = [
        Group(**group, simplices=arrays[f"group{index}"])
        for index, group in enumerate(header["groups"])
    ]
    return Mesh._unchecked(arrays["points"], arrays["cells"], groups)


def _fits(name: str, size: int) -> bool:
    """A factor that does not fit stays in the file."""
    return not has_rows(name) or fits_in_memory(2.0 * size)


def save(
    path: archive.PathLike,
    mesh: Mesh,
    mean: np.ndarray,
    factor: Any,
    lost: Any,
    about: dict[str, Any],
) -> None:
    """Write a field. ``about`` says how it was computed."""
    arrays = {"mean": mean, "factor": factor} | ({} if lost is None else {"factor_lost": lost})
    _write(path, _FIELD, mesh, {"about": about}, arrays)


def load(path: archive.PathLike) -> tuple[Mesh, np.ndarray, Any, Any, dict[str, Any]]:
    """The arguments that ``save`` was given."""
    with archive.reading(path, *_FIELD, _fits) as (header, arrays):
        mesh, mean, factor = _mesh(header, arrays), arrays["mean"], arrays["factor"]
        if not mean.shape == factor.shape[:-1] == (len(mesh.points),):
            raise InputError(f"{path} is damaged: its mean and factor do not fit its mesh")
        return mesh, mean, factor, arrays.get("factor_lost"), header["about"]


def save_history(
    path: archive.PathLike, law: Law, given: Observations | None, about: dict[str, Any]
) -> None:
    """Write a prior law, with any readings."""
    header, arrays = law.stored()
    arrays |= {f"given_{name}": getattr(given, name) for name in _READINGS if given}
    _write(path, _HISTORY, law.patch.mesh, header | {"about": about}, arrays)


def load_history(path: archive.PathLike) -> tuple[Law, Observations | None, dict[str, Any]]:
    """The arguments that ``save_history`` was given."""
    with archive.reading(path, *_HISTORY, _fits) as (header, arrays):
        law = Law.from_stored(Patch(mesh := _mesh(header, arrays)), header, arrays)
        if law.means.shape != (len(law.links), len(mesh.points)):
            raise InputError(f"{path} is damaged: its means do not fit its mesh and its times")
        given = None
        if "given_values" in arrays:
            given = Observations(*(arrays[f"given_{name}"] for name in _READINGS))
        return law, given, header["about"]
