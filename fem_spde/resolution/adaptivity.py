"""The meshes of an adaptive hierarchy, each made from the error indicators of the last.

Level ℓ is to have indicators of at most those of level 0 over r^(p+1)ℓ, for the hierarchy's
refinement r and the degree p, as a smooth solution has on uniform levels. It starts from a plain
mesh of the domain, so the levels need not be nested. That mesh is cut to the sizes which the last
level's indicators ask for, and then further, wherever its own indicators are still too large.

The indicators are those of the mean, of the solutions that stand for the fluctuation, and of the
variance that is missing within the cells, all in the units of X. An error in a good conductor also
moves X far away, in proportion to its energy a η². So those indicators count with the root of a.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..assembly.cells import Cells, largest_by
from ..discretisation import Discretisation
from ..errors import InputError
from ..geometry.bisection import refined
from ..geometry.mesh import Mesh
from ..geometry.search.locate import finder_of
from ..geometry.simplices import diameters
from ..model.observations import Observations
from ..parallel.communicator import Communicator
from . import of_noise
from .reference import SMALLEST_CELL, Solution, fluctuations, worst_that_fit

# A target is raised by an odd little factor. Indicators that fall by exactly r² would otherwise tie
# with it, and rounding, which depends on the ranks, would choose the cells.
_UNTIED = 1.0137
# A cell is cut if it is this much larger than wanted, and so ends within this factor of that.
_SLACK = 1.43
_ROUNDS = 10  # of solving and cutting, each of which halves the smallest cells at best
# The rounds also end after these modelled seconds, if those are so many times one solve's.
_PATIENCE_SECONDS, _PATIENCE_SOLVES = 4.0, 1.5
_ROUNDING = 1e-8  # of X: a smaller indicator may be the error of the solvers
_HEADROOM = 1.5  # the factor by which a mesh may exceed its planned cells, since cuts only halve
_FEW_CELLS = {1: 500, 2: 2000, 3: 2000}  # by dimension: so many are always allowed


def _of_fluctuation(mean: Solution, comm: Communicator) -> np.ndarray:
    """In each cell, the largest indicator of the solutions that stand for the fluctuation."""
    sizes = [factor * each.indicators.all_told for each, factor in fluctuations(mean, comm)]
    return np.max([np.zeros(len(mean.cells)), *sizes], axis=0)


def _estimated(
    level: Discretisation,
    given: Observations | None,
    comm: Communicator,
    with_fluctuation: bool = True,
) -> Solution:
    """The level's mean, with the largest of all indicators in each cell as its own."""
    with level.scheme.solver_for.keeping():
        mean = Solution.on(level, comm)
        sizes = np.maximum(
            mean.indicators.all_told, of_noise.deviations(level, cells := mean.cells)
        )
        if with_fluctuation:
            sizes = np.maximum(sizes, _of_fluctuation(mean, comm))
    if given is not None:
        points = given._matrix(level.space.evaluation) @ level.space.points
        missing = np.sqrt(of_noise.missing_at(level, cells, points))
        sizes = np.maximum(sizes, largest_by(cells.holding(points), missing, len(cells)))
    return replace(mean, indicators=replace(mean.indicators, sizes=sizes))


def _weighted(solution: Solution, first: Solution) -> Solution:
    """A solution whose indicators are raised where their energy is the greater concern.

    The largest energy on the ``first`` level counts as much as the largest indicator there.
    """
    sizes = first.indicators.sizes
    unit = (sizes * np.sqrt(first.cells.a)).max() / sizes.max()
    sizes = solution.indicators.sizes * np.maximum(np.sqrt(solution.cells.a) / unit, 1.0)
    return replace(solution, indicators=replace(solution.indicators, sizes=sizes))


def _needs_fluctuation(below: Sequence[Discretisation], target: float, comm: Communicator) -> bool:
    """Whether the next level must solve for the fluctuation, which an earlier one may rule out.

    An indicator is allowed to grow by the slack of the cells on each level.
    """
    return all(
        _of_fluctuation(Solution.on(level, comm), comm).max() * _SLACK ** (2 * age) > target
        for age, level in zip(range(len(below), 0, -1), below, strict=True)
    )


def _cut_to(
    mesh: Mesh, last: Cells, wanted: np.ndarray, shifts: Sequence[np.ndarray], most: float
) -> Mesh:
    """A mesh cut until its cells have about the diameters ``wanted`` in the ``last`` level's."""
    while True:
        corners = mesh.points[mesh.cells]
        # Each cell is asked at its own centre, and at those of the last level's cells within it.
        fineness = largest_by(finder_of(mesh)(last.centres.T)[0], 1 / wanted, len(corners))
        fineness = np.maximum(fineness, 1 / wanted[last.holding(corners.mean(axis=1))])
        excess = diameters(corners) * fineness / _SLACK
        if not (is_marked := worst_that_fit(excess, mesh.dim, lambda count: count <= most)).any():
            return mesh
        mesh = refined(mesh, is_marked, shifts)


def adapted_mesh(
    below: Sequence[Discretisation],
    plain: Mesh,
    ratio: float,
    given: Observations | None,
    comm: Communicator,
) -> Mesh:
    """The mesh of the next level.

    Args:
        below: The levels so far.
        plain: The next level's mesh before its local refinement.
        ratio: The square of the hierarchy's refinement.
        given: Any readings, whose sensors need small cells too.
    """
    first, problem = _estimated(below[0], given, comm), below[-1].maker.problem
    size = max(
        np.abs(each.values).max() * k for each, k in [(first, 1), *fluctuations(first, comm)]
    )
    if (largest := first.indicators.sizes.max()) <= _ROUNDING * size:
        return plain
    order = below[-1].space.degree + 1  # in h, of the indicators of a smooth solution
    target = max(_UNTIED * largest / ratio ** (order / 2 * len(below)), _ROUNDING * size)
    with_fluctuation = _needs_fluctuation(below, target, comm)
    last = first if len(below) == 1 else _estimated(below[-1], given, comm, with_fluctuation)
    dim, cells, last = plain.dim, last.cells, _weighted(last, first)
    # A layer along a wall could take any number of cells. So a level is planned with at most those
    # of the uniform one, or twice those of the last.
    of_uniform = len(first.cells) * ratio ** (dim / 2 * len(below))
    planned = max(of_uniform, math.sqrt(ratio) * len(cells), len(plain.cells), _FEW_CELLS[dim])
    most = _HEADROOM * planned

    # The sizes are raised together if they would take too many cells.
    shrink = ((last.indicators.sizes / target) ** (1 / order)).clip(1, ratio)
    shrink /= max(1.0, (shrink**dim).sum() / planned) ** (1 / dim)
    wanted = np.maximum(cells.h / shrink, SMALLEST_CELL * np.abs(plain.points).max())

    def solved(mesh: Mesh) -> Solution | None:
        """The indicators on a mesh, or None if the data cannot be taken on cells so small."""
        with suppress(InputError), comm.together():
            level = below[-1].with_problem(problem, mesh)
            return _weighted(_estimated(level, given, comm, with_fluctuation), first)
        return None

    now = solved(_cut_to(plain, cells, wanted, problem._shifts_on(plain), most)) or solved(plain)
    if now is None:
        return plain
    spent = 0.0
    for _ in range(_ROUNDS):
        spent += (seconds := now.seconds(len(now.cells)))
        if spent + seconds > max(_PATIENCE_SECONDS, (1 + _PATIENCE_SOLVES) * seconds):
            break
        is_marked = now.marked(_SLACK**order * target, lambda count: count <= most)
        if not is_marked.any() or (finer := solved(now.refined_mesh(is_marked))) is None:
            break
        now = finer
    return now.level.mesh
