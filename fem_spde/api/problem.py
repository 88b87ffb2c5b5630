"""The problem as users get it, which can also draw itself."""

from typing import Any

from ..geometry.levels import Hierarchy
from ..model import spde
from ..model.meshing import mesh_for
from ..output.plots.panels import Labels
from ..output.plots.problems import plot_problem
from ..parallel.communicator import ALONE
from .choices import discretiser, require_level


class SPDE(spde.SPDE):
    __doc__ = spde.SPDE.__doc__

    def plot(self, mesh: Any, *, length_unit: str = "") -> Any:
        """A matplotlib figure of the mesh's materials, and of the condition on each wall.

        A wall without any condition is red.

        Args:
            mesh: A mesh, a level, or a hierarchy for its first level.
            length_unit: The unit of the coordinates, for the axes.
        """
        level = require_level(
            "mesh", mesh._level(0, ALONE) if isinstance(mesh, Hierarchy) else mesh
        )
        shown = mesh_for(self, discretiser(self).with_matching_walls(level, ALONE).mesh)
        return plot_problem(self, shown, Labels(length_unit=length_unit))
