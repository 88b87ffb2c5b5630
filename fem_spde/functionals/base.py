"""What the estimators need of a functional."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh

Evaluator = Callable[[np.ndarray], np.ndarray]


class BaseFunctional(ABC):
    """A kind must give ``_on``."""

    #: Whether its expectation is known to be infinite when the limit is no function.
    _grows_under_white_noise = False

    @abstractmethod
    def _on(self, mesh: Mesh) -> Evaluator:
        """The functional on one mesh, with all prepared that does not depend on the values."""

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        """E φ(mean + factor ξ)."""
        raise InputError(
            f"the expectation of the functional {self!r} needs sampling: "
            "use fem_spde.mc(problem, level, functional, rmse=…) or fem_spde.mlmc"
        )

    def _survives_white_noise(self) -> bool:
        """Whether it is known to converge when the limit is no function but a distribution."""
        return False

    def _white_noise_warning(self, has_no_limit: bool) -> str | None:
        """Why it cannot be expected to converge, if white noise is the reason."""
        if not has_no_limit or self._survives_white_noise():
            return None
        return (
            "with WhiteNoise in 2D and 3D the pointwise variance grows without bound as the mesh "
            f"is refined, so {type(self).__name__} cannot converge unless it depends only on "
            "averages of X. The result holds for this mesh alone. A Matern noise has a limit."
        )

    def __call__(self, values: np.ndarray, mesh: Mesh) -> np.ndarray:
        """φ of each row of ``values``."""
        values = np.asarray(values, dtype=float)
        if values.ndim != 2 or values.shape[1] != len(mesh.points):
            raise InputError(f"values must have shape (n, {len(mesh.points)}), not {values.shape}")
        return self._on(mesh)(values)
