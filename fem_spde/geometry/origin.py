"""What a mesh remembers of how it was made: its base, its geometry, and its curved walls."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .curves import Curves
from .reading.elements import Elements

if TYPE_CHECKING:
    from .mesh import Mesh


@dataclass(frozen=True, eq=False)
class Origin:
    """How a mesh was made, as far as later steps need to know.

    Attributes:
        base: The mesh that it is a subdivision of, whose boundary vertices lie on the true wall.
        base_facets: For each of its boundary facets, the base's facet that contains it.
        polytope: The Polygon or Polyhedron and the h that gmsh made it from.
        is_periodic: Whether its file ties some walls to others.
        curves: How its cells bend on a level of degree 2, if they do.
        has_curved_file: Whether those curves are those of second-order cells in a file.
        tangled: The number of cells that could not follow them in full.
    """

    base: "Mesh | None" = None
    base_facets: np.ndarray | None = None
    polytope: tuple[Any, float] | None = None
    is_periodic: bool = False
    curves: Curves | None = None
    has_curved_file: bool = False
    tangled: int = 0

    @classmethod
    def of_elements(
        cls, mesh: "Mesh", elements: Elements, points: np.ndarray, used: np.ndarray, is_bent: bool
    ) -> "Origin":
        """The origin of a mesh that has been made from a file's or a script's elements.

        Args:
            mesh: That mesh.
            elements: Its elements.
            points: Their points, with those in the middles of edges.
            used: For each of the mesh's vertices, its row in ``points``.
            is_bent: Whether the cells are to follow those middles.
        """
        if not (is_bent and elements.middles):
            return cls(is_periodic=elements.is_periodic)
        table = np.vstack(elements.middles)  # a row has an edge's two ends and its middle
        table = table[np.isin(table[:, :2], used).all(axis=1) & (table[:, 0] != table[:, 1])]
        edges = np.searchsorted(used, table[:, :2])
        middles = points[table[:, 2]][:, mesh._frame.axes]
        curves, tangled = Curves.through(mesh.points, mesh.cells, edges, middles)
        return cls(
            is_periodic=elements.is_periodic,
            curves=curves,
            has_curved_file=bool(curves or tangled) and not elements.is_from_geometry,
            tangled=tangled,
        )

    def warning(self, degree: int, is_final: bool = False) -> str | None:
        """What a level of some degree loses of the curves, if finer levels will not mend that.

        A file's curves are lost for good. Those of a script are lost only once its mesh is known
        to be final, which means that the finer levels are cut from it.
        """
        if degree == 1 and self.has_curved_file:
            return (
                "the mesh's file has curved cells of second order, whose edges a level of degree 1 "
                "takes as straight. Give Level or Hierarchy degree=2 to follow them."
            )
        if degree == 2 and self.tangled and self.has_curved_file != is_final:
            return (
                f"the curved walls would turn {self.tangled} of the mesh's cells nearly inside "
                "out, so they are made straighter there, on all finer levels too. Use smaller "
                "cells at those walls, or give Hierarchy a .geo script itself."
            )
        return None

    def after_cutting(self, mesh: "Mesh", parents: np.ndarray) -> "Origin":
        """The origin of a subdivision of ``mesh``, whose boundary facets lie in its ``parents``."""
        facets = parents if self.base_facets is None else self.base_facets[parents]
        return replace(self, base=self.base or mesh, base_facets=facets, polytope=None)
