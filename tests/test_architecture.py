"""Imports point one way, and each outside library is used where the architecture page says."""

import ast
import re
from importlib.util import resolve_name

import pytest
from launch import ROOT

from fem_spde.assembly.operators import Operators

LAYERS = [
    "errors", "machine", "resources", "compat", "jit", "parallel", "linalg", "solvers",
    "geometry", "model", "assembly", "noise", "schemes", "discretisation", "moments",
    "sampling", "resolution", "functionals", "estimation", "output", "api", "__init__",
]  # fmt: skip
USERS = {
    "mpi4py": {"compat", "parallel"},
    "gmsh": {"geometry"},
    "meshio": {"geometry"},
    "vtkmodules": {"geometry"},
    "matplotlib": {"output"},
    "petsc4py": {"compat"},
    "dolfinx": {"compat"},
    "basix": {"compat"},
    "ufl": {"compat"},
    "fem_spde.compat.PETSc": {"solvers"},
    "fem_spde.compat.ufl": {"assembly", "model"},
    "fem_spde.compat.fem": {"assembly", "model"},
}
MODULES = sorted(path.relative_to(ROOT) for path in (ROOT / "fem_spde").rglob("*.py"))


def imported_names(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name(
                "." * node.level + (node.module or ""), ".".join(path.parent.parts)
            )
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_a_module_imports_only_from_layers_before_its_own(path):
    layer = path.with_suffix("").parts[1]
    assert layer in LAYERS
    for name in imported_names(path):
        if name.startswith("fem_spde."):
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(layer), name
        for library, users in USERS.items():
            assert layer in users or not f"{name}.".startswith(f"{library}."), name


SEEN_BY = {
    "estimation": r"sampling\.(sampler|levels)|resolution\.(resolution|perturbations)"
    r"|functionals\.base",
    "moments": r"noise\.(noise|inputs)|schemes\.(scheme|surrogate|stepped\.scheme)"
    r"|discretisation|model\.covariance|solvers\.(ksp|direct)|assembly\.space|geometry\.simplices",
    "schemes": r"assembly\.operators|model\.covariance|solvers",
}
PLAIN = r"errors|resources|parallel|linalg"


@pytest.mark.parametrize("layer", SEEN_BY)
def test_a_layer_sees_only_the_interfaces_of_the_seams(layer):
    names = {name for p in MODULES if p.parts[1] == layer for name in imported_names(p)}
    allowed = rf"(?!fem_spde)|fem_spde\.({layer}|{PLAIN}|{SEEN_BY[layer]})\b"
    assert [name for name in names if not re.match(allowed, name)] == []


def files_that_say(pattern):
    texts = {
        str(p.relative_to("fem_spde")): (ROOT / p).read_text(encoding="utf-8") for p in MODULES
    }
    return {name for name, text in texts.items() if re.search(pattern, text)}


def outside(allowed, names):
    return sorted(name for name in names if not re.match(allowed, name))


def test_only_the_space_and_the_solvers_ask_whether_a_level_is_distributed():
    asking = files_that_say(r"is_distributed|Patch\b|DistributedSpace")
    assert (
        outside(r"assembly/|geometry/patch|linalg/partition|solvers/|discretisation", asking) == []
    )


def test_only_the_space_takes_its_nodes_for_the_vertices_of_the_mesh():
    """Users' fields and files are on a mesh's vertices, and ``resolution`` refines its cells."""
    counting = files_that_say(r"len\([\w.]*mesh\.points\)|\.leaders")
    counting |= files_that_say(r"import .*(mixed_mass|sensor_matrix|interpolation_matrix)")
    allowed = r"(geometry|model|assembly|resolution|output|api)/|discretisation"
    assert outside(allowed, counting) == []


def test_the_operators_are_used_through_their_interface():
    known = {*dir(Operators), *Operators.__annotations__}
    for path in MODULES:
        text = (ROOT / path).read_text(encoding="utf-8")
        # A fingerprint is a stored format, which is tied to the linear elements.
        if not re.search(r"/(assembly|resolution|discretisation|linalg|fingerprint)\b", str(path)):
            assert set(re.findall(r"operators\.([A-Za-z]\w*)", text)) <= known, path
