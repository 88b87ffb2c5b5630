"""The modes of the inputs with a memory, as further coordinates of a law.

A history needs them all, since they carry a part of the past. At the end time alone, only those
matter that are Dirichlet values, since they are X itself on their walls.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..discretisation import Discretisation
from ..linalg.partition import Map
from ..model.covariance import Source, Timing
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..schemes.scheme import Dynamics
from .moments import Moments


def of_memory(loads: Mapping[Source, np.ndarray]) -> dict[Source, np.ndarray]:
    """The entries of the sources that have a memory."""
    return {source: f for source, f in loads.items() if source.timing is Timing.MEMORY}


def mode_columns(
    level: Discretisation, lift: Map, dynamics: Dynamics, sources: tuple[Source, ...]
) -> np.ndarray:
    """What each mode of some sources adds to X by itself, with a row for each held node.

    That is its Dirichlet values, less their projection onto the coordinates, which those include.
    ``lift`` takes columns of coordinates to the held nodes.
    """
    space, columns = level.space, [np.empty((level.space.held_size, 0))]
    for source in sources:
        units, mass = dynamics.input_modes()[source]
        if (values := level.inputs.wall_values.get(source)) is None or mass is None:
            columns.append(np.zeros((space.held_size, len(units))))
        else:
            columns.append(values[space.held] / units - lift(mass))
    return np.hstack(columns)


def with_wall_values(
    level: Discretisation, moments: Moments, tol: float, comm: Communicator
) -> Moments:
    """The moments with the modes of the random Dirichlet values among their coordinates."""
    if (reduced := moments.reduced) is None:
        return moments
    shown, unknowns = tuple(level.inputs.wall_values), level.operators.unknowns
    dynamics = reduced.dynamics.showing(shown)
    size = len(dynamics.damping)
    columns = mode_columns(
        level, lambda y: unknowns.on_held_nodes(moments.lift(y)), dynamics, shown
    )

    def covariance() -> np.ndarray:
        sigma = dynamics.covariance({}, tol)[0]
        sigma[:size, :size] = moments.covariance  # which has the other sources too
        return sigma

    def restrict(loads: np.ndarray) -> np.ndarray:  # it is only asked for random loads
        of_modes = probe_stream(26).standard_normal((len(loads), columns.shape[1]))
        return np.hstack([moments.restrict(loads), of_modes])

    return replace(
        moments,
        covariance=comm.on_root(covariance),
        lift=partial(_on_unknowns, moments.lift, size),
        restrict=restrict,
        reduced=replace(reduced, dynamics=dynamics),
        wall_columns=columns,
    )


def _on_unknowns(lift: Map, size: int, columns: np.ndarray) -> np.ndarray:
    return lift(columns[:size])
