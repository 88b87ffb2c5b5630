"""Measured data, as values on a mesh of its own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of, table_numbers
from ..geometry.mesh import Mesh
from ..geometry.search.locate import curved_finder_of, finder_of, interpolation_matrix
from ..geometry.simplices import in_space, read_only

_ZERO_WEIGHT = 1e-12  # a smaller barycentric coordinate is rounding: the point is on a facet


class MeshData:
    """Values at a mesh's vertices, which are interpolated linearly, or on its cells.

    Args:
        mesh: The mesh of the data. It must cover the domain, and need not be that of any level.
        values: A number, a vector or a tensor for each vertex or cell, of shape (n,), (n, d) or (n,
            d, d). A NaN or masked value is an error where it is used.
        at: "vertices" or "cells". It is needed only if the mesh has equally many of both.
    """

    def __init__(self, mesh: Mesh, values: ArrayLike, at: str | None = None) -> None:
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
        d = mesh.dim
        counts = {"vertices": len(mesh.points), "cells": len(mesh.cells)}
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
        self.values = read_only(np.array(np.ma.filled(values.astype(float), np.nan)))

    def _rows(self, name: str, x: np.ndarray, spacing: float) -> np.ndarray:
        """The values at the points x of shape (3, n), of shape (components, n).

        ``spacing`` is the largest boundary facet of the mesh that the points are from. It says how
        far outside a curved wall they may lie.
        """
        mesh, finder = self.mesh, finder_of(self.mesh)
        points = x[: mesh.dim].T
        cells, outside = finder(points.T)
        if len(outside):
            outline = (mesh._origin.base or mesh)._outline
            outline.require_near(points[outside], spacing, f"{name} is MeshData")
        values = np.ascontiguousarray(self.values.reshape(len(self.values), -1).T)
        if self.at == "cells":
            rows = values.take(cells, axis=1)
        else:
            rows = np.zeros((len(values), len(cells)))
            has_gaps = not np.isfinite(values).all()
            for weight, corners in zip(finder.weights(cells, points.T), mesh.cells.T, strict=True):
                terms = weight * values.take(corners.take(cells), axis=1)
                # A missing value does no harm at a vertex that has no weight.
                rows += np.where(weight > _ZERO_WEIGHT, terms, 0.0) if has_gaps else terms
        if not (is_known := np.isfinite(rows).all(axis=0)).all():
            raise InputError(
                f"{name} is MeshData with a NaN, infinite or masked value at "
                f"x = {points[is_known.argmin()].tolist()}. Fill the gaps inside the domain."
            )
        return rows

    def _placing_on(self, mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
        """The map from a level's points to the data's. Data bends with the mesh that it is on."""
        own, theirs = self.mesh._origin.curves, mesh._origin.curves
        # A level's mesh may be a copy that rank 0 has sent, so the curves are compared by value.
        is_alike = own and theirs and np.array_equal(own.offsets, theirs.offsets)
        finder = curved_finder_of(mesh) if is_alike else None
        return (lambda x: finder.straightened(x[: self.mesh.dim])) if finder else np.asarray

    def _require_covers(self, name: str, mesh: Mesh) -> float:
        """Check that the data reach the boundary of ``mesh``, and return its ``spacing``."""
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
        rows = self._rows("the data", np.reshape(x, (len(x), -1)), spacing=0.0)
        return rows.reshape(*self.values.shape[1:], *np.shape(x)[1:])

    def __repr__(self) -> str:
        return f"MeshData({self.mesh!r}, values of shape {self.values.shape} at its {self.at})"


class FieldData(MeshData):
    """A field's values at its vertices, which are interpolated in the field's own degree."""

    def _rows(self, name: str, x: np.ndarray, spacing: float) -> np.ndarray:
        rows = super()._rows(name, x, spacing)  # which refuses points outside
        if (mesh := self.mesh._nodes_of) is None or not rows.size:
            return rows
        return (interpolation_matrix(mesh, x[: mesh.dim].T) @ self.values)[None]
