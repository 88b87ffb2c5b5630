"""A user's UFL form of the solution, whose ``dx(6)`` and ``ds("floor")`` mean the mesh's groups."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import compat
from ..compat import dolfinx, fem, ufl
from ..errors import InputError
from ..geometry.groups import Key, among, members
from ..geometry.mesh import Mesh
from ..jit import compiled
from ..model.places import selection_of
from .forms import forms_of

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_ADVICE = (
    "Write it as in lambda u: u**2 * ufl.dx + u * ufl.ds(5), with the number of a group, or as in "
    "lambda u, dx: u**2 * dx('steel'). Whatever else it uses must live on u.function_space.mesh."
)


#: The further arguments that a user's form may ask for by name.
EXTRAS = ("mesh", *_MEASURES.values())
_FIRST_ALIAS = 2**30  # far above the number of any group


class _NamedMeasure(ufl.Measure):
    """A measure that also takes groups. Each list becomes a number from ``_FIRST_ALIAS`` on."""

    def __init__(self, kind: str, domain: "ufl.Mesh", names: list[tuple[Key, ...]]) -> None:
        super().__init__(kind, domain=domain)
        self.names = names

    def __call__(self, where: Any = None, **options: Any) -> "ufl.Measure":
        if callable(where):
            raise InputError("a measure in Form takes groups. For a function of x, use Integral.")
        if isinstance(keys := selection_of(where), tuple):
            options["subdomain_id"] = _FIRST_ALIAS + len(self.names)
            self.names.append(keys)
        return ufl.Measure(self.integral_type(), domain=self.ufl_domain())(**options)


def extras_of(form_of: Callable[..., "ufl.Form"]) -> list[str]:
    """The names of those ``EXTRAS`` that a user's form needs after the solution."""
    try:
        _, *others = inspect.signature(form_of).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in others if each.name in EXTRAS and each.default is each.empty]


def _checked_form(form_of: Callable[..., "ufl.Form"], function: "fem.Function") -> "ufl.Form":
    """The user's form of a function, which must be a scalar integral on that function's mesh."""
    try:
        form = form_of(function)
        is_integral = isinstance(form, ufl.Form) and not form.arguments()
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, *compat.UFL_ERRORS) as error:
        raise InputError(f"the functional Form raised {error!r}. {_ADVICE}") from error
    if not is_integral:
        raise InputError(
            "the functional Form must give an integral with no test or trial function, "
            f"such as u**2 * ufl.dx, not {form!s:.80}"
        )
    own = function.function_space.mesh.ufl_domain()
    for integral in form.integrals():
        if {integral.ufl_domain(), *ufl.domain.extract_domains(integral.integrand())} != {own}:
            raise InputError(f"the functional Form uses another mesh than the level's. {_ADVICE}")
    return form


def _tags(mesh: Mesh, kind: str, keys: tuple[Key, ...]) -> "dolfinx.mesh.MeshTags":
    """Some groups as dolfinx's tags of value 1, for an integral of UFL's type ``kind``."""
    if kind not in _MEASURES:
        raise InputError(f"the functional Form cannot take a {kind} integral over a group")
    dolfinx_mesh = forms_of(mesh).V.mesh
    subject = f"{_MEASURES[kind]}({', '.join(map(repr, keys))}) in the functional Form"
    dim = mesh.dim - (kind != "cell")
    simplices = np.vstack([members(mesh.groups, key, dim, subject) for key in keys])
    entities = compat.entity_vertices(dolfinx_mesh, dim)
    if not (len(simplices) and among(simplices, entities).all()):
        raise InputError(f"{subject} is a group whose elements are not those of the mesh")
    is_outer = among(simplices, mesh.boundary_facets) if kind != "cell" else None
    if is_outer is not None and (is_outer != (kind == "exterior_facet")).any():
        raise InputError(
            f"{subject} would leave out a part of its group: ds takes only the boundary, and dS "
            "only what is inside. Use the one that fits, or give each part a group of its own."
        )
    return compat.tags(dolfinx_mesh, dim, np.flatnonzero(among(entities, simplices)))


def _terms(form: "ufl.Form", mesh: Mesh, names: list[tuple[Key, ...]]) -> Iterator["ufl.Form"]:
    """A form for each integral and group, since dolfinx has one set of tags for a whole form."""
    for integral in form.integrals():
        if mesh._is_revolved:
            radius = ufl.SpatialCoordinate(integral.ufl_domain())[0]
            integral = integral.reconstruct(integrand=2 * np.pi * radius * integral.integrand())
        numbers = integral.subdomain_id()
        for number in numbers if isinstance(numbers, tuple) else [numbers]:
            term = integral.reconstruct(subdomain_id=number)
            if not isinstance(number, str) and integral.subdomain_data() is None:
                keys = names[number - _FIRST_ALIAS] if number >= _FIRST_ALIAS else (int(number),)
                tags = _tags(mesh, integral.integral_type(), keys)
                term = integral.reconstruct(subdomain_id=1, subdomain_data=tags)
            yield ufl.Form([term])


def scalar_form(form_of: Callable[..., "ufl.Form"], mesh: Mesh) -> Callable[[np.ndarray], float]:
    """Compile the user's ``form_of(u)``, and return it as a map from node values to a number."""
    assembler = forms_of(mesh)
    function = fem.Function(assembler.V)
    names, domain = list[tuple[Key, ...]](), assembler.V.mesh.ufl_domain()
    offered = {name: _NamedMeasure(kind, domain, names) for kind, name in _MEASURES.items()} | {
        "mesh": mesh
    }
    form_of = partial(form_of, **{name: offered[name] for name in extras_of(form_of)})
    forms = list(_terms(_checked_form(form_of, function), mesh, names))
    try:
        terms = compiled(lambda options: [compat.compile_form(form, options) for form in forms])
    except (ValueError, *compat.UFL_ERRORS) as error:
        advice = ". On dS, say which side is meant, as in grad(u)('+')" * ("restrict" in str(error))
        raise InputError(f"the functional Form cannot be compiled: {error!r}{advice}") from error

    def evaluate(values: np.ndarray) -> float:
        function.x.array[:] = values[assembler.node_of_dof]
        return sum(map(fem.assemble_scalar, terms))

    return evaluate
