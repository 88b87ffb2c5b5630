"""The choice of the sources that a call approximates on grids.

A stationary kernel with a short length scale has no low rank, but is cheap to draw on a grid.
"""

from typing import NamedTuple, Self, cast

from .gridded import GriddedNoise, Response
from .inputs import Inputs
from .kernel import KernelNoise
from .noise import Noise

#: The tolerance of a grid and of a path's steps, if none is given. A million samples would see it.
DEFAULT_TOL = 1e-3
_MANY_PIVOTS = 2000  # so many modes cost minutes on a fine level
_USEFUL = 0.02  # with a larger error, the length scale is too short for any affordable grid


def _response(inputs: Inputs, noise: Noise, span: float) -> Response | None:
    """How the solution feels each wavenumber after a time ``span``, if the kernel is stationary."""
    if (spectrum := noise.spectrum(inputs.loads.mesh.dim)) is None:
        return None
    return Response(spectrum, inputs.loads.space, damping=2 * span * inputs.diffusivity())


class Representation(NamedTuple):
    """The choice that all levels of a call share. By default every source keeps its quadrature.

    Attributes:
        gridded: The names of the sources on grids.
    """

    gridded: tuple[str, ...] = ()

    @classmethod
    def cheapest(cls, inputs: Inputs, span: float, tol: float | None) -> Self:
        """Grids for the stationary kernels that have no low rank, and that a grid can resolve."""
        tol = tol or inputs.default_tol
        return cls(
            tuple(
                source.name
                for source, noise in inputs.items()
                if inputs.is_inside(source) and (response := _response(inputs, noise, span))
                if response.rank(tol) * response.spectrum.pivots > _MANY_PIVOTS
                if response.spacing(_USEFUL)[1] <= _USEFUL
            )
        )

    @property
    def is_exact(self) -> bool:
        """Whether no source is approximated."""
        return not self.gridded

    def of(self, inputs: Inputs, span: float, tol: float | None) -> Inputs:
        """A level's inputs in this representation, if the solution remembers a time ``span``."""
        return inputs.replaced(
            {
                source: GriddedNoise(cast(KernelNoise, noise), response, tol or DEFAULT_TOL)
                for source, noise in inputs.items()
                if source.name in self.gridded and (response := _response(inputs, noise, span))
            }
        )
