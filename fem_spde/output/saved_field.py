"""The file of a saved field. docs/storage.md describes the format."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.groups import Group
from ..geometry.mesh import Mesh
from ..resources import fits_in_memory
from . import archive

_KIND, _VERSION = "field", 1


def save(
    path: archive.PathLike, mesh: Mesh, mean: np.ndarray, factor: Any, about: dict[str, Any]
) -> None:
    """Write a field. ``about`` says how it was computed."""
    groups = [{"name": g.name, "number": g.number, "dim": g.dim} for g in mesh.groups]
    arrays = {"points": mesh.points, "cells": mesh.cells, "mean": mean, "factor": factor}
    arrays |= {f"group{index}": group.simplices for index, group in enumerate(mesh.groups)}
    archive.write(path, _KIND, _VERSION, {"about": about, "groups": groups}, arrays)


def load(path: archive.PathLike) -> tuple[Mesh, np.ndarray, Any, dict[str, Any]]:
    """The arguments that ``save`` was given. A factor that does not fit stays in the file."""

    def fits(name: str, size: int) -> bool:
        return name != "factor" or fits_in_memory(2.0 * size)

    with archive.reading(path, _KIND, _VERSION, fits) as (header, arrays):
        groups = [
            Group(**group, simplices=arrays[f"group{index}"])
            for index, group in enumerate(header["groups"])
        ]
        mesh = Mesh._unchecked(arrays["points"], arrays["cells"], groups)
        mean, factor = arrays["mean"], arrays["factor"]
        if not mean.shape == factor.shape[:-1] == (len(mesh.points),):
            raise InputError(f"{path} is damaged: its mean and factor do not fit its mesh")
        return mesh, mean, factor, header["about"]
