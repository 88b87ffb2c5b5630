"""The linear functionals through which a level sees a random field.

Each level always integrates with its own rule. Its loads are then fixed linear functionals of
one Gaussian field, so the joint matrix of any levels is positive semidefinite, and a level has
the same law in every pair.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..assembly.boundary import Wall
from ..assembly.quadrature import Quadrature, reference_rule
from ..assembly.rough import Function
from ..assembly.space import Space
from ..assembly.unknowns import Unknowns
from ..geometry.mesh import Mesh
from ..linalg.pivots import KernelValues
from ..linalg.products import product
from ..linalg.sparse import Sparse, csc, diagonal, side_by_side

ALL = slice(None)
# A block of kernel values of this shape stays in the processor's cache.
_BLOCK_POINTS, _BLOCK_WIDTH = 512, 96


@dataclass(frozen=True, eq=False)
class PointSums:
    """The linear functionals f ↦ weights @ f(x) of a field f, with points x of shape (3, n)."""

    x: np.ndarray
    weights: sp.csc_array

    @classmethod
    def values(cls, x: np.ndarray) -> "PointSums":
        """The functionals f ↦ f(x_i)."""
        return cls(x, diagonal(np.ones(x.shape[1])).tocsc())

    @classmethod
    def stacked(cls, parts: Sequence["PointSums"]) -> "PointSums":
        """The functionals of all parts, one part after the other."""
        weights = sp.block_diag([part.weights for part in parts])
        return cls(np.hstack([part.x for part in parts]), csc(weights))

    def __len__(self) -> int:
        return self.weights.shape[0]

    def take(self, which: slice | np.ndarray) -> "PointSums":
        """Some of the functionals, with only the points that they use."""
        weights = self.weights[which]
        used = np.flatnonzero(np.diff(weights.indptr))
        return PointSums(self.x[:, used], weights[:, used])


class KernelSums:
    """Some ``PointSums`` prepared for kernels, in blocks of neighbouring points.

    Each block touches few of the sums, and its kernel values stay in the cache.
    """

    def __init__(self, sums: PointSums) -> None:
        starts, self._count = sums.weights.indptr, len(sums)
        self._blocks: list[tuple[np.ndarray, np.ndarray, sp.csr_array]] = []
        for first in range(0, sums.x.shape[1], _BLOCK_POINTS):
            pointers = starts[first : first + _BLOCK_POINTS + 1]
            entries = slice(pointers[0], pointers[-1])
            rows, local = np.unique(sums.weights.indices[entries], return_inverse=True)
            weights = csc((sums.weights.data[entries], local, pointers - pointers[0]))
            self._blocks.append((sums.x[:, first : first + _BLOCK_POINTS], rows, weights.tocsr()))

    def __call__(self, q: KernelValues, y: np.ndarray) -> np.ndarray:
        """The functionals of q(·, y_k), of shape (functionals, points y)."""
        result = np.zeros((self._count, y.shape[1]))
        width = math.ceil(y.shape[1] / (y.shape[1] // _BLOCK_WIDTH + 1)) or 1
        for x, rows, weights in self._blocks:
            for k in range(0, y.shape[1], width):
                result[rows, k : k + width] += product(weights, q(x, y[:, k : k + width]))
        return result


@dataclass(frozen=True, eq=False)
class Loads:
    """The functionals f ↦ ∫ density f Φ_i, for the basis function Φ_i of each unknown.

    On a distributed level, only the loads of this rank's own unknowns are right.

    Attributes:
        rule: The quadrature rule on this rank's cells, which gives the loads.
        survey: A rule on the same pieces of the whole mesh, at whose points modes are chosen. It
            may have fewer points in each.
        density: A weight in the integrals, or None for one.
        wall: The wall that the rules are on, or None if they are inside the domain.
    """

    unknowns: Unknowns
    rule: Quadrature
    survey: Quadrature
    density: Function | None = None
    wall: Wall | None = None

    @property
    def parts(self) -> Sequence["Loads"]:
        """The loads on single places that these are the sum of."""
        return (self,)

    def where_dense(self) -> "Loads":
        """These loads on the pieces where the density is not zero, with a survey that has it."""
        if (density := self.density) is None:
            return self

        def pruned(rule: Quadrature) -> Quadrature:
            is_dense = density(rule.x).reshape(-1, rule.barycentric.shape[1]).any(axis=1)
            return rule if is_dense.all() else rule.take(is_dense)

        if not len((survey := pruned(self.survey)).weights):
            return self
        squares = ((values := density(survey.x)) / np.abs(values).max()) ** 2
        survey = replace(survey, weights=survey.weights * squares)
        return replace(self, rule=pruned(self.rule), survey=survey)

    def touched(self) -> np.ndarray:
        """The unknowns whose loads are not zero for all fields."""
        return np.unique(self.take(ALL).weights.indices)

    @property
    def space(self) -> Space:
        """The space of the basis functions."""
        return self.unknowns.space

    @property
    def mesh(self) -> Mesh:
        """The whole mesh of that space."""
        return self.space.mesh

    @property
    def point_count(self) -> int:
        """The number of the points that ``rule`` has in the whole mesh."""
        return len(self.survey.corners) * len(reference_rule(self.mesh.dim)[1])

    def __len__(self) -> int:
        return len(self.unknowns)

    def take(self, which: slice | np.ndarray) -> PointSums:
        """The loads of some unknowns, as weighted sums of values at the rule's points."""
        weights = self.rule.loads
        if self.density is not None and self.rule.x.size:
            weights = weights @ diagonal(self.density(self.rule.x))
        return self._sums(self.rule.x, weights, which)

    def by_interpolation(self, which: slice) -> PointSums:
        """The loads of some unknowns from far fewer points, for a smooth field and no density."""
        x, weights = self.space.interpolant_loads(self.unknowns.cells_of(which))
        return self._sums(x, weights, which)

    def _sums(self, x: np.ndarray, weights: Sparse, which: slice | np.ndarray) -> PointSums:
        """The loads of some unknowns, from ``weights`` of shape (all nodes, points x)."""
        return PointSums(x, self.unknowns.folded(weights).tocsc()).take(self.unknowns.nodes[which])

    def of(self, functions: Sequence[Function], which: slice) -> np.ndarray:
        """The loads of some functions, of shape (the unknowns ``which``, functions)."""
        x, columns = self.rule.x, np.zeros((len(functions), self.space.size)).T
        if not x.size:  # this rank holds none of the cells that the density is on
            return self.unknowns.loads(columns, which)
        density = None if self.density is None else self.density(x)
        for column, f in zip(columns.T, functions, strict=True):
            column[:] = self.rule.loads_of(f(x) if density is None else density * f(x))
        return self.unknowns.loads(columns, which)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """The function that has these values of the unknowns, at the survey's points."""
        return self.survey.basis @ self.unknowns.on_nodes(values)


@dataclass(frozen=True, eq=False)
class LoadSum(Loads):
    """The sum of the loads on several places. Its survey gives each place the same weight."""

    places: Sequence[Loads] = ()

    @classmethod
    def of_parts(cls, parts: Sequence[Loads]) -> "LoadSum":
        """The sum of some loads of the same unknowns."""
        first, surveys = parts[0], [part.survey for part in parts]
        weights = np.concatenate([each.weights / each.weights.sum() for each in surveys])
        survey = replace(first.survey, x=np.hstack([each.x for each in surveys]), weights=weights)
        return cls(first.unknowns, first.rule, survey, first.density, places=parts)

    @property
    def parts(self) -> Sequence[Loads]:
        return self.places

    def take(self, which: slice | np.ndarray) -> PointSums:
        sums = [part.take(which) for part in self.places]
        weights = csc(side_by_side([each.weights for each in sums]))
        return PointSums(np.hstack([each.x for each in sums]), weights)

    def of(self, functions: Sequence[Function], which: slice) -> np.ndarray:
        return np.sum([part.of(functions, which) for part in self.places], axis=0)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([part.at_points(values) for part in self.places])


@dataclass(frozen=True, eq=False)
class SomeLoads:
    """The ``loads`` of only the unknowns ``rows``."""

    loads: Loads
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)
