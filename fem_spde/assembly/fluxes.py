"""The flow into the domain through some of its walls, from the discrete balance.

On a Neumann or a Robin wall, the flow is the condition's own term. On a Dirichlet wall it is what
the equation leaves over at the fixed nodes:

    flow = θ · (M Ẋ + K X − loads),        K = A − B,

where θ is one on the wall and zero elsewhere. The equation holds at the unknowns, so any values may
be added to θ there. Those for which M θ vanishes at the unknowns remove their unknown Ẋ. All walls'
flows then add up to the storage less the sources exactly.

A node that also lies on another Dirichlet wall shares its residual between the two. Each first
gets what the gradient gives on its own facets, and only the rest is shared by area.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..geometry.groups import among
from ..geometry.simplices import facets_of, in_space, positions_among
from ..model.boundary import Dirichlet
from ..model.claims import is_no_wall
from ..model.coefficients import Coefficient
from ..model.covariance import Place
from ..model.places import Selection
from ..model.sources import Inlet
from .boundary import Wall
from .channels import AtPoints
from .pieces import Pieces
from .quadrature import Quadrature
from .regions import Region, of_groups, selected_facets

if TYPE_CHECKING:
    from .galerkin import GalerkinOperators

#: Gives a solver for blocks of columns, from a positive definite matrix on the unknowns.
SolverFor = Callable[[sp.csr_array], Any]
_SHORT_LAG = 1e-7  # of T: Dirichlet values are differenced over this, just before the time
_NEGLIGIBLE = 1e-14  # of θ, which falls by a factor of two or more from each node to the next
_SMOOTHING_DEPTH = 0.5  # of the volume over the surface, which in a slab is half its thickness


class _Natural(NamedTuple):
    """A Neumann or Robin wall with its rule, and for each point whether it is selected."""

    wall: Wall
    rule: Quadrature
    is_selected: np.ndarray

    def weights(self, t: float) -> np.ndarray:
        """The rule's weights times any Robin coefficient."""
        transfer = self.wall.transfer
        return self.rule.weights * (1.0 if transfer is None else transfer(self.rule.x, t))


def _simplices(selection: Selection, operators: "GalerkinOperators") -> np.ndarray:
    """The selected facets, lines or points. A condition must hold on them."""
    mesh, claims = operators.mesh, operators.claims
    if selection is None:
        return mesh.boundary_facets
    is_predicate = isinstance(selection, Coefficient)
    found = selected_facets(selection, mesh) if is_predicate else of_groups(selection, mesh)  # type: ignore[arg-type]
    if found.shape[1] > mesh.dim:
        raise InputError("Flux needs a wall, but its where is a group of cells. Give their facets.")
    is_claimed = _is_among(found, [part for _, part in [*claims.outer, *claims.inner]])
    is_spare = _is_among(found, [mesh.boundary_facets[is_no_wall(mesh)]])
    if not is_claimed.any() or not (is_claimed | is_spare).all():
        raise InputError(
            "the where of Flux must select walls, or inner groups with a Dirichlet or a Neumann "
            "condition. No flow enters the domain through a joint, an interface or a periodic wall."
            if len(found)
            else f"the where of Flux selects no facet of {mesh!r}"
        )
    return found


def _is_among(simplices: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """Whether each simplex is in one of some parts, which may have any dimension."""
    alike = [part for part in parts if part.shape[1] == simplices.shape[1]]
    return among(simplices, np.vstack([simplices[:0], *alike]))


class WallFlow:
    """The flow through the selected walls of one level: ``row(t) @ X + offset(t)`` for mean data.

    On a distributed level all methods are collective, and their vectors are whole.

    Attributes:
        shares: θ, the selected share of each fixed node.
        naturals: All Neumann and Robin walls.
    """

    def __init__(
        self, operators: "GalerkinOperators", selection: Selection, solver_for: SolverFor
    ) -> None:
        self._operators, self._solver_for, mesh = operators, solver_for, operators.mesh
        self._selected = _simplices(selection, operators)
        self.naturals = []
        for wall in (each for each in operators.boundary.walls if not each.is_fixed):
            rule, pieces = Region(mesh, wall.fine_pieces).rule, wall.fine_pieces
            is_selected = _is_among(pieces.simplices, [self._selected])[pieces.owner]
            self.naturals.append(
                _Natural(wall, rule, is_selected.repeat(rule.barycentric.shape[1]))
            )
        claims = *operators.claims.outer, *operators.claims.inner
        self._fixed = [(on, part) for on, part in claims if isinstance(on, Dirichlet)]
        own, total = np.zeros((2, operators.space.size))
        power = operators.space.degree  # a quadratic shape function can have the integral zero
        for _, part in self._fixed:
            # On the axis, a ring has no area, and a node that is fixed there takes no flow.
            rule = Region(mesh, Pieces.whole(mesh._element, part)).rule
            is_selected = _is_among(part, [self._selected]).repeat(rule.barycentric.shape[1])
            own, total = (
                own + rule.loads_of(is_selected, power),
                total + rule.loads_of(np.ones(1), power),
            )
        if (leaders := operators.claims.leaders) is not None:
            own, total = (operators.unknowns.folded(x)[leaders] for x in (own, total))
        self.shares = np.divide(own, total, out=np.zeros(len(own)), where=total > 0)

    def _solved(self, matrix: sp.csr_array, loads: np.ndarray) -> np.ndarray:
        """The solution on all nodes for some loads there. It is zero at the fixed ones."""
        operators = self._operators
        if not (on_unknowns := operators.on_unknowns(loads)).any():
            return np.zeros(len(loads))
        return operators.unknowns.on_nodes(self._solver_for(matrix)(on_unknowns[:, None])[:, 0])

    @cached_property
    def _test(self) -> np.ndarray:
        """θ, with the values at the unknowns that remove their Ẋ."""
        return self.shares - self._solved(self._operators.M, self._operators.mass @ self.shares)

    @cached_property
    def _at_shared_nodes(self) -> np.ndarray:
        """The row that gives each wall its own gradient at the nodes that it shares."""
        operators, mesh, shares = self._operators, self._operators.mesh, self.shares
        is_shared = (shares > 0) & (shares < 1 - 1e-12)
        parts = [x for on, x in operators.claims.outer if isinstance(on, Dirichlet)]
        facets = np.vstack([mesh.boundary_facets[:0], *parts])
        if not len(facets := facets[is_shared[facets].any(axis=1)]):
            return np.zeros(len(shares))
        near = mesh.cells[is_shared[mesh.cells].any(axis=1)]
        sides = positions_among(facets, facets_of(near))
        cell, opposite = np.divmod(sides, mesh.dim + 1)
        rule = Region(mesh, Pieces.whole(element := mesh._element, facets_of(near)[sides])).rule
        in_cell = (
            rule.barycentric
            @ np.eye(mesh.dim + 1)[facets_of(np.arange(mesh.dim + 1)[None])][opposite]
        )
        slopes = element.slopes(near[cell], in_cell)
        inward = slopes[np.arange(len(cell)), :, :, opposite]
        normals = -inward / np.linalg.norm(inward, axis=2, keepdims=True)
        centres = element.positions(near[cell], np.full((1, 1, mesh.dim + 1), 1 / (mesh.dim + 1)))
        a = np.moveaxis(operators.coefficients.a.tensors(in_space(centres[:, 0])), 2, 0)
        flows = ((normals @ a)[:, :, None] @ element.gradients(slopes, in_cell))[:, :, 0]
        is_selected = _is_among(facets, [self._selected]).repeat(in_cell.shape[1])
        weights = is_selected * (rule.basis @ is_shared) - rule.basis @ (is_shared * shares)
        entries = ((rule.weights * weights).reshape(len(facets), -1, 1) * flows).sum(axis=1)
        return np.bincount(element.nodes(near[cell]).ravel(), entries.ravel(), len(shares))

    def residual_row(self, test: np.ndarray, t: float) -> np.ndarray:
        """The row of test · K X."""
        operators = self._operators
        if not test.any():
            return test
        row = operators.stiffness.T @ test - operators.drift_on_nodes(t).T @ test
        return operators.space.complete(row)

    def robin_row(self, t: float, only: Callable[[Wall], bool] = lambda wall: True) -> np.ndarray:
        """The row of −∮ k X on the selected Robin walls, or ``only`` on some of them."""
        robins = (x for x in self.naturals if x.wall.transfer is not None and only(x.wall))
        rows = (x.rule.basis.T @ (x.weights(t) * x.is_selected) for x in robins)
        return -sum(rows, np.zeros(len(self.shares)))

    def _row(self, t: float) -> np.ndarray:
        return self.residual_row(self._test, t) + self._at_shared_nodes + self.robin_row(t)

    @cached_property
    def _steady_row(self) -> np.ndarray:
        return self._row(0.0)

    def row(self, t: float) -> np.ndarray:
        """The weights of the nodes' values. It is one array for all times, if it can be."""
        return self._steady_row if self._operators.is_autonomous else self._row(t)

    def offset(self, t: float) -> float:
        """The part of the flow that the data gives, with the mean of each random input."""
        operators, test, boundary = self._operators, self._test, self._operators.boundary
        selected = (x for x in self.naturals if x.is_selected.any())
        flow = sum(x.weights(t) * x.is_selected @ x.wall.datum(x.rule.x, t) for x in selected)
        if not test.any():
            return float(flow)
        loads = operators.source_on_nodes(t)
        if boundary.depends_on_time:  # a jump at t itself would give an infinite flow
            lag = _SHORT_LAG * operators.end_time
            lag = lag if t > 2 * lag else -lag
            rates = (boundary.values(t - lag) - boundary.values(t - 2 * lag)) / lag
            loads = loads - operators.mass @ rates
        return float(flow - test @ (operators.space.complete(loads) + boundary.load(t)))

    def of_inlet(self, inlet: Inlet, cells: Pieces, t: float) -> Iterator[AtPoints]:
        """The flow's terms in a random field itself, without any series that the inlet has.

        ``cells`` are the pieces on which the level integrates its sources.
        """
        mesh, test = self._operators.mesh, self._test
        parts: list[tuple[Quadrature, np.ndarray]] = []
        if inlet.place is Place.VOLUME and test.any():
            is_near = (np.abs(test) > _NEGLIGIBLE)[cells.element.nodes(cells.simplices)].any(axis=1)
            rule = Region(mesh, cells.take(is_near[cells.owner])).rule
            parts.append((rule, -rule.weights * (rule.basis @ test)))
        for x in (each for each in self.naturals if each.wall.condition is inlet.condition):
            parts.append((x.rule, x.weights(t) * (x.is_selected - x.rule.basis @ test)))
        for rule, weights in parts:
            if (is_used := weights != 0).any():
                points = rule.x[:, is_used]
                factor = inlet.scale * (inlet.profile.on(mesh)(points) if inlet.profile else 1.0)
                yield AtPoints(points, sp.csc_array((weights[is_used] * factor)[None]))

    def selects(self, condition: object) -> bool:
        """Whether a part of a boundary condition is among the selected walls."""
        fixed = (part for on, part in self._fixed if on is condition)
        return any(_is_among(part, [self._selected]).any() for part in fixed) or any(
            x.is_selected.any() for x in self.naturals if x.wall.condition is condition
        )

    def smooth_test(self, is_random: Callable[[Wall], bool]) -> np.ndarray:
        """θ with a smooth continuation, which also takes in the Robin walls with random values.

        The flow's row is then an average over a layer, in place of a difference across one cell.
        So it tells how far an error of X, which solves no equation, can move the flow.
        """
        operators, mesh = self._operators, self._operators.mesh
        surface = Pieces.whole(mesh._element, mesh.boundary_facets).volumes.sum()
        rate = operators.diffusivity() / (_SMOOTHING_DEPTH * mesh.measure / surface) ** 2
        t = operators.end_time if operators.end_time < math.inf else 0.0
        loads = (operators.stiffness + rate * operators.mass) @ self.shares
        loads = operators.space.complete(loads) + self.robin_row(t, only=is_random)
        return self.shares - self._solved(operators.A + rate * operators.M, loads)
