"""A dolfinx function of any element, as a polynomial on each simplex of its whole mesh.

Every rank gets such a copy once, and can then evaluate it anywhere without the others.
"""

from itertools import permutations, product

import numpy as np

from ... import compat
from ...compat import dolfinx, fem
from ...errors import InputError
from ...geometry.mesh import Mesh
from ...geometry.reading.dolfinx_mesh import gather
from ...geometry.reading.splitting import split
from ...geometry.search.finder import CellFinder

# A bilinear function on a skewed cell is no polynomial. This degree follows it to five digits.
_HIGHEST_DEGREE = 6
_EXACT = 1e-9  # a fit with a smaller relative error is exact but for rounding
_INSET = 0.05  # moves the interpolation nodes inwards, so that each lies clearly in its own cell
# Points of the reference simplex that are no nodes, at which the error of a fit is measured.
_CHECK_POINTS = np.array([[0.11, 0.23, 0.37], [0.53, 0.07, 0.19]])


def _powers(dim: int, degree: int) -> np.ndarray:
    """The exponents of all monomials up to a total degree, of shape (monomials, dim)."""
    return np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])


def _monomials(reference: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The monomials' values at points of the reference simplex, of shape (points, monomials)."""
    table = np.cumprod([np.ones(reference.shape), *[reference] * powers.max()], axis=0)
    return np.prod([table[powers[:, k], :, k] for k in range(powers.shape[1])], axis=0).T


def _own_simplices(name: str, mesh: "dolfinx.mesh.Mesh") -> tuple[np.ndarray, np.ndarray]:
    """Simplices that fill this rank's cells: their corners, (n, d + 1, 3), and their cells."""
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
    """A copy of a dolfinx Function. Making it is collective over the ranks of its mesh.

    The Function is interpolated on each simplex, at rising degrees until the fit is exact.

    Attributes:
        state: The Function's degrees of freedom on this rank, when it was copied.
        grain: The volume of the smallest simplex.
    """

    def __init__(self, name: str, function: fem.Function) -> None:
        self._name = name
        own_mesh = function.function_space.mesh
        self.state = function.x.array.copy()
        self._mesh = Mesh._unchecked(*split(gather(own_mesh))[:2])
        corners, cells = _own_simplices(name, own_mesh)
        dim, size = self._mesh.dim, int(np.prod(function.ufl_shape))
        for degree in range(_HIGHEST_DEGREE + 1):
            self._powers = _powers(dim, degree)
            nodes = _INSET + (1 - (dim + 1) * _INSET) * self._powers / max(degree, 1)
            reference = np.vstack([nodes, _CHECK_POINTS[:, :dim]])
            x = corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])
            values = self._sampled(function, x.reshape(-1, 3), cells.repeat(len(reference)))
            values = values.reshape(len(cells), len(reference), size)
            basis = _monomials(reference, self._powers)
            own_coefficients = np.linalg.inv(basis[: len(nodes)]) @ values[:, : len(nodes)]
            sizes = [
                np.abs(v).max(initial=0.0) for v in (basis @ own_coefficients - values, values)
            ]
            misfit, largest = np.max(own_mesh.comm.allgather(sizes), axis=0)
            if not misfit > _EXACT * largest:
                break
        corners, self._coefficients = map(
            np.concatenate, zip(*own_mesh.comm.allgather((corners, own_coefficients)), strict=True)
        )
        corners = corners[:, :, list(self._mesh._frame.axes)].astype(float)
        points, vertices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
        self._finder = CellFinder(points, vertices.reshape(len(corners), -1))
        self.grain = float(self._finder.simplices.volumes.min())
        self._derivatives: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._last: tuple[np.ndarray, float, np.ndarray, np.ndarray] | None = None

    def _sampled(self, function: fem.Function, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The Function's values at the points x, of shape (n, 3), each in the given cell."""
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

    def _locate(self, x: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """The simplex of each point, and its place in the reference one, of shape (d, n)."""
        if self._last and self._last[1] == spacing and np.array_equal(self._last[0], x):
            return self._last[2:]
        points = x[: self._mesh.dim].T
        cells, outside = self._finder(points.T)
        if len(outside):
            subject = f"{self._name} is a Function"
            self._mesh._outline.require_near(points[outside], spacing, subject)
        reference = self._finder.weights(cells, points.T)[1:]
        self._last = x.copy(), spacing, cells, reference
        return cells, reference

    def __call__(
        self, x: np.ndarray, mesh: Mesh, component: int, derivatives: tuple[int, ...] = ()
    ) -> np.ndarray:
        """One component at the points x of a level's mesh, of shape (n,).

        ``derivatives`` lists the axes to differentiate along, in the Function's own coordinates.
        """
        if mesh.dim != self._mesh.dim:
            raise InputError(
                f"{self._name} is a Function on a {self._mesh.dim}D mesh, and the level is "
                f"{mesh.dim}D. Give it as a function of x."
            )
        cells, reference = self._locate(x, mesh._outline.diameters.max())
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
        """A derivative's exponents, (monomials, d), and coefficients, (monomials, simplices)."""
        axes, gradients = self._mesh._frame.axes, self._finder.simplices.gradients
        powers, rows = self._powers, self._coefficients[:, :, component].T
        if not set(derivatives) <= set(axes):
            return powers[:0], rows[:0]
        for axis in derivatives:  # the chain rule
            lowered = np.vstack([powers - step for step in np.eye(len(axes), dtype=int)])
            slopes = gradients[:, axes.index(axis), 1:].T
            terms = powers.T[:, :, None] * slopes[:, None] * rows
            terms = terms.reshape(len(lowered), len(gradients))
            is_left = lowered.min(axis=1, initial=0) >= 0
            powers, which = np.unique(lowered[is_left], axis=0, return_inverse=True)
            rows = np.zeros((len(powers), len(gradients)))
            np.add.at(rows, which.ravel(), terms[is_left])
        return powers, np.ascontiguousarray(rows)
