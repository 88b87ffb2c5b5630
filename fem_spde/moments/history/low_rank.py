"""The links of a low-rank history, which meets ``tol`` at each time by that time's own variance.

The error is estimated at a few checked times, each of which is taken as the end time of a law. The
modes and one Krylov space grow until they pass at all of them. If the drift changes from step to
step, or the projection fails, a factor is taken through the steps instead.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...discretisation import Discretisation
from ...geometry.simplices import evenly_spaced
from ...linalg.failures import NoProjection, Unresolved
from ...model.covariance import Source, Timing, stacked_by_timing, summed_by_timing
from ...parallel.communicator import Communicator
from ...schemes.scheme import Scheme
from ..law import Link, Loss
from ..low_rank import stepping
from ..low_rank.budget import Budget
from ..low_rank.driver import NOISE_SHARE, lengthen_for_steps, refine_to_tolerance, weighted_tol
from ..low_rank.error_estimator import MARGIN, ErrorEstimator
from ..low_rank.expansion import Expansion, expansions_of, final_mode_count, lengthen, total_effect
from ..low_rank.projection import Projection
from .links import Chain, principal, require_room, without_noise

# If nothing changes in time, the relative error changes little while the time grows by this factor.
_SPACING = 4.0
# Under a drift that changes, so many even times are checked too. Each costs as much as all before.
_EVEN_CHECKS = 8
_STEPS_SHARE = 0.1  # of the tolerance, for the time steps within the intervals of a projection
_ATTEMPTS = 4  # at stepping the factor, each of which drops a tenth as much as the last


class _Check(NamedTuple):
    """A checked time: the ``scheme`` up to it, its ``estimator``, and ``tol`` in the norm of M."""

    scheme: Scheme
    estimator: ErrorEstimator
    tol: float


class _History:
    """The modes of a history, and the times at which its error is checked."""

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
        self._ends = self._checked_times()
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

    def _checked_times(self) -> list[float]:
        """The rising times at which the error is estimated. They are all of them if g changes."""
        operators, later = self._level.operators, self._times[self._times > 0]
        if operators.end_time == np.inf or not len(later):
            return [operators.end_time]
        is_steady = all(drive.weights.is_constant for drive in self._level.inputs.drives.values())
        if (
            operators.starts_settled
            and operators.is_autonomous
            and operators.g.is_constant
            and is_steady
        ):
            return later[-1:].tolist()  # the covariance is the same at all times
        if operators.is_autonomous and not operators.g.is_constant:
            return later.tolist()
        chosen = [0]
        while chosen[-1] < len(later) - 1:
            furthest = np.searchsorted(later, _SPACING * later[chosen[-1]] * (1 + 1e-9)) - 1
            chosen.append(max(int(furthest), chosen[-1] + 1))
        if not (operators.is_autonomous and is_steady):
            chosen += evenly_spaced(np.arange(len(later)), _EVEN_CHECKS).tolist()
        return later[np.unique(chosen)].tolist()

    def _checks(self) -> Iterator[_Check]:
        """The check of each time. It is made when it is asked for, from the modes at that point."""
        at_points = self._level.inputs.at_points
        for scheme in map(self._level.scheme.until, self._ends):
            estimator = ErrorEstimator(scheme, self._partition, total_effect(self.modes), at_points)
            yield _Check(scheme, estimator, weighted_tol(self._tol, estimator, self.modes))

    def _on_held_nodes(self, block: np.ndarray) -> np.ndarray:
        """The vectors of a block as columns, with a row for each node that this rank holds."""
        return self._level.operators.unknowns.on_held_nodes(self._partition.held(block))

    def _losses(self, checked: list[Loss], estimator: ErrorEstimator) -> list[Loss]:
        """The loss at each time, from the ``checked`` ones. Between two it is the worse of both."""
        comm, losses, worse = self._level.space.comm, [], dict[tuple[int, int], Loss]()
        sizes = [comm.max(np.abs(loss.lost).max(initial=0.0)) for loss in checked]
        after = np.searchsorted(self._ends, self._times).clip(max=len(checked) - 1)
        before = np.where(np.take(self._ends, after) <= self._times, after, (after - 1).clip(0))
        for both in zip(after.tolist(), before.tolist(), strict=True):
            if both not in worse:
                error = max(checked[k].error for k in both)
                worse[both] = Loss(error, checked[max(both, key=sizes.__getitem__)].lost)
            losses.append(worse[both])
        if self._start:  # at time zero, only the omitted modes of the initial value are missing
            sketch = np.vstack([estimator.sketch(*item).rows for item in self._start.items()])
            error = sum(each.error for each in self._start.values())
            lost = self._on_held_nodes(self._partition.solve(self._solve_M, sketch))
            losses[0] = Loss(error / (total_effect(self._start) or 1.0), lost)
        elif self._times[0] == 0 and self._ends[0] < np.inf and not self._level.scheme.lead:
            losses[0] = Loss(0.0, checked[0].lost[:, :0])
        return losses

    def by_projection(self) -> Chain:
        """The links in one Krylov space, which serves for all times."""
        level, modes, partition, budget = self._level, self.modes, self._partition, self._budget
        whole, checks, checked = level.scheme.until(self._ends[-1]), self._checks(), list[Loss]()
        first, on_held_nodes = next(checks), level.operators.unknowns.on_held_nodes
        projection = Projection(
            whole, first.estimator, partition, first.tol, budget, sources=final_mode_count(modes)
        )
        for each in self._start.values():
            projection.space.include(partition.solve(self._solve_M, each.loads(np.eye(len(each)))))
        for scheme, estimator, tol in chain([first], checks):
            projection.move_to(scheme, estimator)
            moments = refine_to_tolerance(
                tol, projection, modes, estimator, budget.allows, partition
            )
            size = max(np.trace(moments.covariance), estimator.negligible) * tol / self._tol
            checked.append(Loss(moments.error / size, on_held_nodes(np.hstack(moments.lost))))
        at_start = {source: projection.covariance_of(each) for source, each in self._start.items()}
        assert moments.reduced is not None
        return Chain(
            level,
            basis=on_held_nodes(moments.lift(np.eye(len(moments.covariance)))),
            reduced=moments.reduced,
            Q=projection.latest.Q | summed_by_timing(at_start),
            times=self._times,
            losses=self._losses(checked, estimator),
            tol=_STEPS_SHARE * tol,
        )

    def by_stepping(self) -> list[Link]:
        """The links from a factor that takes every step. Each time has that factor as its basis."""
        modes, affordable = self.modes, partial(self._budget.allows, stepped=True)
        traces = {
            check: lengthen_for_steps(modes, check.estimator, check.tol, affordable)
            for check in self._checks()
        }
        kept, checked = self._kept_combinations(list(traces)), []
        unused = {source: each.without(kept[source]) for source, each in modes.items()}
        for (_, estimator, tol), trace in traces.items():
            lost = np.vstack([estimator.left_out(modes), estimator.sample(unused)])
            error = MARGIN * estimator.trace(lost) / trace * self._tol / tol
            checked.append(Loss(error, self._on_held_nodes(lost)))
        losses, tol = self._losses(checked, estimator), min(check.tol for check in traces)
        loads = stacked_by_timing(
            {source: each.loads(kept[source]) for source, each in modes.items()}
        )
        for attempt in range(_ATTEMPTS):  # a variance that falls can outrun what was dropped
            aim = tol / 3 / 10**attempt
            links, worst = self._stepped(loads, losses, aim, estimator.negligible, self._tol / tol)
            if worst <= tol / 4:
                return links
        raise Unresolved

    def _kept_combinations(self, checks: list[_Check]) -> dict[Source, np.ndarray]:
        """For each source, the longest compression of its modes that any checked time needs."""
        found = [stepping.compressed(each.estimator, self.modes, each.tol / 2) for each in checks]
        longest = {
            source: max((each[source].combinations for each in found), key=lambda x: x.shape[1])
            for source in self.modes
        }
        return longest | {source: np.eye(len(each)) for source, each in self._start.items()}

    def _stepped(
        self,
        loads: dict[Timing, np.ndarray],
        losses: list[Loss],
        tol: float,
        negligible: float,
        weight: float,
    ) -> tuple[list[Link], float]:
        """The links from one pass through the steps, and the greatest share of a trace it drops.

        Args:
            loads: For each timing, the block of the modes' loads.
            losses: The error of the modes at each time, to which that of the steps is added.
            tol: The relative tolerance of the steps, in the norm of M.
            negligible: A trace that need not be resolved relative to itself.
            weight: The factor from a relative error in the norm of M to one in plain L².
        """
        level, partition, links, worst = self._level, self._partition, list[Link](), 0.0
        scheme = level.scheme.stepped.until(self._ends[-1])
        wanted = {round(t / scheme.dt) for t in self._times}
        # The covariance of the factor's standard normal coefficients with those of the last link.
        carry = np.empty((len(loads.get(Timing.START, ())), 0))
        if 0 in wanted:
            start, carry = stepping.initial_factor(scheme, partition, loads), np.eye(len(carry))
            factor = self._on_held_nodes(start)
            links.append(Link.of_factor(factor, error=losses[0].error, lost=losses[0].lost))
        scale = np.ones(carry.shape[1])
        affordable = partial(self._budget.allows, stepped=True)
        for j, step in enumerate(stepping.steps(scheme, partition, loads, tol, affordable), 1):
            carry = step.U[: len(carry)].T @ carry
            if j in wanted:
                deviations, (error, lost) = np.sqrt(step.variances), losses[len(links)]
                basis = self._on_held_nodes((step.U / deviations).T @ step.Z)
                require_room(len(wanted), len(wanted) * (basis.size + 2 * len(deviations) ** 2))
                moved = deviations[:, None] * carry
                added = np.diag(step.variances) - moved @ moved.T
                share = step.dropped / max(step.variances.sum(), negligible)
                lost = np.hstack([lost, self._on_held_nodes(step.lost)])
                shock, variances = principal(level.space, basis, added, partition.comm)
                links.append(
                    Link(basis, moved / scale, shock, variances, error + weight * share, lost)
                )
                carry, scale, worst = np.eye(len(deviations)), deviations, max(worst, share)
            carry = carry[: step.count]
        return links, worst


def low_rank_links(
    level: Discretisation, times: np.ndarray, comm: Communicator, tol: float, budget: Budget
) -> Sequence[Link]:
    """The links at some rising times. Raises ``Unresolved`` if an exact method must take over."""
    history = _History(level, times, comm, tol, budget)
    if total_effect(history.modes) == 0:
        return without_noise(level, len(times))
    if not level.scheme.stepped:
        return history.by_projection()
    if level.operators.is_autonomous:
        with suppress(NoProjection):
            return history.by_projection()
    return history.by_stepping()
