"""A model of each method's time and memory, from which "auto" chooses.

Times are nominal seconds on one core. They come from sizes and never from a clock or the number
of ranks, so the same call makes the same choice everywhere.
"""

import math

from ..assembly.system import System
from ..model.covariances import CovarianceFunction
from ..solvers.direct import DENSE_SIZE

FLOP, NORMAL, KERNEL_VALUE = 2e-11, 1e-8, 3e-9
_EIGENPROBLEM = 2e-10  # times the size cubed
_COLUMNS_PER_MODE = 0.6


def solve_seconds(system: System) -> float:
    """One sparse product and one solve, for one column of a block."""
    per_unknown = 2 * system.size * FLOP if system.size <= DENSE_SIZE else 2e-8 * system.mesh.dim
    return system.size * (per_unknown + 5e-9)


def _kernel_points(system: System) -> int:
    kernels = sum(isinstance(q, CovarianceFunction) for q in system.covariances.values())
    return kernels * len(system.noise_quadrature.weights)


def noise_matrix_seconds(system: System) -> float:
    """The full matrices Q."""
    return _kernel_points(system) * len(system.noise_quadrature.weights) * KERNEL_VALUE


def factorisation_seconds(size: float) -> float:
    """A dense symmetric eigenproblem."""
    return _EIGENPROBLEM * size**3


def _closed_form_seconds(system: System, size: float) -> float:
    constant = system.coefficients.g.is_constant
    products = 3 * math.log2(2 * system.steps) if constant else 4 * math.sqrt(system.steps)
    return 2.5 * factorisation_seconds(size) + (
        0 if system.is_diagonalisable else products * 2 * size**3 * FLOP
    )


def exact_seconds(system: System, method: str) -> float:
    """The closed form or the recursion."""
    if method == "closed-form":
        return noise_matrix_seconds(system) + _closed_form_seconds(system, system.size)
    stepping = 2 * system.steps * system.size * solve_seconds(system)
    return noise_matrix_seconds(system) + stepping + factorisation_seconds(system.size)


def low_rank_seconds(system: System, rank: float, stepped: bool = False) -> float:
    """The low-rank method, if the noise needs ``rank`` modes. ``stepped`` rules out projection."""
    modes = rank * _kernel_points(system) * KERNEL_VALUE + factorisation_seconds(rank)
    width = _COLUMNS_PER_MODE * rank  # of the Krylov space, or of the factor during a step
    columns = width * solve_seconds(system) + 4 * system.size * width**2 * FLOP
    if system.is_autonomous and not stepped:
        return 0.05 + modes + 3 * columns + 1.2 * _closed_form_seconds(system, width)
    return modes + system.steps * (1e-3 + columns + factorisation_seconds(width))


def exact_bytes(system: System, method: str, ranks: int) -> tuple[float, float]:
    """The memory on each rank, and what rank 0 needs besides."""
    matrix = 8.0 * system.size**2
    return matrix * (5 if method == "closed-form" else 2 + 6 / ranks), 4 * matrix


def low_rank_bytes(system: System, rank: float, ranks: int) -> tuple[float, float]:
    """The memory on each rank, and what rank 0 needs besides."""
    return 8.0 * rank * (system.size * (1 + 3 / ranks) + 8 * rank), 8.0 * 12 * rank**2
