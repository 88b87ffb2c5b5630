"""The tables from the names of variants to their objects. A new variant gets a line here."""

from collections.abc import Mapping
from typing import Any, TypeVar

from ..discretisation import Discretiser
from ..errors import InputError, one_of, positive_number
from ..geometry.levels import Level
from ..geometry.mesh import Mesh
from ..model.spde import SPDE
from ..moments.methods import CLOSED_FORM, RECURSION, SMALLEST_TOL, Method, Options
from ..sampling.coupling import Coupler, Optimal, Pathwise
from ..sampling.from_laws import LawSampler
from ..sampling.from_paths import PathSampler
from ..sampling.quasi_random import QuasiRandomSampler
from ..sampling.sampler import Sampler
from ..schemes.continuous.scheme import Continuous
from ..schemes.scheme import Scheme
from ..schemes.stepped.euler import Euler
from ..solvers.choice import DIRECT, FASTER_SOLVER, MULTIGRID, can_be_distributed

SCHEMES: dict[bool, type[Scheme]] = {True: Euler, False: Continuous}  # with steps, and without
SAMPLERS: dict[str, type[Sampler]] = {
    "covariance": LawSampler,
    "path": PathSampler,
    "qmc": QuasiRandomSampler,
}
COUPLINGS: dict[str, Coupler] = {"pathwise": Pathwise(), "optimal": Optimal()}
SOLVERS = {"auto": FASTER_SOLVER, "direct": DIRECT, "multigrid": MULTIGRID}
METHODS = {
    "auto": Method(),
    "recursion": Method(RECURSION),
    "closed-form": Method(CLOSED_FORM),
    "low-rank": Method(is_low_rank=True),
}
T = TypeVar("T")


def chosen(name: str, value: str, choices: Mapping[str, T]) -> T:
    """The variant among ``choices`` that the argument ``name`` selects by its ``value``."""
    return choices[one_of(name, value, choices)]


def options_of(method: str, tol: float | None, trim: float = 1.0) -> Options:
    """The options for computing a law, from the checked arguments ``method`` and ``tol``."""
    if tol is not None and not SMALLEST_TOL <= (tol := positive_number("tol", tol)) < 1:
        raise InputError(
            f"tol must lie between {SMALLEST_TOL:g} and 1, not {tol!r}. "
            "For an exact law use method='closed-form' or 'recursion'."
        )
    return Options(chosen("method", method, METHODS), tol, trim)


def discretiser(problem: SPDE, solver: str = "auto", law: Options | None = None) -> Discretiser:
    """The ``Discretiser`` of a problem, which assembles it on any level.

    ``law`` has the options if laws are to be computed, and is None for paths. Only low-rank laws
    can be distributed over the ranks.
    """
    if not isinstance(problem, SPDE):
        hint = ". Only mc, mlmc and contributions take that." * hasattr(problem, "parameters")
        raise InputError(f"problem must be an SPDE, not {problem!r}{hint}")
    has_modes = all(given.has_modes for given in problem._inputs.values())
    return Discretiser(
        problem,
        lambda level: SCHEMES[level.steps is not None],
        chosen("solver", solver, SOLVERS),
        may_distribute=law is not None
        and not law.method.exact
        and has_modes
        and can_be_distributed(),
    )


def require_level(name: str, level: Any) -> Level:
    """The argument ``name`` as a level. A mesh, ours or of dolfinx, becomes one without steps."""
    if not (isinstance(level, Level | Mesh) or hasattr(level, "topology")):
        raise InputError(f"{name} must be a Level(mesh, steps), a mesh or levels[i], not {level!r}")
    return level if isinstance(level, Level) else Level(level)
