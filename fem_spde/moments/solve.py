"""A level's law at any times, by the cheapest method that applies."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..discretisation import Discretisation
from ..parallel.communicator import Communicator
from ..parallel.progress import announced
from .costs import Costs
from .factorisation import require_finite, solve_at_end
from .history.exact import by_recursion, in_closed_form
from .history.links import Chain, require_room, without_noise
from .history.low_rank import low_rank_links
from .law import Law, Link
from .low_rank.mean import means_at
from .methods import Options, Ways, by_cheapest, exact_method


def _means(level: Discretisation, times: np.ndarray, tol: float, comm: Communicator) -> np.ndarray:
    """The mean on all nodes, of shape (times, nodes)."""
    scheme, operators = level.scheme, level.operators
    if operators.end_time == math.inf:
        return np.tile(level.at_end(means_at(scheme, comm, tol)[0]), (len(times), 1))
    later = times[times > 0]
    means = means_at(scheme, comm, tol, later) if len(later) else np.empty((0, level.size))
    if times[0] == 0:
        means = np.vstack(
            [scheme.solver_for(operators.M)(operators.initial_load()[:, None]).T, means]
        )
    return operators.on_nodes_at(means, times)


def solve_law(
    level: Discretisation,
    options: Options,
    comm: Communicator,
    times: np.ndarray | None = None,
    may_be_lazy: bool = False,
) -> Law:
    """The law at the end time, or at some rising ``times``.

    On a level with steps, those must be step times. If the law ``may_be_lazy``, each rank may
    compute the links by itself when it first uses them.
    """
    if times is None:
        return solve_at_end(level, options, comm)[0]
    require_room(len(times), 3 * len(times) * level.space.size)
    links: Sequence[Link] = without_noise(level, len(times))
    tol = 0.0
    method = exact_method(level, options.method).name
    if level.size and level.inputs:
        ways = Ways[Sequence[Link]](
            low_rank=partial(low_rank_links, level, times, comm),
            closed_form=partial(in_closed_form, level, times, comm),
            recursion=partial(by_recursion, level, times, comm),
        )
        links, method, tol = by_cheapest(ways, level, options, comm)
    if isinstance(links, Chain) and not (
        may_be_lazy and links.modal and level.space.comm.size == 1
    ):
        links = links.computed(comm)
    work = f"computing the mean of {level.size} unknowns at {len(times)} times"
    with announced(work, Costs(level).factorisations(), comm):
        means = _means(level, times, tol, comm)
    level.scheme.release()
    level.scheme.solver_for.free_unused()
    require_finite(means)
    return Law(level.space, times, means, links, method, level.scheme.solver_for.name, source=level)
