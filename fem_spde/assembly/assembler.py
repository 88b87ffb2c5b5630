"""dolfinx's copy of a mesh, with its function spaces and compiled forms.

Each copy holds about six MPI communicators, and MPICH has only 2,048. So only the copies that were
used last are kept, and any other is made again when it is needed. A result never holds one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from .. import compat
from ..compat import fem, ufl
from ..jit import compiled
from .quadrature import RULES

_MOST_KEPT = 16  # which is more than the levels of any run
#: A form's integrand, from the trial function, the test function and the coefficients.
Integrand = Callable[..., Any]


class Assembler:
    """The forms on a P1 space ``V``, whose coefficients are values at the quadrature points."""

    def __init__(self, V: Any) -> None:
        self.V, self.mesh = V, V.mesh
        degree, scheme = RULES[dim := self.mesh.topology.dim]
        element = compat.quadrature_element(dim, degree, scheme)
        self._pointwise = compiled(partial(compat.function_space, self.mesh, element))
        self._dx = ufl.dx(metadata={"quadrature_degree": degree, "quadrature_rule": scheme})
        self._forms: dict[Integrand, tuple[Any, list[Any]]] = {}
        self._functions: list[Any] = []  # the forms share their coefficients

    def form(self, integrand: Integrand, *values: Any) -> Any:
        """The compiled form of an integrand, with its coefficients set to ``values``."""
        if integrand not in self._forms:
            self._functions += [
                fem.Function(self._pointwise) for _ in values[len(self._functions) :]
            ]
            functions = self._functions[: len(values)]
            u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
            form = compiled(partial(compat.compile_form, integrand(u, v, *functions) * self._dx))
            self._forms[integrand] = form, functions
        form, functions = self._forms[integrand]
        for function, value in zip(functions, values, strict=True):
            function.x.array[compat.cell_dofs(self._pointwise).ravel()] = value
        return form


class Recipe:
    """What an ``Assembler`` is made from. dolfinx numbers the same input alike each time."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._points, self._cells = points, cells
        self._space_in_use: Callable[[], Any] = lambda: None

    def assembler(self) -> Assembler:
        """The kept assembler, or a new one. That is on the same space if a user still has it."""
        if (assembler := _kept.pop(self, None)) is None:
            if (V := self._space_in_use()) is None:
                mesh = compat.create_mesh(self._points, self._cells)
                V = compiled(partial(compat.function_space, mesh, ("Lagrange", 1)))
            assembler, self._space_in_use = Assembler(V), ref(V)
        _kept[self] = assembler
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
        return assembler


_kept: WeakKeyDictionary[Recipe, Assembler] = WeakKeyDictionary()  # the last used comes last
