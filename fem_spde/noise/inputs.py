"""The random inputs of one level, and the one quadrature rule that they share."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self, cast

import numpy as np

from ..assembly.p1 import P1Operators
from ..assembly.rough import SCAN_POINTS, roughness
from ..model.covariance import INITIAL, NOISE
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .gridded import GriddedNoise, Response
from .loads import Loads
from .noise import Noise, Spectrum

# A kernel costs the square of the points, and one value of its variance costs 64 of its own.
_KERNEL_POINTS, _KERNEL_SCAN = 2000, 1 / 8
_MANY_PIECES = 2**16  # far more than any affordable number of pivots
_MANY_PIVOTS = 2000  # these cost minutes on a fine level
_USEFUL = 0.02  # with a larger error, the length scale is too short for any affordable grid


class Inputs(dict[str, Noise]):
    """The fields that a problem has, under the names NOISE and INITIAL.

    Attributes:
        rough: The finer rule that rough modes need, or kernels whose variance is rough.
    """

    def __init__(
        self, problem: SPDE, operators: P1Operators, scanners: Communicator | None = None
    ) -> None:
        mesh, effort, m = operators.mesh, operators.effort, operators.coefficients.m
        given = {NOISE: problem.noise, INITIAL: problem.initial_covariance}
        if problem.end_time == math.inf:  # a stationary law has forgotten its start
            del given[INITIAL]
        super().__init__({name: q._on(mesh) for name, q in given.items() if q is not None})
        self.rough, space = None, operators.space
        self._capacity = None if operators.plain_M is None else m
        profiles = [f for noise in self.values() for f in noise.profiles]
        if profiles := profiles + [m] * (INITIAL in self and operators.m.rough is not None):
            budget = max(operators.points, SCAN_POINTS[mesh.dim] / 2)
            if kernels := [noise for noise in self.values() if noise.costs_pairs]:
                budget = max(operators.points // 4, _KERNEL_POINTS)
            share = _KERNEL_SCAN if any(noise.profiles for noise in kernels) else 1.0
            name = " or ".join(self)
            pieces, comm = space.noise_pieces, scanners or space.comm
            grains = [q.grain for q in self.values() if q.profiles] + [m.grain] * (m in profiles)
            self.rough = roughness(name, pieces, profiles, budget, effort, share, comm, min(grains))
        rough = None if self.rough is None else self.rough.pieces
        survey = rule = (
            space.noise_quadrature if rough is None else space.within(rough).quadrature()
        )
        points = len(rule.weights)
        if operators.patch.is_spread:
            pieces = space.pieces if rough is None else rough
            survey = pieces.quadrature() if len(pieces) < _MANY_PIECES else pieces.one_point_each()
            points = len(pieces) * operators.points // len(mesh.cells)
        rules = space.cells, rule, survey, points
        self.loads = Loads(operators.patch, operators.free, *rules, operators.claims.leaders)

    def loads_of(self, name: str) -> Loads:
        """Those of one input. X(0) is projected with the capacity as its weight."""
        return self.loads if name == NOISE else replace(self.loads, density=self._capacity)

    def rough_ones(self, spread: float, tol: float) -> list[str]:
        """The stationary kernels that have no low rank, and that a grid can resolve."""
        mesh = self.loads.mesh
        spectra = {name: noise.spectrum(mesh.dim) for name, noise in self.items()}
        responses = {n: Response(found, mesh, spread) for n, found in spectra.items() if found}
        return [
            name
            for name, response in responses.items()
            if response.rank(tol) * response.spectrum.pivots > _MANY_PIVOTS
            if response.spacing(_USEFUL)[1] <= _USEFUL
        ]

    def on_grids(self, names: Sequence[str], spread: float, tol: float) -> Self:
        """The same with some stationary kernels on grids that meet ``tol``."""
        other, mesh = copy(self), self.loads.mesh
        for name in names:
            response = Response(cast(Spectrum, self[name].spectrum(mesh.dim)), mesh, spread)
            other[name] = GriddedNoise(self[name], response, tol)
        return other

    @property
    def error(self) -> float:
        """That of the worst."""
        return max((noise.error for noise in self.values()), default=0.0)

    def on_vertices(self, vertices: np.ndarray) -> Self:
        """The same with other unknowns."""
        other = copy(self)
        other.loads = replace(self.loads, vertices=vertices)
        return other

    @property
    def default_tol(self) -> float:
        """That of the dearest."""
        return max((noise.default_tol for noise in self.values()), default=1e-8)

    @property
    def typical_rank(self) -> float:
        """That of all together."""
        return sum(noise.typical_rank for noise in self.values())
