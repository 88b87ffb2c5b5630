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
from ...geometry.reading.elements import split
from ...geometry.search.nearby import CellFinder, clamped_weights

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
        self._finder = CellFinder(corners[:, :, list(self._mesh._frame.axes)].astype(float))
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
        """The simplex of each point, and its place in the reference one."""
        if self._last and self._last[1] == spacing and np.array_equal(self._last[0], x):
            return self._last[2:]
        points = x[: self._mesh.dim].T
        cells, outside = self._finder(points)
        if (
            len(outside)
            and not (near := self._mesh._outline.is_near(points[outside], spacing)).all()
        ):
            raise InputError(
                f"{self._name} is a Function whose mesh does not cover the domain: "
                f"x = {points[outside[near.argmin()]].tolist()} is outside it"
            )
        reference = clamped_weights(self._finder.simplices, cells, points)[:, 1:]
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
        axes, gradients = self._mesh._frame.axes, self._finder.simplices.gradients
        total = np.zeros(len(cells))
        if not set(derivatives) <= set(axes):
            return total
        for directions in product(range(mesh.dim), repeat=len(derivatives)):  # the chain rule
            powers, terms = self._powers.copy(), self._coefficients[cells, :, component]
            for axis, k in zip(derivatives, directions, strict=True):
                terms = terms * powers[:, k] * gradients[cells, axes.index(axis), k + 1, None]
                powers[:, k] = np.maximum(powers[:, k] - 1, 0)
            total += np.einsum("nk,nk->n", terms, _monomials(reference, powers))
        return total
