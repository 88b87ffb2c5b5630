"""A model of each method's time and memory, from which method="auto" chooses.

Times are nominal seconds on one core. They come from sizes and never from a clock or the number
of ranks, so the same call makes the same choice everywhere. The constants were measured on the
machine of docs/performance.md, mostly on its heated plate. They also decide sample counts, so a
change in one of them changes the numbers that a seed gives.
"""

import math
from typing import Any, NamedTuple

from ..discretisation import Discretisation
from ..noise.noise import Draws
from ..solvers.direct import DENSE_SIZE, DirectSolver

#: The seconds of an operation in a dense product, of a normal number, and of a kernel's value.
FLOP, NORMAL, KERNEL_VALUE = 2e-11, 1e-8, 3e-9
# A symmetric eigenproblem takes these seconds times its size cubed. The closed form costs as much
# as 2.5 of them, and as 4 more if it has to find and to couple a square factor.
_EIGENPROBLEM, _BASIS_EIGENPROBLEMS, _FACTOR_EIGENPROBLEMS = 2e-10, 2.5, 4
# The seconds for each unknown of a sparse product, and of a sparse solve for each dimension.
_PRODUCT_SECONDS, _SOLVE_SECONDS = 5e-9, 2e-8
# The seconds of a step's call of dolfinx, of a coefficient's value, and of assembly at a point.
_STEP_SECONDS, _VALUE_SECONDS, _POINT_SECONDS = 2e-4, 4e-8, 3e-6
_EVALUATIONS = 100  # the times at which a level without steps takes its data
# The dense products of a drift without steps: by doubling if nothing changes, and else by stepping.
_DOUBLING_PRODUCTS, _STEPPING_PRODUCTS = 80, 300
_COLUMNS_PER_MODE = 0.6  # about the ratio of a Krylov space's dimension to the number of modes
# A projection takes fixed seconds, and these multiples of the work of one pass over its columns
# and of one closed form in its final space.
_PROJECTION_SECONDS, _COLUMN_FACTOR, _DENSE_FACTOR = 0.05, 3, 1.2
_FACTOR_STEP_SECONDS = 1e-3  # the fixed cost of taking a low-rank factor through one step

# For the progress display only: the number of factorisations, and the seconds of one for each
# unknown. In 3D, fill-in adds to those in proportion to the size, up to a largest size.
_FACTORISATIONS, _UNKNOWN_SECONDS, _FILL_SECONDS, _LARGEST_FILL = 7, 6e-6, 8e-10, 1e5
# The exponential steps in each cell of the data's time, and the dense products in each step.
_STEPS_PER_CELL, _PRODUCTS_PER_STEP = 10, 15

# Measured on distributed levels: the bytes of a quadrature point, and of a factor's entry over all
# solvers. Then for an unknown, those of multigrid per dimension, and of what each rank has whole.
_POINT_BYTES, _FACTOR_BYTES, _MULTIGRID_BYTES, _WHOLE_BYTES = 130, 36, 1200, 400
_COPIES = 3  # the vectors for each mode: its loads, a vector of the basis, and temporaries
_COLLOCATION_PRODUCTS = 5000  # for each interval of a Robin coefficient's series


class Memory(NamedTuple):
    """The bytes that a method needs on ``each_rank``, and those that rank 0 needs in addition."""

    each_rank: float
    on_root: float


def draw_seconds(draws: Draws) -> float:
    """The seconds to draw one field. A sparse product costs a tenth of a normal number."""
    return NORMAL * (draws.normals + draws.products / 10)


class Costs:
    """The modelled seconds and bytes of the methods on one level.

    Attributes:
        solve: The seconds of one sparse product and one solve, for one column of a block.
    """

    def __init__(self, level: Discretisation) -> None:
        self._operators, self._size, self._steps = level.operators, level.size, level.level.steps
        self._scheme: Any = level.scheme
        self._drifts = 0 if self._steps else len(level.scheme.drifts)
        points, self._dim = level.inputs.loads.point_count, level.mesh.dim
        kernels = sum(noise.costs_pairs for noise in level.inputs.values())
        # The seconds of one column of the kernels' matrices, and of all columns.
        self._kernel_column = KERNEL_VALUE * points * kernels
        self._noise_matrix = points * self._kernel_column
        each = 2 * level.size * FLOP if level.size <= DENSE_SIZE else _SOLVE_SECONDS * self._dim
        self.solve = level.size * (each + _PRODUCT_SECONDS)

    def assembly(self) -> float:
        """The seconds to assemble the level, and to take its data at every step if that changes."""
        points, step = self._operators.point_count, _VALUE_SECONDS  # g is taken at every step
        if not (self._operators.is_steady and self._operators.is_autonomous):
            step += _STEP_SECONDS + points * _VALUE_SECONDS
        return (self._steps or _EVALUATIONS) * step + points * _POINT_SECONDS

    def factorisations(self) -> float:
        """The seconds to factorise for a Krylov space and a surrogate, for the progress display."""
        fill = min(self._size, _LARGEST_FILL) if self._dim == 3 else 0
        return _FACTORISATIONS * self._size * (_UNKNOWN_SECONDS + _FILL_SECONDS * fill)

    def exponential_steps(self, size: float) -> float:
        """The seconds to step a covariance under a changing drift, for the progress display."""
        operators, scheme = self._operators, self._scheme
        if not self._drifts or (operators.is_autonomous and operators.g.is_constant):
            return 0.0
        cells = len(scheme.data.weights.edges(0.0, scheme.span, scheme.data.weights.g2))
        steps = max(scheme.span * scheme.drift_rate / 2, _STEPS_PER_CELL * cells)
        return steps * _PRODUCTS_PER_STEP * 2 * FLOP * size**3

    def _dense(self, size: float) -> float:
        """The seconds of the closed form in ``size`` coordinates: a basis, and dense products."""
        operators, steps, is_diagonal = self._operators, self._steps, not self._drifts
        if steps:  # a geometric sum is doubled, and one with weights takes √steps products
            is_diagonal = operators.reaction is not None
            products = 3 * math.log2(2 * steps) if operators.g.is_constant else 4 * steps**0.5
        else:
            is_doubled = operators.is_autonomous and operators.g.is_constant
            products = _DOUBLING_PRODUCTS if is_doubled else _STEPPING_PRODUCTS
            if operators.has_changing_walls:
                products = _COLLOCATION_PRODUCTS * len(self._scheme.data.weights.drift.breaks)
        basis = _BASIS_EIGENPROBLEMS * _EIGENPROBLEM
        return size**3 * (basis + (0 if is_diagonal else products * 2 * FLOP))

    def closed_form(self) -> float:
        """The seconds of the closed form on the whole space."""
        # Without steps to damp its fine modes, the factor is square, and so is its coupling.
        factor = 0 if self._steps else _FACTOR_EIGENPROBLEMS * _EIGENPROBLEM * self._size**3
        return self._noise_matrix + self._dense(self._size) + factor

    def recursion(self) -> float:
        """The seconds of the recursion, which solves twice for each column in each step."""
        stepping = 2 * (self._steps or math.inf) * self._size * self.solve
        return self._noise_matrix + stepping + _EIGENPROBLEM * self._size**3

    def low_rank(self, rank: float, stepped: bool = False) -> float:
        """The seconds of the low-rank method for ``rank`` modes.

        It projects where it can, unless the factor is to be ``stepped``.
        """
        if not stepped and (self._operators.is_autonomous or not self._steps):
            return self.projection(rank)
        width = _COLUMNS_PER_MODE * rank  # of the factor during a step
        step = _FACTOR_STEP_SECONDS + self._columns(width) + _EIGENPROBLEM * width**3
        return self._modes(rank) + (self._steps or math.inf) * step

    def projection(self, rank: float) -> float:
        """The seconds to find ``rank`` modes, and their law in a Krylov space."""
        width = _COLUMNS_PER_MODE * rank
        space = _COLUMN_FACTOR * self._columns(width) + _DENSE_FACTOR * self._dense(width)
        return _PROJECTION_SECONDS + self._modes(rank) + space

    def _modes(self, rank: float) -> float:
        """The seconds to find ``rank`` modes of the noise."""
        return rank * self._kernel_column + _EIGENPROBLEM * rank**3

    def _columns(self, width: float) -> float:
        """The seconds to solve for ``width`` columns and to orthogonalise them."""
        return width * self.solve + 4 * self._size * width**2 * FLOP

    def closed_form_bytes(self, ranks: int) -> Memory:
        """The memory of five dense matrices and the drifts, and of four for the eigenproblems."""
        matrix = 8.0 * self._size**2
        tables = 40 if self._drifts else 0  # the matrices that the exponential steps keep
        return Memory(each_rank=(5 + self._drifts) * matrix, on_root=(4 + tables) * matrix)

    def recursion_bytes(self, ranks: int) -> Memory:
        """The memory of two dense matrices and a share of six, and of four for the eigenproblem."""
        matrix = 8.0 * self._size**2
        return Memory(each_rank=(2 + 6 / ranks) * matrix, on_root=4 * matrix)

    def low_rank_bytes(self, rank: float, ranks: int) -> Memory:
        """The memory of the factor, of a share of the modes and the basis, and of small matrices.

        For a distributed level it is all that a rank holds, with the solvers and the quadrature.
        """
        factor, small = 8.0 * rank * self._size, 8.0 * rank**2
        if self._operators.rows.saves_memory:
            shared, whole = self._level_bytes() + _COPIES * factor, float(_WHOLE_BYTES * self._size)
        else:
            shared, whole = _COPIES * factor, factor
        return Memory(each_rank=shared / ranks + whole + 8 * small, on_root=12 * small)

    def _level_bytes(self) -> float:
        """The bytes of a distributed level's solvers and quadrature, on all ranks together."""
        size, solvers = max(self._size, 2), float(_MULTIGRID_BYTES * self._dim)
        if self._scheme.solver_for.name == DirectSolver.name:
            row_entries = 2.8 * math.log2(size) if self._dim == 2 else 13 * size ** (1 / 3)
            solvers = _FACTOR_BYTES * row_entries
        return self._size * solvers + _POINT_BYTES * self._operators.point_count
