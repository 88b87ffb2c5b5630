"""From a problem and a level, as the user gave them, to a checked system."""

import zlib
from typing import Any

from ..assembly.system import System
from ..errors import InputError
from ..geometry.levels import Level
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .checks import check_model


def require_level(name: str, level: Any) -> Level:
    """Return ``level`` if it is one."""
    if not isinstance(level, Level):
        raise InputError(f"{name} must be a Level(mesh, steps) or levels[i], not {level!r}")
    return level


def checked_system(
    problem: SPDE, level: Level, solver: str, comm: Communicator
) -> tuple[System, float]:
    """The assembled system, and its mesh Péclet number."""
    if not isinstance(problem, SPDE):
        raise InputError(f"problem must be an SPDE, not {problem!r}")
    mesh = require_level("level", level).mesh
    digest = zlib.crc32(mesh.points.tobytes()), zlib.crc32(mesh.cells.tobytes()), level.steps
    if len(set(comm.gather(digest))) > 1:
        raise InputError(
            "the ranks were given different levels. Give all the same one, or pass "
            "comm=MPI.COMM_SELF to let each rank solve its own problem."
        )
    with comm.together():
        system = System(problem, level)
    return system, check_model(system, solver, comm)
