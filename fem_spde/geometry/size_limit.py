"""Whether a mesh fits in memory, judged before it is made."""

import math

import numpy as np

from ..resources import require_memory

_GMSH_BYTES_PER_CELL = 900  # measured at the peak of meshing


def require_mesh_fits(h: float, cells: float, bytes_per_cell: float = _GMSH_BYTES_PER_CELL) -> None:
    """Raise ``LimitError`` unless every rank can make that many cells of size ``h``."""
    what = f"a mesh of size h = {h:g}, with about {cells:.2g} cells,"
    require_memory(what, "Use a larger h", float(cells) * bytes_per_cell)


def unstructured_cells(h: float, dim: int, measure: float) -> float:
    """An estimate of a mesh's cells: how many regular simplices of edge h fill ``measure``."""
    regular_simplex = math.sqrt((dim + 1) / 2**dim) / math.factorial(dim)
    with np.errstate(over="ignore", divide="ignore"):
        return float(measure / (regular_simplex * np.float64(h) ** dim))
