"""The links of a low-rank history, which meets ``tol`` at each time by that time's own variance.

The modes and the Krylov space of a law grow until they pass its trials with each of some times as
the end. A drift that changes from step to step gets the stepped factors instead.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from ...discretisation import Discretisation
from ...geometry.simplices import evenly_spaced
from ...linalg.failures import NoProjection, Unresolved
from ...model.covariance import Source, Timing, stacked_by_timing, summed_by_timing
from ...parallel.communicator import Communicator
from ..law import Link
from ..low_rank import stepping
from ..low_rank.budget import Budget
from ..low_rank.driver import NOISE_SHARE, lengthen_for_steps, refine_to_tolerance, weighted_tol
from ..low_rank.error_estimator import MARGIN, ErrorEstimator
from ..low_rank.expansion import Expansion, count_modes, expansions_of, lengthen, total_effect
from ..low_rank.projection import Projection
from ..moments import Reduced
from .links import Loss, in_one_basis, principal, require_room, without_noise

# If nothing changes in time, the relative error changes little while the time grows by this factor.
_SPACING = 4.0
_EVEN_TRIALS = 8  # under a drift that changes, each costs as much as all earlier times
_STEPS_SHARE, _ATTEMPTS = 0.1, 4


class _History:
    """The modes of a history, and the times at which they are judged."""

    def __init__(
        self,
        level: Discretisation,
        times: np.ndarray,
        comm: Communicator,
        tol: float,
        budget: Budget,
    ) -> None:
        self._level, self._times, self._tol, self._budget = level, times, tol, budget
        scheme, inputs, operators = level.scheme, level.inputs, level.operators
        self._partition = partition = operators.partition(comm)
        self._ends = self._judged_times()
        least, greatest = operators.capacities
        modes_tol = tol * least / greatest
        self.modes = expansions_of(scheme.until(self._ends[0]), inputs, partition, modes_tol)
        #: If the first time is zero, the modes of the initial value, which nothing has damped yet.
        self._start: dict[Source, Expansion] = {}
        if times[0] == 0 and (at_start := inputs.with_timing(Timing.START)):
            self._solve_M = solve = scheme.solver_for(operators.M)
            for source, noise in at_start.items():
                modes = noise.modes(inputs.loads_of(source), partition.mine, modes_tol, comm)
                self._start[source] = Expansion(modes, partition, lambda: solve, 1.0)
            lengthen(self._start, NOISE_SHARE * modes_tol, budget.allows)
        self.modes |= self._start
        lengthen(self.modes, NOISE_SHARE * tol, budget.allows)

    def _judged_times(self) -> list[float]:
        operators, later = self._level.operators, self._times[self._times > 0]
        if operators.end_time == np.inf or not len(later):
            return [operators.end_time]
        if operators.is_autonomous and not operators.g.is_constant:
            return later.tolist()
        chosen = [0]
        while chosen[-1] < len(later) - 1:
            furthest = np.searchsorted(later, _SPACING * later[chosen[-1]] * (1 + 1e-9)) - 1
            chosen.append(max(int(furthest), chosen[-1] + 1))
        if not operators.is_autonomous:
            chosen += evenly_spaced(np.arange(len(later)), _EVEN_TRIALS).tolist()
        return later[np.unique(chosen)].tolist()

    def _trials(self) -> Iterator[tuple[Any, ErrorEstimator, float]]:
        """For each judged time: the scheme up to it, its judge, and the tolerance in that norm."""
        level, tol = self._level, self._tol
        for scheme in map(level.scheme.until, self._ends):
            at_points = level.inputs.loads.at_points
            estimator = ErrorEstimator(scheme, self._partition, total_effect(self.modes), at_points)
            yield scheme, estimator, weighted_tol(tol, estimator, self.modes)

    def _on_patch(self, block: np.ndarray) -> np.ndarray:
        return self._level.operators.unknowns.on_held_nodes(self._partition.held(block))

    def _losses(self, judged: list[Loss], estimator: ErrorEstimator) -> list[Loss]:
        """One for each time. Between two judged ones, it is the worse of both."""
        sizes = [self._level.space.comm.max(np.abs(lost).max(initial=0.0)) for _, lost in judged]
        losses = []
        for t in self._times.tolist():
            after = min(int(np.searchsorted(self._ends, t)), len(judged) - 1)
            both = after, after if self._ends[after] <= t else max(after - 1, 0)
            error = max(judged[k][0] for k in both)
            losses.append((error, judged[max(both, key=sizes.__getitem__)][1]))
        if self._start:
            sketch = np.vstack([estimator.sketch(*item).rows for item in self._start.items()])
            error = sum(each.error for each in self._start.values())
            lost = self._on_patch(self._partition.solve(self._solve_M, sketch))
            losses[0] = error / (total_effect(self._start) or 1.0), lost
        elif self._times[0] == 0 and self._ends[0] < np.inf:
            losses[0] = 0.0, judged[0][1][:, :0]
        return losses

    def by_projection(self) -> list[Link]:
        """With one basis for all times."""
        level, modes, partition, budget = self._level, self.modes, self._partition, self._budget
        whole, trials, judged = level.scheme.until(self._ends[-1]), self._trials(), list[Loss]()
        _, estimator, tol = first = next(trials)
        projection = Projection(whole, estimator, partition, tol, budget, count_modes(modes))
        for each in self._start.values():
            projection.include(partition.solve(self._solve_M, each.loads(np.eye(len(each)))))
        for scheme, estimator, tol in chain([first], trials):
            projection.move_to(scheme, estimator)
            propagate = partial(projection, modes)
            moments = refine_to_tolerance(
                tol, propagate, modes, estimator, budget.allows, partition
            )
            size = max(np.trace(moments.covariance), estimator.negligible) * tol / self._tol
            judged.append(
                (
                    moments.error / size,
                    level.operators.unknowns.on_held_nodes(np.hstack(moments.lost)),
                )
            )
        at_start = {source: projection.covariance_of(each) for source, each in self._start.items()}
        Q = projection.Q | summed_by_timing(at_start)
        basis = level.operators.unknowns.on_held_nodes(
            moments.lift(np.eye(len(moments.covariance)))
        )
        how = self._losses(judged, estimator), _STEPS_SHARE * tol, partition.comm
        return in_one_basis(
            level, basis, cast(Reduced, moments.reduced).dynamics, Q, self._times, *how
        )

    def by_stepping(self) -> list[Link]:
        """With the factor at each time as its basis."""
        modes, affordable = self.modes, partial(self._budget.allows, stepped=True)
        trials = [
            (e, tol, lengthen_for_steps(modes, e, tol, affordable)) for _, e, tol in self._trials()
        ]
        kept = [stepping.compressed(estimator, modes, tol / 2) for estimator, tol, _ in trials]
        longest = {
            source: max((each[source][0] for each in kept), key=lambda found: found.shape[1])
            for source in modes
        }
        longest |= {source: np.eye(len(each)) for source, each in self._start.items()}
        judged, unused = (
            list[Loss](),
            {source: e.without(longest[source]) for source, e in modes.items()},
        )
        for estimator, tol, size in trials:
            lost = np.vstack([estimator.left_out(modes), estimator.sample(unused)])
            error = MARGIN * estimator.trace(lost) / size * self._tol / tol
            judged.append((error, self._on_patch(lost)))
        losses, tol = self._losses(judged, estimator), min(tol for _, tol, _ in trials)
        loads = stacked_by_timing(
            {source: each.loads(longest[source]) for source, each in modes.items()}
        )
        for attempt in range(_ATTEMPTS):  # a variance that falls can outrun what was dropped
            aim = tol / 3 / 10**attempt
            links, worst = self._stepped(loads, losses, aim, estimator.negligible, self._tol / tol)
            if worst <= tol / 4:
                return links
        raise Unresolved

    def _stepped(
        self,
        loads: dict[Timing, np.ndarray],
        losses: list[Loss],
        tol: float,
        negligible: float,
        weight: float,
    ) -> tuple[list[Link], float]:
        """The links, and the greatest share that the steps have dropped."""
        level, partition, links, worst = self._level, self._partition, list[Link](), 0.0
        scheme = level.scheme.stepped.until(self._ends[-1])
        wanted = {round(t / scheme.dt) for t in self._times}
        # The covariance of the factor's standard normal coefficients with those of the last link.
        carry = np.empty((len(loads.get(Timing.START, ())), 0))
        if 0 in wanted:
            start, carry = stepping.initial_factor(scheme, partition, loads), np.eye(len(carry))
            links.append(Link.of_factor(self._on_patch(start), np.ones(len(start)), *losses[0]))
        scale = np.ones(carry.shape[1])
        affordable = partial(self._budget.allows, stepped=True)
        for j, step in enumerate(stepping.steps(scheme, partition, loads, tol, affordable), 1):
            carry = step.U[: len(carry)].T @ carry
            if j in wanted:
                deviations, (error, lost) = np.sqrt(step.variances), losses[len(links)]
                basis = self._on_patch((step.U / deviations).T @ step.Z)
                require_room(len(wanted), len(wanted) * (basis.size + 2 * len(deviations) ** 2))
                moved = deviations[:, None] * carry
                added = np.diag(step.variances) - moved @ moved.T
                share = step.dropped / max(step.variances.sum(), negligible)
                loss = error + weight * share, np.hstack([lost, self._on_patch(step.lost)])
                shock = principal(level, basis, added, partition.comm)
                links.append(Link(basis, moved / scale, *shock, *loss))
                carry, scale, worst = np.eye(len(deviations)), deviations, max(worst, share)
            carry = carry[: step.count]
        return links, worst


def low_rank_links(
    level: Discretisation, times: np.ndarray, comm: Communicator, tol: float, budget: Budget
) -> list[Link]:
    """Raises ``Unresolved`` if an exact method must take over."""
    history = _History(level, times, comm, tol, budget)
    if total_effect(history.modes) == 0:
        return without_noise(level, len(times))
    if not level.scheme.stepped:
        return history.by_projection()
    if level.operators.is_autonomous:
        with suppress(NoProjection):
            return history.by_projection()
    return history.by_stepping()
