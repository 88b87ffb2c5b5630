"""Noise that is a sum of a few given modes with random coefficients.

A ``Forcing`` of such noise sees the coefficients themselves, for which it has ``seen=None``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..assembly.pieces import Pieces
from ..assembly.rough import linear_misfit
from ..errors import InputError
from ..geometry.mesh import Mesh
from ..geometry.simplices import evenly_spaced
from ..linalg.digest import digest
from ..model.coefficients import Coefficient, Scalar
from ..model.covariance import Covariance
from ..parallel.communicator import Communicator
from .loads import ALL, Loads, PointSums
from .noise import Factor, Forcing, ModeSource, Noise

_CHECKED_POINTS = 2000  # a mistake in a function shows on any of them
Seen = Loads | PointSums | None


@dataclass(frozen=True)
class Modes(Covariance):
    """Noise of a few fixed shapes with random amplitudes.

    W = Σ f_k β_k with independent Brownian motions β_k, so q(x, y) = Σ f_k(x) f_k(y).

    Args:
        functions: The shapes f_k, at least one. Each is a number, a function f(x), or anything else
            that ``SPDE`` takes for a scalar coefficient that does not depend on time.
    """

    functions: Sequence[Scalar]
    _coefficients: list[Coefficient] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if callable(self.functions) or not np.iterable(self.functions):
            raise InputError("Modes takes a list of functions of x, as in Modes([f])")
        object.__setattr__(self, "functions", tuple(self.functions))
        if not self.functions:
            raise InputError("Modes needs at least one function. For no noise, give noise=None.")
        coefficients = [
            Coefficient(f"function {k} of Modes", function, timed=False)
            for k, function in enumerate(self.functions)
        ]
        object.__setattr__(self, "_coefficients", coefficients)

    def _on(self, mesh: Mesh) -> Noise:
        return ModalNoise([f.on(mesh) for f in self._coefficients])


class ModalNoise(Noise):
    """The functions of ``Modes`` on one mesh."""

    default_tol = 1e-8  # given modes are cheap to resolve

    def __init__(self, functions: Sequence[Coefficient]) -> None:
        self._functions, self.typical_rank = functions, 4 * len(functions)
        self.profiles = [f for f in functions if not f.is_cellwise]
        self.grain = min(f.grain for f in functions)

    def __len__(self) -> int:
        return len(self._functions)

    def _of_each(self, seen: Seen, which: slice = ALL) -> np.ndarray:
        """Some functionals of each mode, of shape (functionals, modes)."""
        if seen is None:
            return np.eye(len(self._functions))[which]
        if isinstance(seen, Loads):
            return seen.of(self._functions, which)
        if not (sums := seen.take(which)).x.size:
            return np.zeros((len(sums), len(self._functions)))
        return np.column_stack([sums.weights @ f(sums.x) for f in self._functions])

    def matrix(self, rows: Seen, columns: Seen, which: slice = ALL) -> np.ndarray:
        return self._of_each(rows) @ self._of_each(columns, which).T

    def forcing(self, loads: Loads, basis: np.ndarray) -> Forcing:
        return Forcing(self, None, self._of_each(loads).T @ basis)

    def modes(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> ModeSource:
        return ModeSource(self, self._of_each(loads, rows).T)

    def factor(self, loads: Loads) -> Factor:
        Z = self._of_each(loads)
        return Factor(Z, Forcing(self, None, np.eye(Z.shape[1])), lost_loads=Z[:, :0])

    def check(self, name: str, loads: Loads, thoroughly: bool = False) -> None:
        for function in self._functions:
            function(evenly_spaced(loads.survey.x, _CHECKED_POINTS))

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.sum([f(x) ** 2 for f in self._functions], axis=0)

    def typical(self, x: np.ndarray) -> np.ndarray:
        """A sum of the modes, whose weights differ so that no two cancel."""
        weights = 1 + np.sin(np.arange(len(self._functions))) / 3
        return np.sum([w * f(x) for w, f in zip(weights, self._functions, strict=True)], axis=0)

    def detail(self, cells: Pieces) -> np.ndarray:
        each = (linear_misfit(cells, f, 1 / len(self.profiles)) for f in self.profiles)
        return np.sqrt(sum(map(np.square, each), super().detail(cells)))

    def fingerprint(self, loads: Loads) -> list[float]:
        on_nodes = loads.unknowns.on_nodes(self._of_each(loads))
        return digest(loads.space.complete(on_nodes)[loads.unknowns.nodes])
