"""Under white or rough noise: whether a level's law is worth computing, or paths are drawn.

The answers come from the cost model, so they are the same on any number of ranks.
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
_PATIENCE = 300.0  # modelled seconds of a dense law, which has some 6,000 unknowns then
_SET_UP = 64  # in paths: the factorisations, the pilot and the trials


def can_draw(level: Discretisation) -> bool:
    """Whether the level has no steps, and some input that needs no factor."""
    is_streamed = any(noise.is_streamed for noise in level.inputs.values())
    return bool(is_streamed and not level.scheme.stepped)


def cheapest_representation(level: Discretisation, tol: float | None) -> Representation:
    """How the sources are best represented. A level with steps keeps their quadrature."""
    if level.scheme.stepped:
        return Representation()
    return Representation.cheapest(level.inputs, level.scheme.span, tol)


def represented(
    level: Discretisation, representation: Representation, tol: float | None
) -> Discretisation:
    """A level with its sources in a representation. Only an exact one can be distributed."""
    if representation.is_exact:
        return level
    level = level.whole()
    return level.with_inputs(representation.of(level.inputs, level.scheme.span, tol))


def represented_like(level: Discretisation, twin: Discretisation) -> Discretisation:
    """A level with the approximated sources of another discretisation on its mesh."""
    approximated = {source: noise for source, noise in twin.inputs.items() if noise.error}
    return level.with_inputs(level.inputs.replaced(approximated))


def law_seconds(level: Discretisation, comm: Communicator) -> float:
    """Those of the dense law, or infinity if it does not fit."""
    costs = Costs(level)
    fits = all(comm.gather(fits_in_memory(*costs.closed_form_bytes(comm.size))))
    return costs.closed_form() if fits else math.inf


def is_only_drawn(level: Discretisation, options: Options, comm: Communicator) -> bool:
    """Whether the noise is too rough, and the mesh too fine, for a law that nobody insists on."""
    if options.method != Method() or law_seconds(level, comm) <= _PATIENCE:
        return False
    return can_draw(level) or not cheapest_representation(level, options.tol).is_exact


def require_law(what: str, level: Discretisation, options: Options, comm: Communicator) -> None:
    """Refuse what the paths of white or rough noise cannot give."""
    if is_only_drawn(level, options, comm):
        raise LimitError(
            f"{what} needs the law, and under this white or rough noise that of {level.size} "
            "unknowns has no low rank. The paths that are drawn in its place cannot serve here. "
            "Use a coarser mesh, or ask for method='closed-form' or 'low-rank'. sample_paths gives "
            "paths at several times."
        )


def paths_are_cheaper(level: Discretisation, samples: float, comm: Communicator) -> bool:
    """For about so many samples."""
    size, points = level.size, sum(noise.grid_points for noise in level.inputs.values())
    path = _STEPS * (Costs(level).solve + NORMAL * (_DRAW * points or _WHITE_NORMALS * size))
    law = law_seconds(level, comm) + NORMAL * _COLUMN * points * size + samples * 2 * FLOP * size**2
    return size > SMALL // 4 and (samples + _SET_UP) * path < law
