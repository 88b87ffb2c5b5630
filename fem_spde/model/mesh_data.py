"""Measured data, as values on a mesh of its own."""

from typing import Any

import numpy as np

from ..errors import InputError, one_of, table_numbers
from ..geometry.mesh import Mesh
from ..geometry.search.locate import finder_of
from ..geometry.simplices import in_space, read_only


class MeshData:
    """Values at a mesh's vertices, which are interpolated linearly, or on its cells.

    ``values`` has a number, a vector or a tensor for each. ``at`` is "vertices" or "cells", and is
    needed only if there are equally many. A NaN or masked value is an error where it is used.
    """

    def __init__(self, mesh: Mesh, values: Any, at: str | None = None) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"MeshData takes a Mesh, not {mesh!r}. On a dolfinx mesh, give a Function instead."
            )
        try:
            values = np.ma.array(values)
        except ValueError:
            raise InputError("the values of MeshData must have rows of one length") from None
        if values.dtype == object:
            values = np.ma.array(table_numbers("the values of MeshData", values))
        if values.dtype.kind not in "biuf":
            raise InputError("the values of MeshData must be real numbers")
        counts, d = {"vertices": len(mesh.points), "cells": len(mesh.cells)}, mesh.dim
        places = list(counts) if at is None else [one_of("at", at, counts)]
        fitting = [place for place in places if values.shape[:1] == (counts[place],)]
        if not fitting or values.shape[1:] not in ((), (1,), (d,), (3,), (d, d)):
            raise InputError(
                f"the values of MeshData must have shape (n,), (n, {d}) or (n, {d}, {d}), where n "
                f"counts the {' or the '.join(places)} of {mesh!r}, not {values.shape}"
            )
        if len(fitting) > 1:
            raise InputError(
                f"{mesh!r} has as many cells as vertices: give at='cells' or 'vertices'"
            )
        self.mesh, self.at = mesh, fitting[0]
        self.values = read_only(np.array(values.astype(float).filled(np.nan)))

    def _rows(self, name: str, x: np.ndarray, spacing: float) -> np.ndarray:
        """A row for each component. ``spacing`` is that of the mesh which the points are from."""
        mesh, points = self.mesh, x[: self.mesh.dim].T
        cells, outside = (finder := finder_of(mesh))(points.T)
        base = mesh._origin.base or mesh
        if len(outside) and not (near := base._outline.is_near(points[outside], spacing)).all():
            raise InputError(
                f"{name} is MeshData whose mesh does not cover the domain: "
                f"x = {points[outside[near.argmin()]].tolist()} is outside it"
            )
        values = np.ascontiguousarray(self.values.reshape(len(self.values), -1).T)
        if self.at == "cells":
            rows = values.take(cells, axis=1)
        else:
            rows, has_gaps = np.zeros((len(values), len(cells))), not np.isfinite(values).all()
            for weight, corners in zip(finder.weights(cells, points.T), mesh.cells.T, strict=True):
                terms = weight * values.take(corners.take(cells), axis=1)
                # A gap next door does no harm.
                rows += np.where(weight > 1e-12, terms, 0.0) if has_gaps else terms
        if not (is_known := np.isfinite(rows).all(axis=0)).all():
            raise InputError(
                f"{name} is MeshData with a NaN, infinite or masked value at "
                f"x = {points[is_known.argmin()].tolist()}. Fill the gaps inside the domain."
            )
        return rows

    def _require_covers(self, name: str, mesh: Mesh) -> float:
        """Returns the ``spacing`` for points of that mesh."""
        if mesh.dim != self.mesh.dim:
            raise InputError(
                f"{name} is MeshData on a {self.mesh.dim}D mesh, and the level is {mesh.dim}D"
            )
        spacing = float((mesh._origin.base or mesh)._outline.diameters.max())
        MeshData(self.mesh, np.ones(len(self.values)), self.at)._rows(
            name, in_space(mesh.points[np.unique(mesh.boundary_facets)]), spacing
        )
        return spacing

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (3, n), with the points along the last axis."""
        rows = self._rows("the data", np.reshape(x, (len(x), -1)), 0.0)
        return rows.reshape(*self.values.shape[1:], *np.shape(x)[1:])

    def __repr__(self) -> str:
        return f"MeshData({self.mesh!r}, values of shape {self.values.shape} at its {self.at})"
