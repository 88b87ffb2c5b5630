"""The field that ``solve`` returns if the noise is too rough and the mesh too fine for a law."""

import numpy as np

from ..errors import LimitError, whole_number
from ..functionals.custom import as_functional
from ..functionals.point_value import PointValue
from ..output import xdmf
from ..output.archive import PathLike
from ..sampling.paths.paths import Paths
from .fields import GaussianField, draw_samples
from .origin import Origin

_FOR_PICTURES = 50  # samples, which give a deviation to a tenth


class DrawnField(GaussianField):
    """A field that has its mean but no factor, and simulates a path for each sample."""

    _paths: Paths

    def __init__(self, paths: Paths) -> None:
        vars(self).update(
            mesh=paths.level.space.node_mesh,
            mean=paths.mean,
            error=paths.error,
            method="paths",
            solver=paths.solver,
            _has_no_limit=paths.level.has_no_limit,
            _time=paths.level.operators.end_time,
            _origin=Origin.of(paths.level),
            _paths=paths,
        )

    @property
    def factor(self) -> np.ndarray:  # type: ignore[override]
        """Raise ``LimitError``. The variance, quantiles, conditioning and saving fail with it."""
        raise LimitError(
            f"under this noise the law on {self.mesh!r} has no low rank, so the field has only its "
            "mean and samples, by paths that cannot serve here. Use field.sample(n).var(axis=0), "
            "which is good to a share of √(2 / n), or mc for an expectation with its error. For "
            "the whole law, use a coarser mesh, or ask for method='closed-form' or 'low-rank'."
        )

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        return draw_samples(self._paths, [self.mesh], n, seed)[0]

    def expectation(self, functional: object) -> float:
        """The expectation of a linear functional, which needs the mean alone. Others fail."""
        functional = as_functional(functional, may_be_statistic=True)
        if isinstance(functional, PointValue) or (
            functional._is_linear and not functional._reads_inputs
        ):
            return float(functional(self.mean[None], self.mesh)[0])
        return super().expectation(functional)

    def write_xdmf(self, path: PathLike, samples: int = 3, seed: int | None = 0) -> None:
        """Write the file of a ``GaussianField``, but without the standard deviation."""
        drawn = {f"sample_{k}": values for k, values in enumerate(self.sample(samples, seed))}
        xdmf.write(path, self.mesh, [(None, {"mean": self.mean, **drawn})])

    def _to_plot(self, samples: int, seed: int | None) -> tuple[np.ndarray, np.ndarray, str]:
        drawn = self.sample(max(whole_number("samples", samples, minimum=0), _FOR_PICTURES), seed)
        std, error = np.sqrt(np.mean((drawn - self.mean) ** 2, axis=0)), (2 * len(drawn)) ** -0.5
        note = f"the deviation is estimated from {len(drawn)} samples, to {error:.0%}"
        return std, drawn[:samples], note

    def __repr__(self) -> str:
        return f"<GaussianField on {self.mesh!r}: mean and samples by paths>"
