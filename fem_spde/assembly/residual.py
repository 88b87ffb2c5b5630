"""Indicators of a discrete mean's error in each cell, from its residual in the user's equation.

The error e of a discrete solution u follows the equation itself, with the residuals as its data:

    in a cell           d + c u + b·∇u + ∇·(a∇u) − m u′
    across a facet      the jump of the heat flux a ∂u/∂n
    on a wall           the given flux less a ∂u/∂n, or the given value less u
    at the start        the initial value less u(0)

No stabilisation enters, and rough data is taken on the fine rule that its scan has made. Since the
discrete equation holds, the residuals cancel on all scales above a cell's. So each leaves an error
of about its size times the response of a single cell: h² / 8a for a steady source, say, or τ / m
for one that has acted only for a short time τ. The indicators are these errors, in the units of X.
They estimate the maximum norm, as those of Demlow and Kopteva (2016) do. For quadratic elements,
the spacing of the nodes takes the place of h.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .boundary import Wall
from .cells import Cells, largest_by
from .pieces import Pieces
from .quadrature import Quadrature, reference_rule, simplex_quadrature
from .rough import Roughness
from .sampled import scan

#: The indicators of one kind of residual, with the words for its cause, or "" if no datum is.
Term = tuple[str, np.ndarray]
_MASS_TOL = 1e-10  # relative: the residual is a small difference of u′ and the data


class Instant(NamedTuple):
    """A discrete solution at one time, which stands for the period that ends then.

    Attributes:
        values: The solution on all nodes.
        time: The time of these values, and of the data on the walls.
        lag: How much earlier the scheme takes the data inside the domain.
        length: The length of the period, which is infinite for a stationary solution.
        age: The time from the end of the period to the end time.
    """

    values: np.ndarray
    time: float
    lag: float
    length: float
    age: float


@dataclass(frozen=True, eq=False)
class Indicators:
    """The estimated errors of a solution, with an entry for each of its ``Cells``.

    Attributes:
        present: The error within each cell at the end time.
        sizes: The same, or an error made there earlier if more of that may be left elsewhere.
        by_cause: The parts of ``sizes`` that point to a datum, by the words that name it.
        of_layers: A further error, from the variation of the diffusion within the cells.
        is_singular: Whether a cell touches a source that is so concentrated that X is infinite.
    """

    present: np.ndarray
    sizes: np.ndarray
    by_cause: dict[str, np.ndarray]
    of_layers: np.ndarray
    is_singular: np.ndarray

    @property
    def all_told(self) -> np.ndarray:
        """The larger of ``sizes`` and ``of_layers``."""
        return np.maximum(self.sizes, self.of_layers)


class _Rule(NamedTuple):
    """A quadrature rule on some simplices, each of which lies in the cell or facet ``owner``."""

    points: Quadrature
    owner: np.ndarray
    cause: str = ""

    def peak_and_mean(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest and the mean of |values| in each of ``count`` owners, or zero."""
        shape = len(self.owner), self.points.barycentric.shape[1]
        sizes, weights = np.abs(values).reshape(shape), self.points.weights.reshape(shape)
        totals = np.bincount(self.owner, np.einsum("sq,sq->s", sizes, weights), count)
        volumes = np.bincount(self.owner, weights.sum(axis=1), count)
        peak = largest_by(self.owner, sizes.max(axis=1), count)
        return peak, totals / np.where(volumes > 0, volumes, 1.0)


class Residual:
    """The residuals of the equation on a level's ``cells``, for elements of degree 1 or 2."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._operators = operators = cells.operators
        self._space, self._given = operators.space, operators.coefficients
        pieces, element, degree = cells.pieces, self._space.element, self._space.degree
        mine = np.arange(len(cells))[self._space.comm.share(len(cells))]
        self._standard = _Rule(simplex_quadrature(element, pieces.simplices[mine]), mine)
        data = operators.d, operators.c, operators.m, operators.b
        self._fine = [self._fine_rule(f.rough) for f in data if f.rough]
        self._excess = 0.0 if self._given.a.is_cellwise else operators.a.excess().clip(min=0)

        # The second axis of these has each cell's corners, or one entry if all are alike.
        corners = np.eye(pieces.dim + 1)[None]
        slopes, self._a = element.slopes(pieces.simplices, corners), operators.a.corner_tensors()
        self._gradients = element.gradients(slopes, corners)
        self._normals = -slopes / np.linalg.norm(slopes, axis=2, keepdims=True)
        # These have an entry for each side of each cell, by the corner that is opposite it.
        self._mean_slopes = slopes.mean(axis=1)
        self._heights = 1 / np.linalg.norm(self._mean_slopes, axis=1)
        normals, heights = -self._mean_slopes * self._heights[:, None], self._heights / degree
        across = np.einsum("cdk,cdk->ck", normals, self._a.mean(axis=1) @ normals)
        # A flux J on a facet makes the error J / conductance, or at first J √τ / effusivity.
        self._conductance = self._by_facet(4 * degree * across / heights)
        self._effusivity = self._by_facet(np.sqrt(np.pi * across * cells.m[:, None]) / 2)
        self._damping = 8 * (across / heights**2).max(axis=1)  # of a source, by the nearest facets
        self._walls = [
            (wall, self._wall_rule(wall))
            for wall in operators.boundary.walls
            if wall.pieces.dim == pieces.dim - 1
        ]

    def _by_facet(self, of_sides: np.ndarray) -> np.ndarray:
        """For each facet, the sum over its one or two sides."""
        return np.bincount(self._cells.facets, of_sides.ravel())

    def _by_cell(self, of_facets: np.ndarray) -> np.ndarray:
        """For each cell, the largest value of its facets."""
        return of_facets[self._cells.facets].reshape(len(self._cells), -1).max(axis=1)

    def _fine_rule(self, rough: Roughness) -> _Rule:
        """The rule on this rank's share of the cells that a rough datum's scan has cut."""
        owner, mine = rough.pieces.owner, self._space.comm.share(len(self._cells))
        is_mine = (mine.start <= owner) & (owner < mine.stop)
        pieces = rough.pieces.take((np.bincount(owner)[owner] > 1) & is_mine)
        return _Rule(pieces.quadrature(), pieces.owner, f"{rough.name} varies within the cells")

    def _wall_rule(self, wall: Wall) -> _Rule:
        """The rule on a wall's facets. The level itself takes a Dirichlet value only at nodes."""
        pieces: Pieces = wall.fine_pieces
        if wall.is_fixed and pieces.dim and not wall.datum.is_uniform:
            end = np.array([min(self._operators.end_time, np.finfo(float).max)])
            rough = scan(wall.datum.name, pieces, [wall.datum], end, effort=1.0)
            pieces = rough.pieces if rough else pieces
        return _Rule(pieces.quadrature(), self._cells.facets_with(pieces.simplices)[pieces.owner])

    def _at(self, rule: _Rule, values: np.ndarray) -> np.ndarray:
        """A function of the space at a rule's points, of shape (n,)."""
        nodes, shapes = rule.points.nodes, rule.points.shapes
        if len(shapes) == 1:
            return (values[nodes] @ shapes[0].T).ravel()
        return np.einsum("sqk,sk->sq", shapes, values[nodes]).ravel()

    def _over_cells(self, rule: _Rule, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest and the mean of |values| in each cell, from all ranks' shares of a rule."""
        peak, mean = self._space.comm.sum(np.array(rule.peak_and_mean(values, len(self._cells))))
        return peak, mean

    def _solve_mass(self, loads: np.ndarray) -> np.ndarray:
        """M⁻¹ loads, by conjugate gradients. Scaled by its diagonal, M is well conditioned."""
        operators = self._operators
        scale = operators.diagonal(operators.M) ** -0.5
        unit = np.abs(scale * loads).max(initial=0.0) or 1.0
        x, direction = np.zeros(len(loads)), scale * loads / unit
        rest = direction.copy()
        while (size := rest @ rest) > _MASS_TOL**2:
            image = scale * operators.rows.complete(operators.M @ (scale * direction))
            step = size / (direction @ image)
            x, rest = x + step * direction, rest - step * image
            direction = rest + (rest @ rest) / size * direction
        return unit * scale * x

    def _rate_of_change(self, now: Instant) -> np.ndarray:
        """u′ on all nodes, from the discrete equation."""
        operators, t = self._operators, now.time
        if now.length == math.inf:
            return np.zeros(len(now.values))
        x, before = now.values[operators.unknowns.nodes], t - now.lag
        loads = operators.source(before) + operators.wall_load(t)
        loads = loads + operators.rows.complete(operators.B(before) @ x - operators.A @ x)
        loads -= (operators.wall_mass(t) - operators.wall_mass(before)) / now.lag
        on_walls = (operators.boundary.values(t) - operators.boundary.values(before)) / now.lag
        return operators.unknowns.on_nodes(self._solve_mass(loads)) + on_walls

    def _slopes(self, t: float) -> np.ndarray:
        """b·∇Φ for each cell's corners: the velocity out of the opposite side, over the height."""
        if self._given.b.is_zero:
            return np.zeros(self._heights.shape)
        dim, forms = self._cells.pieces.dim, self._operators.forms
        means = self._operators.b(t).reshape(dim, len(forms.cells), -1) @ reference_rule(dim)[1]
        b = np.array([forms.on_all_cells(component) for component in means])
        return np.einsum("dc,cdk->ck", b, self._mean_slopes)

    def _fluxes(self, gradients: np.ndarray) -> np.ndarray:
        """a ∇u at each cell's corners, from ∇u there."""
        return (self._a @ gradients[..., None])[..., 0]

    def _outflux(self, gradients: np.ndarray) -> np.ndarray:
        """The sum of a ∂u/∂n over each facet's sides, at its corners or as one column for all."""
        of_sides = (self._fluxes(gradients)[:, :, None] @ self._normals)[:, :, 0].swapaxes(1, 2)
        if of_sides.shape[2] > 1:
            of_sides = np.take_along_axis(of_sides, self._cells.side_corners, axis=2)
        return np.column_stack([self._by_facet(each) for each in np.moveaxis(of_sides, 2, 0)])

    def _on_wall(self, rule: _Rule, outflux: np.ndarray) -> np.ndarray:
        """The ``_outflux`` at the points of a wall's rule."""
        values, points = outflux[rule.owner], rule.points
        if values.shape[1] == 1:
            return values.repeat(points.barycentric.shape[1])
        places = np.argsort(self._cells.corner_order(points.corners), axis=1)
        return (points.barycentric @ np.take_along_axis(values, places, axis=1)[..., None]).ravel()

    def _in_cells(self, now: Instant, gradients: np.ndarray, flow: np.ndarray) -> Iterator[Term]:
        """The indicators of the residual inside the cells, by each rule."""
        cells, given, t = self._cells, self._given, now.time - now.lag
        change, dim = self._rate_of_change(now), cells.pieces.dim
        shape = len(cells), dim + 1, dim
        fluxes, gradients = (
            np.broadcast_to(x, shape) for x in (self._fluxes(gradients), gradients)
        )
        divergence = np.einsum("cdk,ckd->c", self._mean_slopes, fluxes)
        for rule in [*self._fine, self._standard]:
            x, barycentric = rule.points.x, rule.points.barycentric
            residual = divergence[rule.owner].repeat(barycentric.shape[1])
            decay = np.zeros(len(cells))
            if x.size:
                residual += given.d(x, t) - given.m(x) * self._at(rule, change)
            if x.size and self._space.mesh._is_revolved:  # the rest of the divergence
                residual += (barycentric @ fluxes[rule.owner, :, :1]).ravel() / x[0]
            if x.size and not given.b.is_zero:
                slopes = (barycentric @ gradients[rule.owner]).reshape(-1, dim)
                residual += np.einsum("dn,nd->n", given.b.components(x, t, dim), slopes)
            if not given.c.is_zero:
                c = given.c(x, t) if x.size else np.empty(0)
                residual += c * self._at(rule, now.values)
                decay = self._over_cells(rule, np.minimum(c, 0.0))[1]
            peak, mean = self._over_cells(rule, residual)
            # Rough data may vary along a stretched cell, where the nearest facets do not damp it.
            spacing = cells.h / self._space.degree
            damping = 8 * dim * cells.a / spacing**2 if rule.cause else self._damping
            at_first = _quotient(peak, cells.m / now.length + decay)
            yield rule.cause, np.minimum(at_first, mean / (damping + flow))

    def _on_facets(self, now: Instant, gradients: np.ndarray, slopes: np.ndarray) -> Iterator[Term]:
        """The indicators of the residuals on each wall, and of the jumps across other facets."""
        outflux = self._outflux(gradients)
        count, jumps = len(outflux), np.abs(outflux).mean(axis=1)
        inertia = self._effusivity / (math.sqrt(now.age + now.length) - math.sqrt(now.age))
        outflow = self._by_facet(slopes.clip(min=0) * self._heights)  # carries a wall's flux away
        for wall, rule in self._walls:
            jumps[rule.owner], x, name = 0.0, rule.points.x, wall.datum.name
            datum, inside = wall.datum(x, now.time), self._at(rule, now.values)
            if wall.is_fixed:
                if not wall.datum.is_constant:
                    peak = rule.peak_and_mean(datum - inside, count)[0]
                    yield f"{name} varies between the vertices", self._by_cell(peak)
                continue
            transfer = np.zeros(len(datum)) if wall.transfer is None else wall.transfer(x, now.time)
            flux = datum if wall.transfer is None else transfer * (datum - inside)
            residual = flux - self._on_wall(rule, outflux)
            peak, mean = rule.peak_and_mean(residual, count)
            at_first = _quotient(peak, inertia + rule.peak_and_mean(transfer, count)[1])
            sizes = self._by_cell(np.minimum(at_first, mean / (self._conductance + outflow)))
            is_plain = wall.datum.is_zero and wall.transfer is None
            yield "" if is_plain else f"{name} acts on a smaller scale than the cells", sizes
        yield "", self._by_cell(jumps / np.maximum(self._conductance, inertia))

    def _of_diffusion(self, now: Instant) -> np.ndarray:
        """The indicator of the diffusion's variation within the cells, where the others take means.

        Across layers, the true change of X over a cell is larger by the excess of the arithmetic
        mean of a over the harmonic one. The root of a small excess is a's relative deviation,
        which only linear elements miss.
        """
        cells, excess = self._cells, self._excess
        deviation = np.sqrt(excess) / 2 if self._space.degree == 1 else 0.0
        errors = (excess + deviation) * np.ptp(now.values[cells.nodes], axis=1)
        return np.minimum(errors, np.ptp(now.values)) * np.minimum(cells.rate * now.time, 1)

    def _at_start(self) -> Iterator[Term]:
        """The indicators of the initial value's misfit, by each rule."""
        operators, x0 = self._operators, self._given.x0
        has_start = operators.end_time < math.inf and not operators.starts_settled
        if not has_start or (x0.is_zero and not operators.initial_load().any()):
            return
        values = operators.on_nodes(self._solve_mass(operators.initial_load()), 0.0)
        rough = operators.x0.rough
        for rule in [*([self._fine_rule(rough)] if rough else []), self._standard]:
            misfit = x0(rule.points.x) - self._at(rule, values) if len(rule.owner) else np.empty(0)
            yield rule.cause, self._cells.left_over(*self._over_cells(rule, misfit))

    def indicators(self, instants: Sequence[Instant]) -> Indicators:
        """The indicators of a solution, from its ``instants`` up to the end time."""
        cells, by_cause = self._cells, dict[str, np.ndarray]()
        present, sizes = np.zeros((2, len(cells)))

        def add(terms: Sequence[Term], age: float, flow: np.ndarray) -> None:
            # An error soon leaves its own cell, but what it has passed on decays far more slowly.
            lasting = 1 / (1 + cells.rate * age)
            largest = np.max([errors for _, errors in terms], axis=0)
            present[:] += largest * np.exp(-(cells.rate + flow / cells.m / 2) * age)
            np.maximum(sizes, largest * lasting, out=sizes)
            for cause, errors in terms:
                by_cause[cause] = np.maximum(by_cause.get(cause, 0.0), errors * lasting)

        for now in instants:
            slopes = self._slopes(now.time - now.lag)
            flow = self._space.degree * np.abs(slopes).sum(axis=1)  # twice the speed over a spacing
            rises = now.values[cells.nodes] - now.values[cells.nodes[:, :1]]
            gradients = np.einsum("cjdn,cn->cjd", self._gradients, rises)
            terms = [
                *self._in_cells(now, gradients, flow),
                *self._on_facets(now, gradients, slopes),
            ]
            add(terms, now.age, flow)
        if terms := list(self._at_start()):
            add(terms, self._operators.end_time, flow)
        del by_cause[""]
        of_layers = np.max([self._of_diffusion(now) for now in instants], axis=0)
        is_singular = np.zeros(len(cells), bool)
        for wall in self._operators.boundary.walls:
            if not wall.is_fixed and wall.pieces.dim < cells.pieces.dim - 1:
                is_singular |= np.isin(cells.pieces.simplices, wall.pieces.simplices).any(axis=1)
                cause = f"{wall.datum.name} is so concentrated that the solution is infinite"
                by_cause[cause] = sizes * is_singular
        return Indicators(present, np.maximum(sizes, present), by_cause, of_layers, is_singular)


def _quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, which is infinite where the denominator is zero."""
    infinite = np.full(len(numerator), math.inf)
    return np.divide(numerator, denominator, out=infinite, where=denominator > 0)
