"""The matrices and loads that dolfinx assembles on a mesh.

A coefficient enters a form as its values at the quadrature points, so each form is compiled once
for all problems. Matrices and vectors come out in the order of the element's nodes.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .. import compat
from ..compat import fem, ufl
from ..errors import InputError
from ..geometry.element import Element
from ..geometry.mesh import Mesh
from ..geometry.search.locate import covers, interpolation_matrix
from ..geometry.simplices import diameters, evenly_spaced
from ..linalg.sparse import csr
from ..machine import return_freed_memory
from ..parallel.communicator import ALONE
from .assembler import Expression, Integrand, Recipe
from .pieces import Pieces
from .quadrature import Quadrature, simplex_quadrature


class Forms:
    """The assembler on the cells that one rank holds of a mesh.

    The forms on a whole mesh come from ``forms_of``. Coefficients are numbers, or values at the
    points of ``quadrature``. Matrices and loads have a row for each node of the whole mesh.

    Args:
        element: The element on the whole mesh.
        held: The numbers of the held nodes.
        cells: The vertices of the held cells.
        is_revolved: Whether all integrals have the weight 2πr, with the radius r = x[0].

    Attributes:
        comm: The ranks that hold the other cells.
        cells: The held cells in dolfinx's order, which the quadrature points follow.
        numbers: The row of each of ``cells`` in ``pieces``.
        node_of_dof: The node of each of dolfinx's unknowns, among which neighbours are close.
        order: All nodes, in the order that the unknowns are to have.
    """

    def __init__(
        self, element: Element, held: np.ndarray, cells: np.ndarray, is_revolved: bool
    ) -> None:
        compat.require_real_scalars()
        self._is_revolved = is_revolved
        self.element, self.dim, self.comm = element, element.points.shape[1], ALONE
        if element.is_curved:
            used, cells = held, _in_dolfinx_order(element.nodes(cells), self.dim)
        else:
            used = held[held < len(element.vertices)]
        rows = np.empty(element.size, np.int64)
        rows[used] = np.arange(len(used))
        self._recipe = Recipe(element.points[used], rows[cells], element.degree)
        numbers = used[np.asarray(self.V.mesh.geometry.input_global_indices)]
        self.cells = numbers[compat.geometry_dofmap(self.V.mesh)[:, : self.dim + 1]]
        self.order = self.node_of_dof = np.empty(len(held), dtype=np.int64)
        self.node_of_dof[compat.cell_dofs(self.V)] = _in_dolfinx_order(
            element.nodes(self.cells), self.dim
        )
        self.numbers: slice | np.ndarray = slice(None)

    @property
    def V(self) -> "fem.FunctionSpace":
        """dolfinx's function space. Whatever keeps it keeps some MPI communicators in use."""
        return self._recipe.assembler().V

    def release(self) -> None:
        """Free dolfinx's copy of the mesh and of the coefficients, until a form needs them."""
        self._recipe.release()
        return_freed_memory()

    @cached_property
    def quadrature(self) -> Quadrature:
        """The rule at whose points the forms take their coefficients."""
        return simplex_quadrature(self.element, self.cells)

    @property
    def pieces(self) -> Pieces:
        """All cells of the mesh, as a start for finer rules."""
        return Pieces.whole(self.element, self.cells)

    def on_all_cells(self, values: np.ndarray) -> np.ndarray:
        """A value for each of ``pieces``, from one for each of ``cells``."""
        return values

    def held_pieces(self, pieces: Pieces) -> Pieces:
        """The part of some pieces of the mesh that lies in ``cells``, with those as its owners."""
        return pieces

    def at_some_points(self, values: np.ndarray, count: int) -> np.ndarray:
        """About ``count`` columns of values at the quadrature points, the same on all ranks."""
        return evenly_spaced(values, count)

    @property
    def noise_pieces(self) -> Pieces:
        """The pieces for covariances: the cells, but in 1D graded for singularities at the ends."""
        return Pieces.graded(self.element, self.cells) if self.dim == 1 else self.pieces

    @cached_property
    def noise_quadrature(self) -> Quadrature:
        """The rule for smooth covariances."""
        return self.noise_pieces.quadrature() if self.dim == 1 else self.quadrature

    @cached_property
    def mass(self) -> sp.csr_array:
        """The mass matrix M[i, k] = ∫ Φ_k Φ_i."""
        return self.reaction(1.0)

    def stiffness(self, a: np.ndarray) -> sp.csr_array:
        """A[i, k] = ∫ a ∇Φ_k·∇Φ_i, for a number or a tensor of shape (d, d) at each point."""
        if np.ndim(a) == 3:
            return self._matrix(_tensor_stiffness, *a.reshape(self.dim**2, -1))
        return self._matrix(_stiffness, a)

    def reaction(self, c: np.ndarray | float) -> sp.csr_array:
        """The weighted mass matrix ∫ c Φ_k Φ_i."""
        return self._matrix(_reaction, c)

    def advection_reaction(self, b: np.ndarray, c: np.ndarray | float) -> sp.csr_array:
        """B[i, k] = ∫ (b·∇Φ_k + c Φ_k) Φ_i, for b of shape (d, points)."""
        return self._matrix(_advection_reaction, c, *b)

    def load(self, f: np.ndarray) -> np.ndarray:
        """The load vector ∫ f Φ_i."""
        loads = np.zeros(self.element.size)
        if np.any(f):
            form = self._recipe.assembler().form(_load, *self._weighted(f))
            loads[self.node_of_dof] = fem.assemble_vector(form).array
        return loads

    def function(self, values: np.ndarray) -> "fem.Function":
        """The dolfinx function with these values at the nodes."""
        function = fem.Function(self.V)
        function.x.array[:] = values[self.node_of_dof]
        return function

    def ring_lengths(self, x: np.ndarray) -> np.ndarray | float:
        """The integrals' weight at some points: 2πr on a revolved mesh, and else 1."""
        return 2 * np.pi * x[0] if self._is_revolved else 1.0

    def _weighted(self, *values: np.ndarray | float) -> Sequence[np.ndarray | float]:
        """Some coefficients, in each of which a form is linear, times the integrals' weight."""
        if not self._is_revolved:
            return values
        rings = self.ring_lengths(self.quadrature.x)
        return [rings * f for f in values]

    def _matrix(self, integrand: Integrand, *values: np.ndarray | float) -> sp.csr_array:
        """The matrix of a bilinear form, renumbered from dolfinx's unknowns to the nodes."""
        nodes, size = self.node_of_dof, self.element.size
        matrix = compat.assemble_matrix(
            self._recipe.assembler().form(integrand, *self._weighted(*values)), len(nodes)
        )
        rows, lengths = matrix[np.argsort(nodes)], np.zeros(size + 1, matrix.indptr.dtype)
        lengths[nodes + 1] = np.diff(matrix.indptr)
        return csr((rows.data, nodes[rows.indices], lengths.cumsum()), (size, size))


def _in_dolfinx_order(nodes: np.ndarray, dim: int) -> np.ndarray:
    """The nodes of some cells as dolfinx lists them, which has the edges in the reverse order."""
    return np.hstack([nodes[:, : dim + 1], nodes[:, :dim:-1]])


def _stiffness(u: Expression, v: Expression, a: Expression) -> Expression:
    return a * ufl.inner(ufl.grad(u), ufl.grad(v))


def _tensor_stiffness(u: Expression, v: Expression, *a: Expression) -> Expression:
    axes = range(math.isqrt(len(a)))
    return sum(a[len(axes) * i + k] * u.dx(k) * v.dx(i) for i in axes for k in axes)


def _reaction(u: Expression, v: Expression, c: Expression) -> Expression:
    return c * u * v


def _advection_reaction(u: Expression, v: Expression, c: Expression, *b: Expression) -> Expression:
    return (ufl.dot(ufl.as_vector(b), ufl.grad(u)) + c * u) * v


def _load(u: Expression, v: Expression, f: Expression) -> Expression:
    return f * v


_forms: WeakKeyDictionary[Mesh, Forms] = WeakKeyDictionary()


def forms_of(mesh: Mesh) -> Forms:
    """The forms on all of a mesh, which are built once and live as long as the mesh."""
    if (mesh := mesh._nodes_of or mesh) not in _forms:
        element = mesh._element
        _forms[mesh] = Forms(element, np.arange(element.size), mesh.cells, mesh._is_revolved)
    return _forms[mesh]


def function_in(space: "fem.FunctionSpace", mesh: Mesh, values: np.ndarray) -> "fem.Function":
    """The interpolant in a user's dolfinx ``space`` of the function with these ``values``."""
    mesh = mesh._nodes_of or mesh
    is_embedded = space.mesh.geometry.dim > mesh.dim
    axes = list(mesh._frame.axes if is_embedded else range(mesh.dim))
    function, points = fem.Function(space), space.tabulate_dof_coordinates()[:, axes]
    cells = space.mesh.geometry.x[compat.geometry_dofmap(space.mesh)]
    spacing = diameters(cells).max(initial=0.0)
    if len(points) != len(function.x.array) or not covers(mesh, points, spacing).all():
        raise InputError("space must be a scalar space on the field's domain")
    function.x.array[:] = interpolation_matrix(mesh, points) @ values
    return function
