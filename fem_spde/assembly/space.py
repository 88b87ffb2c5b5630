"""The P1 space of a mesh, and the forms that dolfinx assembles on it.

A coefficient enters a form as its values at the quadrature points, so each form is compiled once
for all problems. Matrices and vectors come out in the order of ``mesh.points``.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .. import compat
from ..compat import fem, ufl
from ..errors import InputError
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch, Patch
from ..geometry.search.locate import covers, interpolation_matrix
from ..geometry.simplices import diameters
from ..linalg.sparse import csr
from .assembler import Recipe
from .pieces import Pieces
from .quadrature import Quadrature, simplex_quadrature


class Space:
    """Continuous, piecewise linear functions on one mesh. Get one from ``space_of``."""

    def __init__(self, patch: Patch) -> None:
        compat.require_real_scalars()
        mesh, self.comm = patch.mesh, patch.comm
        self._points, self.dim, vertices = mesh.points, mesh.dim, np.arange(len(mesh.points))
        self._recipe = Recipe(mesh.points[patch.vertices], patch.cells())
        nodes = np.asarray(self.dolfinx_mesh.geometry.input_global_indices)
        #: The cells in dolfinx's order, which the quadrature points follow.
        self.cells = vertices[patch.vertices][nodes][compat.geometry_dofmap(self.dolfinx_mesh)]
        #: The vertex of each of dolfinx's unknowns. In this order, neighbours are close together.
        self.vertex_of_dof = np.empty(len(patch), dtype=np.int64)
        self.vertex_of_dof[compat.cell_dofs(self.V)] = self.cells
        #: All vertices, in the order that the unknowns are to have.
        self.order = self.vertex_of_dof
        #: The row of each of ``cells`` in ``pieces``.
        self.numbers: Any = slice(None)

    @property
    def V(self) -> Any:
        """dolfinx's function space. Whatever keeps it keeps some MPI communicators in use."""
        return self._recipe.assembler().V

    @property
    def dolfinx_mesh(self) -> Any:
        """The mesh of ``V``."""
        return self.V.mesh

    @cached_property
    def quadrature(self) -> Quadrature:
        """The rule at whose points the forms take their coefficients."""
        return simplex_quadrature(self._points, self.cells)

    @property
    def pieces(self) -> Pieces:
        """All cells of the mesh, as a start for finer rules."""
        return Pieces.whole(self._points, self.cells)

    def on_all_cells(self, values: np.ndarray) -> np.ndarray:
        """A value for each of ``pieces``, from one for each of ``cells``."""
        return values

    def within(self, pieces: Pieces) -> Pieces:
        """Those of some pieces that lie in ``cells``, with these as their simplices."""
        return pieces

    @property
    def noise_pieces(self) -> Pieces:
        """The same for covariances, which in 1D may be singular at the boundary."""
        return Pieces.graded(self._points, self.cells) if self.dim == 1 else self.pieces

    @cached_property
    def noise_quadrature(self) -> Quadrature:
        """The rule for smooth covariances."""
        return self.noise_pieces.quadrature() if self.dim == 1 else self.quadrature

    @cached_property
    def mass(self) -> sp.csr_array:
        """M[i, k] = ∫ Φ_k Φ_i."""
        return self.reaction(1.0)

    def stiffness(self, a: np.ndarray) -> sp.csr_array:
        """A[i, k] = ∫ a ∇Φ_k·∇Φ_i, for a number or a tensor of shape (d, d) at each point."""
        if np.ndim(a) == 3:
            return self._matrix(_tensor_stiffness, *a.reshape(self.dim**2, -1))
        return self._matrix(_stiffness, a)

    def reaction(self, c: np.ndarray | float) -> sp.csr_array:
        """∫ c Φ_k Φ_i."""
        return self._matrix(_reaction, c)

    def advection_reaction(self, b: np.ndarray, c: np.ndarray | float) -> sp.csr_array:
        """B[i, k] = ∫ (b·∇Φ_k + c Φ_k) Φ_i."""
        return self._matrix(_advection_reaction, c, *b)

    def load(self, f: np.ndarray) -> np.ndarray:
        """∫ f Φ_i."""
        loads = np.zeros(len(self._points))
        if np.any(f):
            loads[self.vertex_of_dof] = fem.assemble_vector(
                self._recipe.assembler().form(_load, f)
            ).array
        return loads

    def function(self, values: np.ndarray) -> Any:
        """The dolfinx function with these vertex values."""
        function = fem.Function(self.V)
        function.x.array[:] = values[self.vertex_of_dof]
        return function

    def _matrix(self, integrand: Callable[..., Any], *values: Any) -> sp.csr_array:
        vertices, size = self.vertex_of_dof, len(self._points)
        matrix = compat.assemble_matrix(
            self._recipe.assembler().form(integrand, *values), len(vertices)
        )
        rows, lengths = matrix[np.argsort(vertices)], np.zeros(size + 1, matrix.indptr.dtype)
        lengths[vertices + 1] = np.diff(matrix.indptr)
        return csr((rows.data, vertices[rows.indices], lengths.cumsum()), (size, size))


class PatchSpace(Space):
    """The space on this rank's patch.

    Matrices and loads have the shape of the whole mesh's. They are right in the rows and the
    columns of the rank's own vertices, and so are their sums and transposes.
    """

    def __init__(self, patch: OwnPatch) -> None:
        super().__init__(patch)
        self._patch, self.order = patch, patch.order
        self.numbers = patch.numbers[self.dolfinx_mesh.topology.original_cell_index]

    @property
    def pieces(self) -> Pieces:
        cells, corners = self._patch.all_cells, np.eye(self.dim + 1)
        corners = np.broadcast_to(corners, (len(cells), *corners.shape))
        return Pieces(self._points, cells, np.arange(len(cells)), corners, self._patch.volumes)

    def on_all_cells(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(len(self._patch.all_cells))
        result[self.numbers] = values
        return self.comm.stack(result[self._patch.own_cells, None])[:, 0]

    def within(self, pieces: Pieces) -> Pieces:
        rows = np.full(len(self._patch.all_cells), -1)
        rows[self.numbers] = np.arange(len(self.cells))
        pieces = pieces.take(rows[pieces.owner] >= 0)
        return replace(pieces, simplices=self.cells, owner=rows[pieces.owner])


def _stiffness(u: Any, v: Any, a: Any) -> Any:
    return a * ufl.inner(ufl.grad(u), ufl.grad(v))


def _tensor_stiffness(u: Any, v: Any, *a: Any) -> Any:
    axes = range(math.isqrt(len(a)))
    return sum(a[len(axes) * i + k] * u.dx(k) * v.dx(i) for i in axes for k in axes)


def _reaction(u: Any, v: Any, c: Any) -> Any:
    return c * u * v


def _advection_reaction(u: Any, v: Any, c: Any, *b: Any) -> Any:
    return (ufl.dot(ufl.as_vector(b), ufl.grad(u)) + c * u) * v


def _load(u: Any, v: Any, f: Any) -> Any:
    return f * v


_spaces: WeakKeyDictionary[Mesh, Space] = WeakKeyDictionary()


def space_of(mesh: Mesh) -> Space:
    """The space of a mesh, which is built once and lives as long as the mesh."""
    if mesh not in _spaces:
        _spaces[mesh] = Space(Patch(mesh))
    return _spaces[mesh]


def function_in(space: Any, mesh: Mesh, values: np.ndarray) -> Any:
    """The interpolant of a P1 function in a user's dolfinx space."""
    is_embedded = space.mesh.geometry.dim > mesh.dim
    axes = list(mesh._frame.axes if is_embedded else range(mesh.dim))
    function, points = fem.Function(space), space.tabulate_dof_coordinates()[:, axes]
    cells = space.mesh.geometry.x[compat.geometry_dofmap(space.mesh)]
    spacing = diameters(cells).max(initial=0.0)
    if len(points) != len(function.x.array) or not covers(mesh, points, spacing).all():
        raise InputError("space must be a scalar space on the field's domain")
    function.x.array[:] = interpolation_matrix(mesh, points) @ values
    return function
