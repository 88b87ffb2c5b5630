"""The FEniCSx calls that differ between dolfinx 0.5, 0.9 and 0.11, found by probing for features.

Import this module before dolfinx: it explains a missing dolfinx and keeps logging as it was.
"""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
#: What UFL raises besides Python's own errors.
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


def _accepts(function: Any, parameter: str) -> bool:
    return parameter in inspect.signature(function).parameters


def _as_table(dofmap: Any) -> np.ndarray:
    if isinstance(dofmap, np.ndarray):
        return dofmap
    return dofmap.array.reshape(dofmap.num_nodes, -1 if dofmap.num_nodes else 0)


def _jit_keyword(function: Any, options: dict[str, Any]) -> dict[str, Any]:
    return {name: options for name in ("jit_options", "jit_params") if _accepts(function, name)}


def create_mesh(points: np.ndarray, cells: np.ndarray) -> Any:
    """A dolfinx mesh of simplices that lives on this rank alone."""
    dim = points.shape[1]
    if _HAS_BASIX_ELEMENTS:
        element = basix.ufl.element("Lagrange", CELL_NAMES[dim], 1, shape=(dim,))
    else:
        element = ufl.VectorElement("Lagrange", ufl.Cell(CELL_NAMES[dim], dim), 1)
    domain = "e" if _accepts(dolfinx.mesh.create_mesh, "e") else "domain"
    return dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        np.array(cells, dtype=np.int64, order="C"),
        x=np.array(points, dtype=np.float64, order="C"),
        **{domain: ufl.Mesh(element)},
    )


def geometry_dofmap(mesh: Any) -> np.ndarray:
    """The geometry nodes of each local cell, of shape (cells, nodes of a cell)."""
    geometry = mesh.geometry
    if hasattr(geometry, "dofmaps") and not callable(geometry.dofmaps):
        return geometry.dofmaps[0]
    return _as_table(geometry.dofmap)


def entity_vertices(mesh: Any, dim: int) -> np.ndarray:
    """Each cell or facet of a serial mesh of simplices, by the points that it was made from."""
    topology, top = mesh.topology, mesh.topology.dim
    topology.create_entities(dim)
    for pair in (dim, 0), (dim, top), (top, dim):
        topology.create_connectivity(*pair)
    points = np.empty(len(mesh.geometry.x), dtype=np.int64)
    numbers = np.asarray(mesh.geometry.input_global_indices)
    points[_as_table(topology.connectivity(top, 0))] = numbers[geometry_dofmap(mesh)]
    return points[_as_table(topology.connectivity(dim, 0))]


def tags(mesh: Any, dim: int, entities: np.ndarray) -> Any:
    """Tags with the value 1 on some sorted entities."""
    return dolfinx.mesh.meshtags(
        mesh, dim, entities.astype(np.int32), np.ones(len(entities), np.int32)
    )


def scalar_operations(expression: Any) -> Any:
    """A scalar UFL expression without tensor algebra, whose only derivatives are of Functions."""
    return expand_indices(ufl.algorithms.expand_derivatives(expression))


def cell_dofs(space: Any) -> np.ndarray:
    """The degrees of freedom of each cell, of shape (cells, degrees of a cell)."""
    return _as_table(space.dofmap.list)


def quadrature_element(dim: int, degree: int, scheme: str) -> Any:
    """The scalar element whose degrees of freedom are values at quadrature points."""
    if _HAS_BASIX_ELEMENTS:
        return basix.ufl.quadrature_element(CELL_NAMES[dim], scheme=scheme, degree=degree)
    return ufl.FiniteElement(
        "Quadrature", ufl.Cell(CELL_NAMES[dim], dim), degree, quad_scheme=scheme
    )


def quadrature_rule(dim: int, degree: int, scheme: str) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights on the reference simplex that ``quadrature_element`` uses."""
    cell, rule = getattr(basix.CellType, CELL_NAMES[dim]), basix.quadrature.string_to_type(scheme)
    if _HAS_BASIX_ELEMENTS:
        return basix.make_quadrature(cell, degree, rule=rule)
    return basix.make_quadrature(rule, cell, degree)


def function_space(mesh: Any, element: Any, jit_options: dict[str, Any]) -> Any:
    """A function space. Before dolfinx 0.9 this compiles the element."""
    create = getattr(fem, "functionspace", fem.FunctionSpace)
    return create(mesh, element, **_jit_keyword(create, jit_options))


def compile_form(form: Any, jit_options: dict[str, Any]) -> Any:
    """Compile a UFL form, or load it from the cache."""
    return fem.form(form, **_jit_keyword(fem.form, jit_options))


def assemble_matrix(form: Any, size: int) -> sp.csr_array:
    """The matrix of a compiled bilinear form on a serial mesh."""
    matrix = fem.assemble_matrix(form)
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    return sp.csr_array(arrays, shape=(size, size), copy=True)
