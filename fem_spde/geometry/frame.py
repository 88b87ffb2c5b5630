"""Which of the given coordinates a line or a plane mesh keeps."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .simplices import resolution

# A coordinate counts as constant if it varies by less than both of these.
_ROUNDING = 1e-5  # of its size, since files keep as few as six digits
_TILT = 1e-3  # of the mesh's width: such a tilt changes lengths only in the seventh digit
_ALWAYS_CONSTANT = 1e-10  # of the mesh's extent: so much is allowed in any case, for rounding


def widest_axes(points: np.ndarray, dim: int) -> np.ndarray:
    """The ``dim`` axes along which the points extend furthest, in their order."""
    return np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:dim])


@dataclass(frozen=True)
class Frame:
    """The relation between a mesh's d coordinates and the three that it was given in.

    Attributes:
        axes: The given axes that the mesh keeps, in rising order.
        origin: A point in space that has the constant value of each dropped coordinate.
    """

    axes: tuple[int, ...]
    origin: tuple[float, ...]

    @classmethod
    def of(cls, points: np.ndarray, dim: int) -> "Frame":
        """The frame of points, (n, k), that must be constant along all but ``dim`` axes."""
        if points.shape[1] < dim:
            raise InputError(
                f"cells with {dim + 1} vertices are {dim}D simplices, but the points are "
                f"{points.shape[1]}D"
            )
        axes, extents = widest_axes(points, dim), np.ptp(points, axis=0)
        noise = _ROUNDING * np.maximum(np.abs(points).max(axis=0), extents.max() / 10)
        allowed = np.minimum(noise, _TILT * extents[axes].min())
        allowed += _ALWAYS_CONSTANT * extents.max() + resolution(points)
        if np.delete(extents > allowed, axes).any():
            raise InputError(
                "the cells form a curve, or a line that is not parallel to an axis. "
                "If they bound a region, mesh its area (in gmsh: add a Physical Surface)"
                if dim == 1
                else "the cells form a curved surface, or a plane that is not normal to an axis. "
                "If they bound a solid, mesh its volume (in gmsh: add a Physical Volume)"
            )
        origin = np.pad(np.median(points, axis=0), (0, 3 - points.shape[1]))
        return cls(tuple(axes.tolist()), tuple(origin.tolist()))

    @property
    def is_turned(self) -> bool:
        """Whether a coordinate has changed its place, as z does in a vertical section."""
        return self.axes != tuple(range(len(self.axes)))

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """The mesh's points of shape (3, n), in the coordinates that it was given in."""
        given = np.repeat(np.array(self.origin)[:, None], x.shape[1], axis=1)
        given[list(self.axes)] = x[: len(self.axes)]
        return given

    def __str__(self) -> str:
        return " and ".join(f"{'xyz'[axis]} is x[{k}]" for k, axis in enumerate(self.axes))
