"""The spatial covariance of the noise or of the initial value. Its kinds live in ``noise/``."""

from abc import ABC, abstractmethod
from typing import Any

from ..geometry.mesh import Mesh

#: The two random inputs, by the names of their arguments.
NOISE, INITIAL = "noise", "initial_covariance"


class Covariance(ABC):
    """What a user gives as ``noise`` or ``initial_covariance``."""

    #: Whether a few modes can stand for it, as a low-rank law needs.
    _has_modes = True

    @abstractmethod
    def _on(self, mesh: Mesh) -> Any:
        """The ``Noise`` that represents it, with its functions ready for this mesh."""
