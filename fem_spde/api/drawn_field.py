"""What ``solve`` returns where the noise is too rough, and the mesh too fine, for a factor."""

import math
from collections import deque
from typing import Any

import numpy as np

from ..errors import LimitError, whole_number
from ..functionals.custom import as_functional
from ..functionals.point_value import PointValue
from ..geometry.mesh import Mesh
from ..output import xdmf
from ..output.archive import PathLike
from ..parallel.communicator import ALONE
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.paths.paths import Paths
from ..sampling.sampler import plain_batches
from .fields import GaussianField

_FOR_PICTURES = 50  # samples, which give a deviation to a tenth


class DrawnField(GaussianField):
    """A law that has its mean, and draws a path for each sample."""

    _paths: Paths

    def __init__(self, mesh: Mesh, paths: Paths, has_no_limit: bool) -> None:
        about = {"error": paths.error, "method": "paths", "solver": paths.solver}
        vars(self).update(mesh=mesh, mean=paths.mean, _paths=paths, _has_no_limit=has_no_limit)
        vars(self).update(about)

    @property
    def factor(self) -> np.ndarray:  # type: ignore[override]
        """It has none, and so no variance, quantiles, conditioning or file."""
        raise LimitError(
            f"under this noise the law on {self.mesh!r} has no low rank, so the field has only its "
            "mean and samples, by paths that cannot serve here. Use field.sample(n).var(axis=0), "
            "which is good to a share of √(2 / n), or mc for an expectation with its error. For "
            "the whole law, use a coarser mesh, or ask for method='closed-form' or 'low-rank'."
        )

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        n, paths = whole_number("n", n, minimum=0), self._paths
        require_memory(f"{n} samples", "Draw fewer at a time, or use mc", 8.0 * n * len(self.mean))
        samples = np.empty((n, len(self.mean)))
        for rows, normals in plain_batches(n, paths.batch, agreed_seed(seed, ALONE)):
            steps = paths.fluctuations(normals, rows.stop - rows.start)
            samples[rows] = paths.field(deque(steps, maxlen=1).pop())
        return samples

    def expectation(self, functional: Any) -> float:
        """That of a ``PointValue``, which needs the mean alone."""
        if isinstance(functional := as_functional(functional), PointValue):
            return float(functional(self.mean[None], self.mesh)[0])
        return super().expectation(functional)

    def write_xdmf(self, path: PathLike, samples: int = 3, seed: int | None = 0) -> None:
        """Write the mean, samples and the materials for ParaView, beside an .h5 file."""
        drawn = {f"sample_{k}": values for k, values in enumerate(self.sample(samples, seed))}
        xdmf.write(path, self.mesh, [(None, {"mean": self.mean, **drawn})])

    def plot(
        self, samples: int = 2, seed: int | None = 0, axis: str = "z", at: float | None = None
    ) -> Any:
        """The figure of a ``GaussianField``, with an estimate of the deviation."""
        drawn = self.sample(max(whole_number("samples", samples, minimum=0), _FOR_PICTURES), seed)
        std = np.sqrt(np.mean((drawn - self.mean) ** 2, axis=0))
        figure = self._figure(std, drawn[:samples], axis, at)
        error = 1 / math.sqrt(2 * len(drawn))
        figure.supxlabel(f"the deviation is estimated from {len(drawn)} samples, to {error:.0%}")
        return figure

    def __repr__(self) -> str:
        return f"<GaussianField on {self.mesh!r}: mean and samples by paths>"
