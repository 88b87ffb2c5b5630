"""Noise that is given by the values q(x, y) of its kernel.

Its matrix is a double quadrature of q, and its modes come from a pivoted Cholesky factorisation.
A ``Forcing`` of such noise sees either loads or the field's values at the pivots.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..assembly.pieces import Pieces
from ..errors import InputError, LimitError
from ..geometry.mesh import Mesh
from ..geometry.simplices import evenly_spaced, in_space
from ..linalg.digest import digest
from ..linalg.pivots import Pivots
from ..linalg.principal import spectrum
from ..model.covariance import Covariance
from ..model.given.functions import PointFunction
from ..model.given.signatures import require_arguments
from ..parallel.communicator import Communicator
from ..resources import fits_in_memory
from .loads import ALL, KernelSums, Loads, PointSums
from .noise import Forcing, ModeSource, Noise

_MEMORY_BLOCK = 2**21  # the values that ``matrix`` holds at once: 16 MB
# Each takes a few milliseconds: the points of a check or a fingerprint, and the cells for detail.
_CHECKED_POINTS, _PRINTED_POINTS, _DETAIL_CELLS, _DETAIL_BLOCK = 200, 256, 2048, 16
# A kernel's decay is taken in as many cells as cost a few milliseconds, from a cell's size down to
# 1e-6 of it. The ratio is no simple fraction, on which a kernel's own cut-off might fall.
_DECAY_CELLS, _DISTANCES = 64, 0.47 ** np.arange(1, 19)
_MOST_POINTS_FOR_PAIRS = 8000  # one call for each pair of so many points takes about five minutes
# A kernel is refused if its asymmetry or a negative eigenvalue is above this relative size.
_ASYMMETRY, _NEGATIVITY = 1e-8, 1e-7


class KernelNoise(Noise):
    """The base class of noise with a kernel. A subclass gives ``values`` and ``variance``."""

    typical_rank, costs_pairs = 300, True  # the rank is that of the plate at tol=1e-4
    #: So many vectors stand for what the modes leave out. Each quiet place needs some of its own.
    sketch_size = 256

    @abstractmethod
    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The matrix q(x_i, y_k), of shape (n, m), for points of the shapes (3, n) and (3, m)."""

    def sums_to_tolerance(
        self, loads: Loads, rows: slice, tol: float, comm: Communicator
    ) -> PointSums:
        """The loads of the unknowns ``rows``, or cheaper sums that are as good at ``tol``."""
        return loads.take(rows)

    def matrix(
        self, rows: Loads | PointSums, columns: Loads | PointSums, which: slice = ALL
    ) -> np.ndarray:
        left, right = rows.take(ALL), columns.take(which)
        result = np.zeros((len(left), len(right)))
        width, sums = max(128, _MEMORY_BLOCK // max(1, len(left))), KernelSums(left)
        for first in range(0, right.x.shape[1], width):
            weights, y = right.weights[:, first : first + width], right.x[:, first : first + width]
            touched = np.unique(weights.indices)
            result[:, touched] += sums(self.values, y) @ weights[touched].T
        return result

    def modes(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> ModeSource:
        pivots = Pivots(self.values, self.variance, loads.survey.x, loads.survey.weights, comm)
        return _PivotedModes(self, pivots, self.sums_to_tolerance(loads, rows, tol, comm))

    def detail(self, cells: Pieces) -> np.ndarray:
        """The standard deviation of a cell's centre value less the mean near its corners."""
        corners, stride = cells.dim + 1, len(cells) // _DETAIL_CELLS + 1
        places = np.vstack([0.9 * np.eye(corners), np.full(corners, 0.9 / corners)]) + 0.1 / corners
        x = cells.take(slice(None, None, stride)).at(places)
        stencil, variances = np.append(np.full(corners, -1 / corners), 1.0), []
        for first in range(0, x.shape[1], _DETAIL_BLOCK * len(stencil)):
            block = x[:, first : first + _DETAIL_BLOCK * len(stencil)]
            q = self.values(block, block).reshape(2 * (len(block.T) // len(stencil), len(stencil)))
            variances.append(np.einsum("i,cick,k->c", stencil, q, stencil))
        # Cells that follow each other are neighbours.
        deviations = np.repeat(np.sqrt(np.abs(np.concatenate(variances))), stride)[: len(cells)]
        return np.array([deviations, deviations])

    def fingerprint(self, loads: Loads) -> list[float]:
        x = in_space(loads.mesh.points[loads.mesh.cells].mean(axis=1))
        few = x[:, :: len(x.T) // _PRINTED_POINTS + 1]
        return digest(self.variance(x), self.values(few, few))

    def fine_fingerprint(self, loads: Loads) -> list[float]:
        """Digests of the variance everywhere, and of the decay over less than a cell."""
        mesh, rule, decays = loads.mesh, loads.rule, []
        for corners in mesh.points[mesh.cells[:: len(mesh.cells) // _DECAY_CELLS + 1]]:
            centre = corners.mean(axis=0, keepdims=True)
            nearby = centre + np.kron(_DISTANCES[:, None], corners - centre)
            decays.append(self.values(in_space(centre), in_space(nearby)))
        values = self.variance(rule.x), np.full(len(rule.weights), 2 / (mesh.dim + 2))
        sums = [rule.loads_of(each, power=loads.space.degree) for each in values]  # all positive
        variances, masses = loads.space.complete(np.column_stack(sums)).T
        return digest(variances / masses) + digest(*decays)


class _PivotedModes(ModeSource):
    """The modes L⁻¹ q(P, ·), for the pivots P with q(P, P) = L Lᵀ.

    The vectors are the loads of q(P, ·), so that L⁻¹ is only ever applied to small matrices.
    """

    is_complete = False

    def __init__(self, noise: KernelNoise, pivots: Pivots, sums: PointSums) -> None:
        self._kernel, self._pivots, self._sums = noise, pivots, KernelSums(sums)

    def extend(self, count: int) -> np.ndarray:
        pivots, old = self._pivots, len(self._pivots.L)
        pivots.extend(count)
        self.left_out, self.newest = pivots.left_out, pivots.newest
        return self._sums(self._kernel.values, pivots.x[:, old:]).T

    def whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._pivots.whitened(matrix, transposed)

    def forcing(self, weights: np.ndarray) -> Forcing:
        return Forcing(self._kernel, PointSums.values(self._pivots.x), weights)

    def weigh(self, sensitivity: np.ndarray, anew: bool) -> bool:
        if anew := anew or bool(self._pivots.sensitivity is None and np.ptp(sensitivity)):
            self._pivots.sensitivity = sensitivity
            self._pivots.redraw_pool(0)
        return anew

    def sketch(self, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, modes, scales = self._pivots.sketch(self._kernel.sketch_size, sensitivity)
        return scales[:, None] * self._sums(self._kernel.values, y).T, modes * scales


@dataclass(frozen=True)
class Kernel(Covariance):
    """A covariance that is given by a function of two points.

    Args:
        q: A symmetric, positive semidefinite function q(x, y). It gets arrays of the shapes
            (3, n, 1) and (3, 1, m), and returns the values at all pairs, of shape (n, m).
    """

    q: Callable[[np.ndarray, np.ndarray], ArrayLike]

    def __post_init__(self) -> None:
        require_arguments("the kernel q", self.q, "x", "y")

    def _on(self, mesh: Mesh) -> Noise:
        return _GivenKernel(PointFunction("the kernel q", lambda t, x, y: self.q(x, y), mesh))


class _GivenKernel(KernelNoise):
    """A user's ``Kernel`` on one mesh. Its standard deviation is scanned for roughness."""

    def __init__(self, function: PointFunction) -> None:
        self._function, self.profiles = function, [lambda x: np.sqrt(np.abs(self.variance(x)))]

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._function(0.0, x, y)[0]

    def variance(self, x: np.ndarray) -> np.ndarray:
        """q(x, x): point by point if q broadcasts, and else from small square blocks."""
        if (values := self._function.on_diagonal(x)) is not None:
            return values
        size = 2 if self._function.takes_one_at_a_time else 64
        blocks = [x[:, first : first + size] for first in range(0, x.shape[1], size)]
        return np.concatenate([[], *(np.diag(self.values(part, part)) for part in blocks)])

    def check(self, name: str, loads: Loads, thoroughly: bool = False) -> None:
        if (
            thoroughly
            and loads.unknowns.rows.allows_dense
            and fits_in_memory(32.0 * len(loads) ** 2)
        ):
            spectrum(self.matrix(loads, loads))
        # Far pairs and close ones, since a kernel can fail at either distance.
        x, middle = loads.survey.x, len(loads.survey.weights) // 2
        points = np.hstack(
            [evenly_spaced(x, _CHECKED_POINTS), x[:, middle : middle + _CHECKED_POINTS]]
        )
        q = self.values(points, points)
        if self._function.takes_one_at_a_time and loads.point_count > _MOST_POINTS_FOR_PAIRS:
            raise LimitError(
                f"the kernel of {name} takes one pair of points at a time, and this level has "
                f"{loads.point_count**2:.1g} pairs. Write it for the shapes (3, n, 1) and "
                "(3, 1, m), as in lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0))."
            )
        if np.abs(q - q.T).max() > _ASYMMETRY * np.abs(q).max():
            raise InputError(
                f"the kernel of {name} is not symmetric: q(x, y) and q(y, x) differ by up to "
                f"{np.abs(q - q.T).max():.3g}. A covariance needs q(x, y) = q(y, x)."
            )
        eigenvalues = np.linalg.eigvalsh(q)
        if eigenvalues[0] < -_NEGATIVITY * np.abs(eigenvalues).max():
            raise InputError(
                f"the kernel of {name} is not positive semidefinite: on {len(q)} points its "
                f"eigenvalues run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}. "
                "Use a covariance function, such as Matern."
            )
