"""A dolfinx function of any element, as a polynomial on each simplex of its whole mesh.

Every rank gets such a copy once, and can then evaluate it anywhere without the others.
"""

from itertools import permutations, product
from typing import Any

import numpy as np

from ... import compat
from ...errors import InputError
from ...geometry.mesh import Mesh
from ...geometry.reading.dolfinx_mesh import gather
from ...geometry.reading.splitting import split
from ...geometry.search.finder import CellFinder

# A bilinear function on a skewed cell is no polynomial. This degree follows it to five digits.
_HIGHEST_DEGREE, _EXACT = 6, 1e-9
_INSET = 0.05  # of the nodes, so that each lies clearly in its own cell


def _powers(dim: int, degree: int) -> np.ndarray:
    return np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])


def _monomials(reference: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Their values at points of the reference simplex, of shape (points, monomials)."""
    table = np.cumprod([np.ones(reference.shape), *[reference] * powers.max()], axis=0)
    return np.prod([table[powers[:, k], :, k] for k in range(powers.shape[1])], axis=0).T


def _own_simplices(name: str, mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners in space of simplices that fill this rank's cells, and the cell of each."""
    dim, kind = mesh.topology.dim, mesh.topology.cell_type.name
    if kind in ("prism", "pyramid"):
        raise InputError(f"{name} lives on a mesh of {kind}s. Give it as a function of x.")
    parts = np.arange(dim + 1)[None]
    if kind in ("quadrilateral", "hexahedron"):  # a corner's number has a bit for each axis
        parts = np.array([np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dim))])
    count = mesh.topology.index_map(dim).size_local
    nodes = compat.geometry_dofmap(mesh)[:count][:, parts] if count else parts[:0]
    return mesh.geometry.x[nodes.reshape(-1, dim + 1)], np.arange(count).repeat(len(parts))


class CellPolynomials:
    """The copy. Making it is collective over the ranks of the function's mesh."""

    def __init__(self, name: str, function: Any) -> None:
        self._name, own_mesh = name, function.function_space.mesh
        self.state = function.x.array.copy()
        self._mesh = Mesh._unchecked(*split(gather(own_mesh))[:2])
        corners, cells = _own_simplices(name, own_mesh)
        dim, size = self._mesh.dim, int(np.prod(function.ufl_shape))
        trials = np.array([[0.11, 0.23, 0.37], [0.53, 0.07, 0.19]])[:, :dim]
        for degree in range(_HIGHEST_DEGREE + 1):
            self._powers = _powers(dim, degree)
            nodes = _INSET + (1 - (dim + 1) * _INSET) * self._powers / max(degree, 1)
            reference = np.vstack([nodes, trials])
            x = corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])
            values = self._sampled(function, x.reshape(-1, 3), cells.repeat(len(reference)))
            values = values.reshape(len(cells), len(reference), size)
            basis = _monomials(reference, self._powers)
            mine = np.linalg.inv(basis[: len(nodes)]) @ values[:, : len(nodes)]
            sizes = [np.abs(v).max(initial=0.0) for v in (basis @ mine - values, values)]
            miss, largest = np.max(own_mesh.comm.allgather(sizes), axis=0)
            if not miss > _EXACT * largest:
                break
        corners, self._coefficients = map(
            np.concatenate, zip(*own_mesh.comm.allgather((corners, mine)), strict=True)
        )
        corners = corners[:, :, list(self._mesh._frame.axes)].astype(float)
        points, vertices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
        self._finder = CellFinder(points, vertices.reshape(len(corners), -1))
        #: The volume of its smallest simplex.
        self.grain = float(self._finder.simplices.volumes.min())
        self._derivatives: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._last: tuple[np.ndarray, float, np.ndarray, np.ndarray] | None = None

    def _sampled(self, function: Any, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(self.state):
            raise InputError(f"{self._name} is a complex Function. Give its real part.")
        try:
            return (
                function.eval(x.astype(self.state.dtype), cells.astype(np.int32)) if len(x) else x
            )
        except RuntimeError as error:
            raise InputError(
                f"{self._name} is a Function that dolfinx cannot evaluate at points ({error}). "
                "Interpolate it into a Lagrange or DG space."
            ) from error

    def _located(self, x: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """The simplex of each point, and its place in the reference one, of shape (d, n)."""
        if self._last and self._last[1] == spacing and np.array_equal(self._last[0], x):
            return self._last[2:]
        points = x[: self._mesh.dim].T
        cells, outside = self._finder(points.T)
        if (
            len(outside)
            and not (near := self._mesh._outline.is_near(points[outside], spacing)).all()
        ):
            raise InputError(
                f"{self._name} is a Function whose mesh does not cover the domain: "
                f"x = {points[outside[near.argmin()]].tolist()} is outside it"
            )
        reference = self._finder.weights(cells, points.T)[1:]
        self._last = x.copy(), spacing, cells, reference
        return cells, reference

    def __call__(
        self, x: np.ndarray, mesh: Mesh, component: int, derivatives: tuple[int, ...] = ()
    ) -> np.ndarray:
        """A component at points of a level's mesh, differentiated along the function's own axes."""
        if mesh.dim != self._mesh.dim:
            raise InputError(
                f"{self._name} is a Function on a {self._mesh.dim}D mesh, and the level is "
                f"{mesh.dim}D. Give it as a function of x."
            )
        cells, reference = self._located(x, mesh._outline.diameters.max())
        if (key := (component, *derivatives)) not in self._derivatives:
            self._derivatives[key] = self._differentiated(component, derivatives)
        total = np.zeros(len(cells))
        for powers, coefficients in zip(*self._derivatives[key], strict=True):
            term = coefficients.take(cells)
            for axis in np.repeat(np.arange(len(powers)), powers).tolist():
                term *= reference[axis]
            total += term
        return total

    def _differentiated(
        self, component: int, derivatives: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The powers of a derivative's monomials, and a row of each one's coefficients by cell."""
        axes, gradients = self._mesh._frame.axes, self._finder.simplices.gradients
        powers, rows = self._powers, self._coefficients[:, :, component].T
        if not set(derivatives) <= set(axes):
            return powers[:0], rows[:0]
        for axis in derivatives:  # the chain rule
            lowered = np.vstack([powers - step for step in np.eye(len(axes), dtype=int)])
            slopes = gradients[:, axes.index(axis), 1:].T
            terms = (powers.T[:, :, None] * slopes[:, None] * rows).reshape(
                len(lowered), len(rows.T)
            )
            is_left = lowered.min(axis=1, initial=0) >= 0
            powers, which = np.unique(lowered[is_left], axis=0, return_inverse=True)
            np.add.at(
                rows := np.zeros((len(powers), len(gradients))), which.ravel(), terms[is_left]
            )
        return powers, np.ascontiguousarray(rows)
