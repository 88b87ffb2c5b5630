"""dolfinx's copy of a mesh, with its function spaces and compiled forms.

Each copy holds about six MPI communicators, and MPICH has only 2,048. So only the copies that were
used last are kept, and any other is made again when it is needed. A result never holds one.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias
from weakref import WeakKeyDictionary, ref

import numpy as np

from .. import compat
from ..compat import fem, ufl
from ..jit import compiled
from .quadrature import RULES

_MOST_KEPT = 16  # copies, which is more than the levels of any run
Expression: TypeAlias = "ufl.core.expr.Expr"
#: A form's integrand, from the trial function, the test function and the coefficients.
Integrand = Callable[..., Expression]


class Assembler:
    """The forms on a space ``V``, whose coefficients are values at the quadrature points."""

    def __init__(self, V: "fem.FunctionSpace") -> None:
        degree, scheme = RULES[dim := V.mesh.topology.dim]
        element = compat.quadrature_element(dim, degree, scheme)
        self.V, self._pointwise = V, compiled(partial(compat.function_space, V.mesh, element))
        self._dx = ufl.dx(metadata={"quadrature_degree": degree, "quadrature_rule": scheme})
        self._forms: dict[Integrand, fem.Form] = {}
        self._coefficients: list[fem.Function] = []  # each form uses the first few of these

    def form(self, integrand: Integrand, *values: np.ndarray | float) -> "fem.Form":
        """The compiled form of an integrand, with its coefficients set to ``values``."""
        missing = values[len(self._coefficients) :]
        self._coefficients += [fem.Function(self._pointwise) for _ in missing]
        coefficients = self._coefficients[: len(values)]
        if integrand not in self._forms:
            u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
            integral = integrand(u, v, *coefficients) * self._dx
            self._forms[integrand] = compiled(partial(compat.compile_form, integral))
        for coefficient, value in zip(coefficients, values, strict=True):
            coefficient.x.array[compat.cell_dofs(self._pointwise).ravel()] = value
        return self._forms[integrand]


class Recipe:
    """The points and cells from which an ``Assembler`` is made whenever none is kept.

    dolfinx numbers the same input alike each time, so all those assemblers agree.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, degree: int) -> None:
        self._points, self._cells, self._degree = points, cells, degree
        self._space_in_use: Callable[[], fem.FunctionSpace | None] = lambda: None

    def assembler(self) -> Assembler:
        """The kept assembler, or else a new one, on the old space if a user still holds that."""
        if (assembler := _kept.pop(self, None)) is None:
            if (V := self._space_in_use()) is None:
                mesh = compat.create_mesh(self._points, self._cells)
                V = compiled(partial(compat.function_space, mesh, ("Lagrange", self._degree)))
            assembler, self._space_in_use = Assembler(V), ref(V)
        _kept[self] = assembler
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
        return assembler

    def release(self) -> None:
        """Give up any kept assembler."""
        _kept.pop(self, None)


_kept: WeakKeyDictionary[Recipe, Assembler] = WeakKeyDictionary()  # the last used comes last
