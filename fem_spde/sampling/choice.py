"""The choice between computing a level's law and drawing paths, under white or rough noise.

Such a law has no low rank, so it is dense. The choice follows the cost model and not the clock, so
it is the same on any number of ranks.
"""

import math

from ..discretisation import Discretisation
from ..errors import LimitError
from ..moments.costs import FLOP, NORMAL, Costs
from ..moments.methods import Method, Options
from ..noise.representation import Representation
from ..parallel.communicator import Communicator
from ..resources import fits_in_memory

#: Up to so many unknowns a dense law takes seconds, so a kernel keeps its own quadrature.
SMALL = 1500
# A path's steps, and the normal numbers that white noise takes for an unknown of a pair.
_STEPS, _WHITE_NORMALS = 25, 15
_DRAW, _COLUMN = 2, 6  # what a point of a torus costs in a field and in a law's column, in normals
_PATIENCE = 300.0  # the most modelled seconds for a dense law, which is some 6,000 unknowns
_SET_UP = 64  # the cost, in paths, of their factorisations, their pilot and their trials


def can_draw(level: Discretisation) -> bool:
    """Whether a level has no steps, and some source whose loads can be drawn without a factor."""
    is_streamed = any(noise.is_streamed for noise in level.inputs.values())
    return bool(is_streamed and not level.scheme.stepped)


def cheapest_representation(level: Discretisation, tol: float | None) -> Representation:
    """The cheapest representation of the sources. A level with steps keeps the exact one."""
    if level.scheme.stepped:
        return Representation()
    return Representation.cheapest(level.inputs, level.scheme.span, tol)


def represented(
    level: Discretisation, representation: Representation, tol: float | None
) -> Discretisation:
    """A level with its sources in a representation. Unless that is exact, it is not distributed."""
    if representation.is_exact:
        return level
    level = level.whole()
    return level.with_inputs(representation.of(level.inputs, level.scheme.span, tol))


def represented_like(level: Discretisation, twin: Discretisation) -> Discretisation:
    """A level with the approximated sources of another discretisation on its mesh."""
    approximated = {source: noise for source, noise in twin.inputs.items() if noise.error}
    return level.with_inputs(level.inputs.replaced(approximated))


def _law_seconds(level: Discretisation, comm: Communicator) -> float:
    """The modelled seconds of the dense law, or infinity if it does not fit on every rank."""
    costs = Costs(level)
    fits = all(comm.gather(fits_in_memory(*costs.closed_form_bytes(comm.size))))
    return costs.closed_form() if fits else math.inf


def is_only_drawn(level: Discretisation, options: Options, comm: Communicator) -> bool:
    """Whether paths replace the law: it costs too much, and the user has named no method."""
    if options.method != Method() or _law_seconds(level, comm) <= _PATIENCE:
        return False
    return can_draw(level) or not cheapest_representation(level, options.tol).is_exact


def require_law(what: str, level: Discretisation, options: Options, comm: Communicator) -> None:
    """Raise an error if a level ``is_only_drawn``. ``what`` names the task that needs its law."""
    if is_only_drawn(level, options, comm):
        raise LimitError(
            f"{what} needs the law, and under this white or rough noise that of {level.size} "
            "unknowns has no low rank. The paths that are drawn in its place cannot serve here. "
            "Use a coarser mesh, or ask for method='closed-form' or 'low-rank'. sample_paths gives "
            "paths at several times."
        )


def paths_are_cheaper(level: Discretisation, samples: float, comm: Communicator) -> bool:
    """Whether about so many samples cost less as paths than from the dense law, with set-up."""
    size, points = level.size, sum(noise.grid_points for noise in level.inputs.values())
    path = _STEPS * (Costs(level).solve + NORMAL * (_DRAW * points or _WHITE_NORMALS * size))
    law = (
        _law_seconds(level, comm) + NORMAL * _COLUMN * points * size + samples * 2 * FLOP * size**2
    )
    return size > SMALL // 4 and (samples + _SET_UP) * path < law
