"""A model of each method's time and memory, from which "auto" chooses.

Times are nominal seconds on one core. They come from sizes and never from a clock or the number
of ranks, so the same call makes the same choice everywhere.
"""

import math
from typing import Any

from ..discretisation import Discretisation
from ..noise.noise import Draws
from ..solvers.direct import DENSE_SIZE, DirectSolver

# Measured on the machine of docs/performance.md. They decide sample counts, so seeds rest on them.
FLOP, NORMAL, KERNEL_VALUE = 2e-11, 1e-8, 3e-9
_EIGENPROBLEM = 2e-10  # times the size cubed
# One step's call of dolfinx, one value of a coefficient, and assembly for each point.
_STEP_SECONDS, _VALUE_SECONDS, _POINT_SECONDS = 2e-4, 4e-8, 3e-6
# Without steps, on the plate: the times at which data is taken, and the dense products of a drift.
_EVALUATIONS, _DOUBLING_PRODUCTS, _STEPPING_PRODUCTS = 100, 80, 300
_COLUMNS_PER_MODE = 0.6  # about the ratio of the plate's Krylov space to its modes
# Measured on distributed levels: the bytes of a quadrature point, of an entry of a factor over all
# solvers, and for an unknown those of multigrid by dimension and of what each rank has whole.
_POINT_BYTES, _FACTOR_BYTES, _MULTIGRID_BYTES, _WHOLE_BYTES = 130, 36, 1200, 400
_FACTORISATIONS, _STEPS_PER_CELL, _PRODUCTS_PER_STEP = 7, 10, 15
_DISTRIBUTED_COPIES = 3.0  # for each mode: its loads, a vector of the basis, and temporaries


def draw_seconds(draws: Draws) -> float:
    """Those of one field. The products are sparse, and as slow as a tenth of a normal number."""
    return NORMAL * (draws.normals + draws.products / 10)


class Costs:
    """Those of one level. Memory is that on each rank, and what rank 0 needs besides."""

    def __init__(self, level: Discretisation) -> None:
        self._operators, self._size, self._steps = level.operators, level.size, level.level.steps
        self._scheme: Any = level.scheme
        self._drifts = 0 if self._steps else len(level.scheme.drifts)
        points = level.inputs.loads.point_count
        self._kernel_column = (
            KERNEL_VALUE * points * sum(q.costs_pairs for q in level.inputs.values())
        )
        self._noise_matrix = points * self._kernel_column
        each = 2 * level.size * FLOP if level.size <= DENSE_SIZE else 2e-8 * level.mesh.dim
        #: One sparse product and one solve, for one column of a block.
        self.solve = level.size * (each + 5e-9)
        size, dim = max(level.size, 2), level.mesh.dim
        solvers = float(_MULTIGRID_BYTES * dim)
        if level.scheme.solver_for.name == DirectSolver.name:  # by the entries in a factor's row
            solvers = _FACTOR_BYTES * (2.8 * math.log2(size) if dim == 2 else 13 * size ** (1 / 3))
        self._distributed_bytes = solvers + _POINT_BYTES * level.operators.point_count / size

    def assembly(self) -> float:
        """Taking the data, at every step if it changes."""
        points, step = self._operators.point_count, _VALUE_SECONDS  # g is taken at every step
        if not (self._operators.is_steady and self._operators.is_autonomous):
            step += _STEP_SECONDS + points * _VALUE_SECONDS
        return (self._steps or _EVALUATIONS) * step + points * _POINT_SECONDS

    def factorisations(self) -> float:
        """The seconds to factorise for a Krylov space and a surrogate, for the progress display."""
        fill = self._size * (self._operators.space.mesh.dim == 3)
        return _FACTORISATIONS * self._size * (6e-6 + 8e-10 * min(fill, 1e5))

    def exponential_steps(self, size: float) -> float:
        """The seconds to step a covariance under a changing drift, for the progress display."""
        operators, scheme = self._operators, self._scheme
        if not self._drifts or (operators.is_autonomous and operators.g.is_constant):
            return 0.0
        cells = len(scheme.data.weights.edges(0.0, scheme.span, scheme.data.weights.g2))
        steps = max(scheme.span * scheme.drift_rate / 2, _STEPS_PER_CELL * cells)
        return steps * _PRODUCTS_PER_STEP * 2 * FLOP * size**3

    def _dense(self, size: float) -> float:
        operators, steps, is_diagonal = self._operators, self._steps, not self._drifts
        if steps:
            is_diagonal = operators.reaction is not None
            products = 3 * math.log2(2 * steps) if operators.g.is_constant else 4 * steps**0.5
        else:
            is_doubled = operators.is_autonomous and operators.g.is_constant
            products = _DOUBLING_PRODUCTS if is_doubled else _STEPPING_PRODUCTS
        return size**3 * (2.5 * _EIGENPROBLEM + (0 if is_diagonal else products * 2 * FLOP))

    def closed_form(self) -> float:
        """The closed form on the whole space."""
        # Without steps to damp its fine modes, the factor is square, and so is its coupling.
        factor = 0 if self._steps else 4 * _EIGENPROBLEM * self._size**3
        return self._noise_matrix + self._dense(self._size) + factor

    def recursion(self) -> float:
        """The recursion for all columns."""
        stepping = 2 * (self._steps or math.inf) * self._size * self.solve
        return self._noise_matrix + stepping + _EIGENPROBLEM * self._size**3

    def low_rank(self, rank: float, stepped: bool = False) -> float:
        """The low-rank method for ``rank`` modes. ``stepped`` rules out projection."""
        modes = rank * self._kernel_column + _EIGENPROBLEM * rank**3
        width = _COLUMNS_PER_MODE * rank  # of the Krylov space, or of the factor during a step
        columns = width * self.solve + 4 * self._size * width**2 * FLOP
        if not stepped and (self._operators.is_autonomous or not self._steps):
            return 0.05 + modes + 3 * columns + 1.2 * self._dense(width)
        return modes + (self._steps or math.inf) * (1e-3 + columns + _EIGENPROBLEM * width**3)

    def closed_form_bytes(self, ranks: int) -> tuple[float, float]:
        """Five dense matrices, and four for the eigenproblems."""
        steps = 40 * bool(self._drifts)  # the exponential steps keep some tables
        return 8.0 * (5 + self._drifts) * self._size**2, 8.0 * (4 + steps) * self._size**2

    def recursion_bytes(self, ranks: int) -> tuple[float, float]:
        """Two dense matrices and a share of six, and four for the eigenproblem."""
        return 8.0 * self._size**2 * (2 + 6 / ranks), 32.0 * self._size**2

    def low_rank_bytes(self, rank: float, ranks: int) -> tuple[float, float]:
        """The factor, a share of the modes and the basis, and the small matrices.

        For a distributed level it is all that a rank holds.
        """
        if self._operators.rows.saves_memory:
            each = self._distributed_bytes + 8.0 * _DISTRIBUTED_COPIES * rank
            return self._size * (each / ranks + _WHOLE_BYTES) + 64.0 * rank**2, 96.0 * rank**2
        return 8.0 * rank * (self._size * (1 + 3 / ranks) + 8 * rank), 8.0 * 12 * rank**2
