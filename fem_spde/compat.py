"""The FEniCSx calls that differ between dolfinx 0.5, 0.9 and 0.11, found by probing for features.

Import this module before dolfinx: it explains a missing dolfinx and keeps logging as it was.
"""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from .errors import Error


@contextmanager
def preserved_logging() -> Iterator[None]:
    """Undo what FFCx and setuptools do to the root logger when they are imported or compile."""
    root = logging.getLogger()
    handlers, level, showwarning = root.handlers[:], root.level, warnings.showwarning
    # With a handler in place, their logging.basicConfig() adds none that would print.
    root.addHandler(logging.NullHandler())

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno >= level  # they lower the level, which the user's handlers would show

    root.addFilter(is_wanted)
    try:
        yield
    finally:
        root.removeFilter(is_wanted)
        root.handlers[:] = handlers
        root.setLevel(level)
        if warnings.showwarning is not showwarning:
            logging.captureWarnings(False)


try:
    with preserved_logging():
        import basix
        import dolfinx
        import ufl
        from dolfinx import fem
        from mpi4py import MPI
        from petsc4py import PETSc
        from ufl.algorithms.expand_indices import expand_indices
except ImportError as error:
    raise ImportError(
        f"fem_spde needs dolfinx, which pip cannot install ({error}). Get it with\n"
        "  conda install -c conda-forge fenics-dolfinx petsc4py mpich python-gmsh\n"
        "or, on Debian and Ubuntu, with\n"
        "  apt-get install python3-dolfinx python3-gmsh\n"
        "and a venv made by /usr/bin/python3 -m venv --system-site-packages."
    ) from error

_HAS_BASIX_ELEMENTS = not hasattr(ufl, "VectorElement")
#: The exception classes that UFL raises besides Python's own.
UFL_ERRORS = [ufl.UFLException] if hasattr(ufl, "UFLException") else []
CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def require_real_scalars() -> None:
    """Refuse a PETSc that does not compute in real double precision."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise Error(
            f"this PETSc is built for {np.dtype(PETSc.ScalarType)} numbers, and fem_spde needs the "
            "real double-precision build. With conda, install 'petsc=*=real_*'. On Debian, unset "
            "PETSC_DIR or point it at the real build."
        )


def _accepts(function: Callable[..., object], parameter: str) -> bool:
    return parameter in inspect.signature(function).parameters


def _as_table(dofmap: "np.ndarray | dolfinx.graph.AdjacencyList") -> np.ndarray:
    """A dof map or a connectivity as an array, with a row for each cell or other entity."""
    if isinstance(dofmap, np.ndarray):
        return dofmap
    return dofmap.array.reshape(dofmap.num_nodes, -1 if dofmap.num_nodes else 0)


def _jit_keyword(function: Callable[..., object], options: object) -> dict[str, object]:
    """The compiler's options under the keyword that ``function`` has for them, if it has one."""
    return {name: options for name in ("jit_options", "jit_params") if _accepts(function, name)}


def create_mesh(points: np.ndarray, cells: np.ndarray) -> "dolfinx.mesh.Mesh":
    """A dolfinx mesh of simplices that lives on this rank alone.

    A row of ``cells`` has a cell's corners, and if the cells are curved, then its middle nodes.
    """
    dim = points.shape[1]
    degree = 1 if np.shape(cells)[1] == dim + 1 else 2
    if _HAS_BASIX_ELEMENTS:
        element = basix.ufl.element("Lagrange", CELL_NAMES[dim], degree, shape=(dim,))
    else:
        element = ufl.VectorElement("Lagrange", ufl.Cell(CELL_NAMES[dim], dim), degree)
    domain_keyword = "e" if _accepts(dolfinx.mesh.create_mesh, "e") else "domain"
    return dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        np.array(cells, dtype=np.int64, order="C"),
        x=np.array(points, dtype=np.float64, order="C"),
        **{domain_keyword: ufl.Mesh(element)},
    )


def geometry_dofmap(mesh: "dolfinx.mesh.Mesh") -> np.ndarray:
    """The geometry nodes of each local cell, of shape (cells, nodes of a cell)."""
    geometry = mesh.geometry
    if hasattr(geometry, "dofmaps") and not callable(geometry.dofmaps):
        return geometry.dofmaps[0]
    return _as_table(geometry.dofmap)


def entity_vertices(mesh: "dolfinx.mesh.Mesh", dim: int) -> np.ndarray:
    """The vertices of each cell or facet of a serial mesh of simplices, as (entities, dim + 1).

    The vertices have the numbers of the points that the mesh was made from, not dolfinx's own.
    """
    topology, cell_dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim)
    for pair in (dim, 0), (dim, cell_dim), (cell_dim, dim):
        topology.create_connectivity(*pair)
    point_of_vertex = np.empty(len(mesh.geometry.x), dtype=np.int64)
    point_of_node = np.asarray(mesh.geometry.input_global_indices)
    cell_vertices = _as_table(topology.connectivity(cell_dim, 0))
    point_of_vertex[cell_vertices] = point_of_node[geometry_dofmap(mesh)[:, : cell_dim + 1]]
    return point_of_vertex[_as_table(topology.connectivity(dim, 0))]


def refine(mesh: "dolfinx.mesh.Mesh", edges: np.ndarray) -> "dolfinx.mesh.Mesh":
    """A serial mesh of triangles or tetrahedra, refined so that at least some edges are halved."""
    refine, edges = dolfinx.mesh.refine, np.sort(edges).astype(np.int32)
    if _accepts(refine, "redistribute"):
        found = refine(mesh, edges, redistribute=False)
    else:
        found = refine(mesh, edges, partitioner=None)
    return found[0] if isinstance(found, tuple) else found


def tags(mesh: "dolfinx.mesh.Mesh", dim: int, entities: np.ndarray) -> "dolfinx.mesh.MeshTags":
    """Mesh tags with the value 1 on ``entities``, which are sorted and of dimension ``dim``."""
    return dolfinx.mesh.meshtags(
        mesh, dim, entities.astype(np.int32), np.ones(len(entities), np.int32)
    )


def scalar_operations(expression: "ufl.core.expr.Expr") -> "ufl.core.expr.Expr":
    """A scalar UFL expression with its tensor algebra and its derivatives written out.

    The only derivatives that remain are those of Functions.
    """
    return expand_indices(ufl.algorithms.expand_derivatives(expression))


def cell_dofs(space: "fem.FunctionSpace") -> np.ndarray:
    """The degrees of freedom of each cell, of shape (cells, degrees of a cell)."""
    return _as_table(space.dofmap.list)


def quadrature_element(dim: int, degree: int, scheme: str) -> "ufl.AbstractFiniteElement":
    """The scalar element whose degrees of freedom are values at quadrature points."""
    if _HAS_BASIX_ELEMENTS:
        return basix.ufl.quadrature_element(CELL_NAMES[dim], scheme=scheme, degree=degree)
    return ufl.FiniteElement(
        "Quadrature", ufl.Cell(CELL_NAMES[dim], dim), degree, quad_scheme=scheme
    )


def quadrature_rule(dim: int, degree: int, scheme: str) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights on the reference simplex that ``quadrature_element`` uses."""
    cell = getattr(basix.CellType, CELL_NAMES[dim])
    rule = basix.quadrature.string_to_type(scheme)
    if _HAS_BASIX_ELEMENTS:
        return basix.make_quadrature(cell, degree, rule=rule)
    return basix.make_quadrature(rule, cell, degree)


def function_space(
    mesh: "dolfinx.mesh.Mesh",
    element: "ufl.AbstractFiniteElement | tuple[str, int]",
    jit_options: Mapping[str, object],
) -> "fem.FunctionSpace":
    """A function space. Before dolfinx 0.9 this compiles the element."""
    create = getattr(fem, "functionspace", fem.FunctionSpace)
    return create(mesh, element, **_jit_keyword(create, jit_options))


def compile_form(form: "ufl.Form", jit_options: Mapping[str, object]) -> "fem.Form":
    """Compile a UFL form, or load it from the cache."""
    return fem.form(form, **_jit_keyword(fem.form, jit_options))


def assemble_matrix(form: "fem.Form", size: int) -> sp.csr_array:
    """The matrix of a compiled bilinear form on a serial mesh, of shape (size, size)."""
    matrix = fem.assemble_matrix(form)
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    return sp.csr_array(arrays, shape=(size, size), copy=True)
