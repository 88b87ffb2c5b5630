"""dolfinx's Functions and Constants, and UFL expressions of them, evaluated at any points.

dolfinx evaluates an expression only at fixed places in its own cells. So UFL reduces it to scalar
operations, and numpy carries those out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ... import compat
from ...compat import fem, ufl
from ...errors import InputError
from ...geometry.mesh import Mesh
from .cell_polynomials import CellPolynomials

_BLOCK = 2**14  # points, for which the values of all of an expression's parts stay in the cache
_OPERATIONS: dict[str, Callable[..., ArrayLike]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Conj": np.conj, "Real": np.real, "Imag": np.imag,
    "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": special.erf,
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh,
    "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2,
    "BesselJ": special.jv, "BesselY": special.yv, "BesselI": special.iv, "BesselK": special.kv,
    "EQ": np.equal, "NE": np.not_equal, "LT": np.less, "GT": np.greater,
    "LE": np.less_equal, "GE": np.greater_equal, "AndCondition": np.logical_and,
    "OrCondition": np.logical_or, "NotCondition": np.logical_not, "Conditional": np.where,
    "MinValue": np.minimum, "MaxValue": np.maximum, "Variable": lambda value, label: value,
}  # fmt: skip


def as_expression(value: Any) -> "ufl.core.expr.Expr | None":
    """The UFL expression that ``value`` is, or whose components it lists, or else None."""
    if isinstance(value, fem.Expression):
        value = value.ufl_expression
    if isinstance(value, tuple | list) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        return ufl.as_vector(value)
    return value if isinstance(value, ufl.core.expr.Expr) else None


class Expression:
    """A coefficient's UFL expression. Making it is collective over its Functions' meshes.

    Attributes:
        is_constant: Whether it is the same everywhere.
        grain: The volume of its Functions' smallest cell, or zero if it may have finer features.
    """

    def __init__(self, name: str, expression: "ufl.core.expr.Expr", is_vector: bool) -> None:
        self._name = name
        is_condition = isinstance(expression, ufl.classes.Condition)
        shape = () if is_condition else expression.ufl_shape
        if len(shape) > 1 or (shape not in ((), (1,)) and not is_vector):
            kind = "vector" if is_vector else "scalar"
            raise InputError(f"{name} must be a {kind}, but the expression has the shape {shape}")
        if is_condition:
            expression = ufl.conditional(expression, 1.0, 0.0)
        parts = [expression[k] for k in range(shape[0])] if shape else [expression]
        self._parts = [compat.scalar_operations(part) for part in parts]
        terminals = dict.fromkeys(
            t for part in self._parts for t in ufl.corealg.traversal.traverse_unique_terminals(part)
        )
        allowed = fem.Function, fem.Constant, ufl.classes.SpatialCoordinate
        for terminal in terminals:
            is_plain = type(terminal).__name__ in ("MultiIndex", "Label")
            if not (is_plain or isinstance(terminal, (*allowed, ufl.classes.ConstantValue))):
                raise self._refusal(terminal)
        functions = [t for t in terminals if isinstance(t, fem.Function)]
        self._copies = {f: CellPolynomials(name, f) for f in functions}
        self._constants = [t for t in terminals if isinstance(t, fem.Constant)]
        has_x = any(isinstance(t, ufl.classes.SpatialCoordinate) for t in terminals)
        self.is_constant = not (functions or has_x)
        nodes = (
            n for part in self._parts for n in ufl.corealg.traversal.unique_pre_traversal(part)
        )
        may_be_finer = has_x or any(isinstance(node, ufl.classes.Conditional) for node in nodes)
        self.grain = (
            0.0 if may_be_finer else min((c.grain for c in self._copies.values()), default=0.0)
        )

    def _refusal(self, part: object) -> InputError:
        return InputError(
            f"{self._name} has a {type(part).__name__} in it. An expression may be made of "
            "Functions, Constants and the SpatialCoordinate. Else give a function of x."
        )

    def now(self, mesh: Mesh | None) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from points of ``mesh``, of shape (3, n), to each component's values.

        It keeps the values that the Functions and Constants have now. A constant expression needs
        no mesh.
        """
        for function, copy in self._copies.items():
            if not np.array_equal(copy.state, function.x.array, equal_nan=True):
                if function.function_space.mesh.comm.size > 1:
                    raise InputError(
                        f"{self._name} is a distributed Function that has changed since it was "
                        "given. Make the object that takes it anew, on all ranks."
                    )
                self._copies[function] = CellPolynomials(self._name, function)
        known = self._copies | {c: np.array(c.value) for c in self._constants}

        def in_block(x: np.ndarray) -> np.ndarray:
            value = partial(self._value, partial(_terminal, known, mesh, x), {})
            with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
                return np.array([np.broadcast_to(value(part), x.shape[1]) for part in self._parts])

        def components(x: np.ndarray) -> list[np.ndarray]:
            return list(np.hstack([*map(in_block, np.array_split(x, x.shape[1] // _BLOCK + 1, 1))]))

        return components

    def _value(
        self, terminal: Callable[..., ArrayLike], cache: dict, node: "ufl.core.expr.Expr"
    ) -> ArrayLike:
        """The values of one node of the expression, with ``terminal`` giving those of the leaves.

        UFL repeats a shared part in each component. So ``cache`` holds the values by the node, and
        also by the operation with its operands.
        """
        if id(node) not in cache:
            kind, operands = type(node).__name__, node.ufl_operands
            if kind == "Indexed" or not operands:
                base, index = (operands[0], [*map(int, operands[1])]) if operands else (node, [])
                while isinstance(base, ufl.classes.Grad):
                    base = base.ufl_operands[0]
                key: tuple = (base, *index)  # equal numbers are mostly different objects
                compute = (lambda: None) if kind == "Label" else partial(terminal, base, index)
            elif kind in _OPERATIONS:
                values = [self._value(terminal, cache, operand) for operand in operands]
                key, compute = (kind, *map(id, values)), partial(_OPERATIONS[kind], *values)
            else:
                raise self._refusal(node)
            if key not in cache:
                cache[key] = compute()
            cache[id(node)] = cache[key]
        return cache[id(node)]


def _terminal(
    known: dict, mesh: Any, x: np.ndarray, node: "ufl.core.expr.Expr", index: list[int]
) -> ArrayLike:
    """One component of a leaf of an expression, at the points x.

    ``known`` has each Constant's value and each Function's ``CellPolynomials``. Indices beyond a
    Function's own are the axes of derivatives.
    """
    if isinstance(node, ufl.classes.SpatialCoordinate):
        is_embedded = node.ufl_shape[0] > mesh.dim
        return (mesh._frame.as_given(x) if is_embedded else x)[index[0]]
    if isinstance(node, fem.Constant):
        return known[node][tuple(index)]
    if isinstance(node, fem.Function):
        rank = len(node.ufl_shape)
        component = int(np.ravel_multi_index(index[:rank], node.ufl_shape)) if rank else 0
        return known[node](x, mesh, component, tuple(index[rank:]))
    return float(node.evaluate((), {}, tuple(index), {}))
