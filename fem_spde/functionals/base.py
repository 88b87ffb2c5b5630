"""What the estimators need of a functional."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch, Patch
from ..parallel.communicator import Communicator

if TYPE_CHECKING:
    from .rare.events import Event

#: From samples as rows to a functional's value for each.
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


class Importance(Protocol):
    """An estimator of an event's probability, which takes the place of evaluating its indicator.

    Attributes:
        length: The normal numbers that one of its samples takes.
        cost: The time of such a sample, in plain samples.
    """

    length: int
    cost: float

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """A row of corrections and one of fine values, with an entry for each column of numbers."""

    def changed(
        self, numbers: np.ndarray, fields: Mapping[int, np.ndarray], factors: Sequence[int]
    ) -> np.ndarray:
        """A row of fine values for each factor, if that multiple of some fields is added to X."""

    def smooth_stand_in(self) -> Evaluator:
        """A smooth functional whose mean changes with the law as the probability does."""


class BaseFunctional(ABC):
    """A kind must give ``_on``."""

    #: Whether its expectation is known to be infinite when the limit is no function.
    _grows_under_white_noise = False
    #: 1 if it is known to be the largest value, and −1 for the least.
    _extreme = 0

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

    @property
    def _times(self) -> np.ndarray | None:
        """Those at which it sees X, one after the other in a sample. None means the end alone."""
        return None

    def _event(self) -> "Event | None":
        """The event whose indicator this functional is, if it is known to be one."""
        return None

    def _at_each_time(self) -> tuple["BaseFunctional", Evaluator]:
        """A functional of one time, and what reduces its values (samples, times) to this one's."""
        return self, lambda values: values[:, 0]

    def _describe(self) -> str:
        """Its kind, and those of its parameters that are numbers."""
        values: list[Any] = [v for v in vars(self).values() if isinstance(v, Real | tuple)]
        numbers = [np.array(v, dtype=float, ndmin=1).tolist() for v in values]
        return type(self).__name__ + "".join(map(str, numbers))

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
        shape = *([] if self._times is None else [len(self._times)]), len(mesh.points)
        if values.shape[1:] != shape:
            wanted = ", ".join(map(str, shape))
            raise InputError(f"values must have shape (n, {wanted}), not {values.shape}")
        return self._on(mesh)(values.reshape(len(values), math.prod(shape)))


class Outer(BaseFunctional):
    """A functional that is made of another."""

    functional: Any

    @abstractmethod
    def _around(self, evaluate: Evaluator) -> Evaluator:
        """Its evaluator, from the other one's."""

    def _on(self, mesh: Mesh) -> Evaluator:
        return self._around(self.functional._on(mesh))

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        return self._around(self.functional._on_patch(patch))

    @property
    def _times(self) -> np.ndarray | None:
        return self.functional._times

    def _describe(self) -> str:
        return f"{super()._describe()}({self.functional._describe()})"

    @property
    def _grows_under_white_noise(self) -> bool:  # type: ignore[override]
        return self.functional._grows_under_white_noise

    def _white_noise_warning(self, has_no_limit: bool) -> str | None:
        return self.functional._white_noise_warning(has_no_limit)


class Additive(BaseFunctional):
    """A functional that is the sum of its values on the parts of a mesh."""

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        mesh, rows = patch.own_mesh
        return summed(self._on(mesh), rows, patch.comm)
