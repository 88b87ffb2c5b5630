"""What the estimators need of a functional."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch, Patch
from ..parallel.communicator import Communicator

Evaluator = Callable[[np.ndarray], np.ndarray]
_WHOLE_VALUES = 2**23  # of the samples that one rank gets at once: 64 MB


def of_shares(evaluate: Evaluator, comm: Communicator) -> Evaluator:
    """The values of all ranks' samples, on each of them."""

    def gathered(values: np.ndarray) -> np.ndarray:
        with comm.together():
            mine = evaluate(values) if len(values) else np.empty(0)
        return comm.stack(mine[:, None])[:, 0]

    return gathered


def summed(evaluate: Evaluator, rows: np.ndarray, comm: Communicator) -> Evaluator:
    """The sum over the ranks of a functional of some of their vertices."""

    def total(values: np.ndarray) -> np.ndarray:
        with comm.together():
            mine = evaluate(values.T[rows].T)
        return comm.sum(mine)

    return total


class BaseFunctional(ABC):
    """A kind must give ``_on``."""

    #: Whether its expectation is known to be infinite when the limit is no function.
    _grows_under_white_noise = False

    @abstractmethod
    def _on(self, mesh: Mesh) -> Evaluator:
        """The functional on one mesh, with all prepared that does not depend on the values."""

    def _evaluator(self, patch: Patch) -> Evaluator:
        """The one that suits a level's samples."""
        return self._on_patch(patch) if isinstance(patch, OwnPatch) else self._on(patch.mesh)

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        """The same for all ranks together, each with the values on its patch.

        By default, each rank gets a few whole samples at a time.
        """
        evaluate = of_shares(self._on(patch.mesh), patch.comm)
        size = patch.comm.size * max(_WHOLE_VALUES // len(patch.mesh.points), 1)

        def on_whole_samples(values: np.ndarray) -> np.ndarray:
            parts = (values[first : first + size] for first in range(0, len(values), size))
            return np.concatenate([evaluate(patch.whole_samples(part)) for part in parts])

        return on_whole_samples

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


class Additive(BaseFunctional):
    """A functional that is the sum of its values on the parts of a mesh."""

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        mesh, rows = patch.own_mesh
        return summed(self._on(mesh), rows, patch.comm)
