"""The words in which a warning names the place of a mesh's error, and its likely cause."""

from functools import partial

import numpy as np

from ..assembly.rough import linear_misfit
from ..geometry.refinement import ThinFacets
from ..geometry.simplices import in_space
from .perturbations import near
from .reference import Solution

_TELLING = 1 / 3  # a datum is named if its own residual makes up this share of the indicator
_UNEVEN = 0.05  # or if it is this far from linear in the cell, relative to its size there
# A layer is thinner than a cell if λT is below the first number, or a reaction or a flow acts
# faster than λ over the second.
_FROZEN, _OUTRUN = 20.0, 3.0


def cause_in(solution: Solution, sizes: np.ndarray) -> str:
    """The cause of the error in the cell with the largest of some ``sizes``, and its place."""
    cell = int(np.argmax(sizes >= (1 - 1e-6) * sizes.max()))  # rounding must not choose
    return f"{_cause(solution, cell)} {near(solution.cells.centres[cell])}"


def _cause(solution: Solution, cell: int) -> str:
    cells, level, indicators = solution.cells, solution.level, solution.indicators
    if np.isin(cells.pieces.simplices[cell], ThinFacets.of(level.mesh).cells).all():
        return "the mesh is one cell thick"
    for cause, sizes in indicators.by_cause.items():
        if sizes[cell] >= _TELLING * indicators.sizes[cell]:
            return cause
    given, t, h = level.operators.coefficients, level.scheme.last_time, cells.h[cell]
    piece, x = cells.pieces.take(np.array([cell])), in_space(cells.centres[[cell]])
    is_frozen = cells.rate[cell] * level.scheme.span < _FROZEN
    for f in (given.d, given.x0) if is_frozen else (given.d,):
        misfit = linear_misfit(piece, partial(f, t=t), effort=0.01)[0, 0]
        if not f.is_constant and misfit > _UNEVEN * abs(f(x, t)[0]):
            return f"{f.name} varies within the cells"
    speed = np.linalg.norm(given.b.components(x, t, level.mesh.dim))
    rates = {given.c.name: abs(given.c(x, t)[0]), given.b.name: speed / h}
    for name, rate in rates.items():
        if _OUTRUN * rate > cells.m[cell] * cells.rate[cell]:
            return f"{name} makes a layer or a wave that is thinner than a cell, so X overshoots"
    if is_frozen:
        return "the solution overshoots beside a layer thinner than a cell"
    return "the solution bends sharply within the cells"
