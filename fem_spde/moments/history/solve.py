"""A level's chain, by the method that its law would get."""

import math
from functools import partial

import numpy as np

from ...discretisation import Discretisation
from ...errors import InputError
from ...parallel.communicator import Communicator
from ...parallel.progress import announced
from ..costs import Costs
from ..low_rank.mean import means_at
from ..methods import Options, Ways, by_cheapest, exact_method
from .chain import Chain, Link
from .exact import by_recursion, in_closed_form
from .links import require_room, without_noise
from .low_rank import low_rank_links


def _means(level: Discretisation, times: np.ndarray, tol: float, comm: Communicator) -> np.ndarray:
    scheme, operators = level.scheme, level.operators
    if operators.end_time == math.inf:
        return np.tile(level.at_end(means_at(scheme, comm, tol)[0]), (len(times), 1))
    means = list(means_at(scheme, comm, tol, later) if len(later := times[times > 0]) else [])
    if times[0] == 0:
        means.insert(0, scheme.solver_for(operators.M)(operators.initial_load()[:, None])[:, 0])
    return np.array([*map(operators.on_all_vertices, means, times.tolist())])


def solve_chain(
    level: Discretisation, times: np.ndarray, options: Options, comm: Communicator
) -> Chain:
    """For rising times, which are among the level's step times if it has steps."""
    require_room(len(times), 3 * len(times) * len(level.mesh.points))
    links, tol = without_noise(level, len(times)), 0.0
    method = exact_method(level, options.method).name
    if level.size and level.inputs:
        given = level, times, comm
        ways: Ways[list[Link]] = Ways(
            partial(low_rank_links, *given),
            partial(in_closed_form, *given),
            partial(by_recursion, *given),
        )
        links, method, tol = by_cheapest(ways, level, options, comm)
    work = f"computing the mean of {level.size} unknowns at {len(times)} times"
    with announced(work, Costs(level).factorisations(), comm):
        mean = _means(level, times, tol, comm)
    level.scheme.release()
    level.scheme.solver_for.tidy()
    if not np.isfinite(mean).all():
        raise InputError("the mean overflowed. Reduce reaction or end_time.")
    return Chain(level.patch, times, mean, links, method, level.scheme.solver_for.name)
