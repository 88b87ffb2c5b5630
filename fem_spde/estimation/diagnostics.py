"""From the terms to an estimate, with Giles' diagnostics and warnings in plain words.

``column`` is the index of the functional that is being summarised.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from . import accuracy, hidden_bias, stopping
from .anchors import residual
from .estimator import Estimator
from .extrapolation import CLEAR_ERRORS, fitted_rate
from .results import Estimate, LevelSummary
from .statistics import CORRECTION, FINE
from .term import Term

# A variance rests on a few rare samples if the kurtosis is above Giles' bound, and there are fewer
# events than give their count to a seventh. That is warned of if it may multiply the whole error
# by the last (test_an_error_that_rests_on_a_few_events_is_called_uncertain).
_HIGH_KURTOSIS, _ENOUGH_EVENTS, _UNCERTAIN_FACTOR = 100, 50, 1.5
# The telescoping check fails at so many standard errors. It needs so many samples, since fewer give
# too poor a standard error.
_CHECK_ERRORS, _CHECK_SAMPLES = 3, 30
_FLAT_BETA = 0.25  # the variance then falls by less than a sixth when h is halved
# A hidden bias is warned of above this share of the rmse. If no rmse was asked for, this multiple
# of the stated error takes its place, so that the warning comes at three stated errors.
_NOTABLE_SHARE, _STATED_ERRORS = 1 / 2, 6.0
# Under white noise, corrections that fall at a higher order than this show that φ has a limit
# (test_an_average_is_seen_to_converge).
_CONVERGING_ORDER = 1
_ANCHOR_SHARE = 0.7  # of the rmse: twice what eight levels' pilots can leave together


def _consistency(coarse: Term, fine: Term, column: int) -> float:
    """Giles' telescoping check, which fails above 1.

    It is the gap between a correction and the difference of the two levels' means, in units of the
    gap that sampling can explain.
    """
    if not fine.shows_its_level:
        return 0.0
    above, below = fine.statistics, coarse.statistics
    gap = above.mean[CORRECTION] - above.mean[FINE] + below.mean[FINE]
    # A small sample of a skewed φ can have both a low mean and a low variance, so take the larger.
    deviation = np.sqrt(np.maximum(above.variance[FINE], below.variance[FINE]))
    noise = (
        (np.sqrt(above.variance[CORRECTION]) + deviation) / math.sqrt(above.count)
        + deviation / math.sqrt(below.count)
        + accuracy.rounding([fine])
    )[column]
    return abs(gap[column]) / (_CHECK_ERRORS * noise) if noise > 0 else 0.0


def _level(
    terms: list[Term], term: Term, column: int, variance_of_mean: float, has_goal: bool
) -> LevelSummary:
    """One term's row in the table of levels."""
    statistics, sampler = term.statistics, term.sampler
    return LevelSummary(
        unknowns=sampler.unknowns,
        steps=sampler.steps,
        samples=0 if has_goal and column in term.exact else statistics.count,
        mean=float(statistics.mean[CORRECTION, column]),
        variance=float(statistics.variance[CORRECTION, column]),
        seconds=term.setup_seconds + term.sampling_seconds,
        method=sampler.method,
        solver=sampler.solver,
        rank=sampler.rank,
        error=float(sampler.error),
        standard_error=math.sqrt(variance_of_mean),
        value_mean=float(statistics.mean[FINE, column]),
        value_variance=float(statistics.variance[FINE, column]),
        kurtosis=float(statistics.kurtosis[column]),
        consistency=float(_consistency(terms[term.index - 1], term, column)) if term.index else 0.0,
        cost=float(sampler.seconds),
    )


def _rests_on_few_samples(levels: Sequence[LevelSummary], rmse: float | None) -> bool:
    """Whether the finest level's variance is so uncertain that the whole error is in doubt."""
    finest, total = levels[-1], sum(level.standard_error**2 for level in levels)
    if not finest.kurtosis > max(_HIGH_KURTOSIS, finest.samples / _ENOUGH_EVENTS):
        return False
    events = finest.samples / finest.kurtosis  # about as many rare ones were seen
    # The mean m of a Poisson count that came out three deviations low: m − 3 √m = events.
    most = (math.sqrt(events + 1.5**2) + 1.5) ** 2
    extra = finest.standard_error**2 * (most / events - 1)
    return total + extra > _UNCERTAIN_FACTOR**2 * max(total, (rmse or 0.0) ** 2)


def _saves_little(levels: Sequence[LevelSummary]) -> bool:
    """Whether the sampling costs over half of what it would on the finest level alone."""
    work = sum(math.sqrt(level.variance * level.cost) for level in levels) ** 2
    return work > levels[-1].value_variance * levels[-1].cost / 2 > 0


def _warnings(levels: Sequence[LevelSummary], beta: float, rmse: float | None) -> Iterator[str]:
    """The warnings of Giles' diagnostics. An estimate can have converged in spite of them."""
    if _rests_on_few_samples(levels, rmse):
        yield (
            f"the finest level has the kurtosis {levels[-1].kurtosis:.0f}: a few rare samples make "
            "up its variance, so its error is itself uncertain. More samples make it surer."
        )
    for index, level in enumerate(levels):
        if (
            level.consistency > 1
            and min(level.samples, levels[index - 1].samples) >= _CHECK_SAMPLES
        ):
            yield (
                f"the telescoping check fails on level {index}: level {index - 1} has different "
                "means in its two pairs. Check that the functional depends only on its arguments."
            )
    # A probability that is 0 on the first levels has no variance there, which spoils the fit of β.
    is_flat = (
        len(levels) > 3 and beta < _FLAT_BETA and levels[-1].variance > levels[-3].variance / 4
    )
    if is_flat and _saves_little(levels):
        yield (
            f"the variance of the corrections hardly falls from level to level (β = {beta:.2f}), "
            "so the levels save little over mc. A finer first level may help."
        )


def _discretisation_bias(
    estimator: Estimator, column: int, rmse: np.ndarray | None
) -> tuple[float, str | None]:
    """The larger of the bias that the corrections show and the hidden one.

    With it comes a sentence, less its article, on the causes of a notable hidden bias, or None.
    """
    terms = estimator.terms
    if rmse is None:
        errors = np.nan_to_num(accuracy.standard_error(terms))
        visible = accuracy.extrapolated_bias(terms, errors)
        # Corrections that show no rate often have a hidden cause, so it must still be looked for.
        shown = np.where(np.isinf(visible), accuracy.means(terms)[-1], visible)
        rmse = _STATED_ERRORS * np.fmax(np.hypot(errors, shown), accuracy.rounding(terms))
    else:
        visible = accuracy.richardson(terms, rmse).bias
    if np.isinf(rmse).all() or (
        estimator.seconds_left() <= 0 and not estimator.knows_hidden_biases
    ):
        return float(visible[column]), None
    biases = sorted(estimator.hidden_biases(rmse), key=lambda each: -each.sizes[column])
    hidden = float(np.broadcast_to(hidden_bias.total(biases), rmse.shape)[column])
    # The causes that are named have at least half of the average effect.
    causes = [each.cause for each in biases if each.sizes[column] >= hidden / len(biases) / 2]
    text = (
        f"finest level does not resolve the problem: {', and '.join(dict.fromkeys(causes))}. "
        f"That may move the estimate by {hidden:.2g}."
    )
    is_notable = hidden > _NOTABLE_SHARE * rmse[column]
    return float(np.fmax(visible[column], hidden)), text if is_notable else None


def _failures(
    estimator: Estimator, column: int, shortfall: str | None, cause: str | None, multilevel: bool
) -> Iterator[str]:
    """The warnings that say why an estimate has not converged, but for a hidden bias alone."""
    terms, first = estimator.terms, estimator.terms[0].statistics
    lacks_cells = cause is not None or str(shortfall).startswith(stopping.FOR_LACK_OF_CELLS)
    if shortfall is not None:
        is_local = len(terms) > 1 and terms[-2].sampler.is_refined_locally_to(terms[-1].sampler)
        is_adaptive = is_local or estimator.levels.is_adaptive
        may_adapt = multilevel and lacks_cells and not (terms[0].sampler.steps or is_adaptive)
        advice = " Hierarchy(…, adaptive=True) puts small cells only where they are needed."
        details = (f" The {cause}" if cause else "") + advice * may_adapt
        yield f"the estimate has not converged: {shortfall}.{details}"
    can_vary = terms[-1].sampler.is_random or (multilevel and len(terms) > 1)
    can_vary &= not all(column in term.exact for term in terms)
    if can_vary and accuracy.value_range(terms)[column] == 0 and first.count > 1:
        yield (
            f"the functional gave {first.mean[CORRECTION, column]:g} for all "
            f"{accuracy.counts(terms).sum()} samples, so its error cannot be judged. If it marks a "
            "rare event, ask for more samples or a smaller rmse, or start from a finer level."
        )


def _shows_a_limit(levels: Sequence[LevelSummary], alpha: float) -> bool:
    """Whether the corrections clearly fall, with no time steps that would smooth white noise."""
    return (
        len(levels) > 2
        and not levels[0].steps
        and alpha > _CONVERGING_ORDER
        and abs(levels[1].mean) > CLEAR_ERRORS * levels[1].standard_error
    )


def _error_from_anchor(terms: list[Term], column: int) -> float:
    """How far a statistic may be off because its anchor is. A quantile shows how far that is."""
    if (statistic := terms[-1].functionals[column]._statistic) is None:
        return 0.0
    anchor = terms[-1].anchors[column][0]
    error = anchor.error
    if statistic._is_step and anchor.exact is None:
        step = abs(accuracy.means(terms)[:, column].sum() - anchor.quantile)
        error = max(error, step - CLEAR_ERRORS * accuracy.standard_error(terms)[column])
    return residual(anchor, error, statistic._is_step)


def _degrees_of_freedom(terms: list[Term], variances: np.ndarray) -> float:
    """The degrees of freedom of a sum of the terms' variances, by Welch and Satterthwaite."""
    each = np.array(
        [max(1, (len(t.statistics.scramblings) or t.statistics.count) - 1) for t in terms]
    )
    shares = variances / variances.sum() if variances.sum() > 0 else np.ones(len(terms))
    return float(1 / (shares**2 / each).sum())


def summarise(
    estimator: Estimator,
    column: int,
    shortfall: str | None,
    multilevel: bool,
    rmse: np.ndarray | None,
    name: str,
) -> Estimate:
    """The estimate of one functional, with its errors, its table of levels and its warnings.

    Args:
        shortfall: Why the run fell short, or None if it did not.
        multilevel: Whether the bias includes that of the discretisation.
        rmse: The goal for each functional, or None if the numbers of samples were given.
        name: The name of the sampler.
    """
    terms, functional = estimator.terms, estimator.functionals[column]
    variances = accuracy.variances_of_means(terms)[:, column]
    levels = tuple(
        _level(terms, term, column, variances[term.index], rmse is not None) for term in terms
    )
    h = accuracy.mesh_sizes(terms)[1:]
    alpha = fitted_rate(h, np.array([level.mean for level in levels[1:]]))
    beta = fitted_rate(h, np.array([level.variance for level in levels[1:]]))
    bias, cause = _discretisation_bias(estimator, column, rmse) if multilevel else (0.0, None)

    # Any of the failures means that the estimate has not converged, and the notes do not.
    failures = list(_failures(estimator, column, shortfall, cause, multilevel))
    if cause and shortfall is None and rmse is None:
        failures.append(f"the {cause}")
    has_no_limit = terms[0].sampler.has_no_limit
    is_infinite = multilevel and has_no_limit and functional._grows_under_white_noise
    if is_infinite and not any("do not converge" in text for text in failures):
        failures.append("the levels do not converge: the expectation is infinite.")
    if multilevel and accuracy.feels_white_flux(terms, column):
        failures.append(
            "the variance of the functional is infinite, since each level adds as much as the "
            "last. That is so on a wall whose flux is white in time. Look further inside, or give "
            "the flux a memory, as in Neumann(Random(0, std, correlation_time))."
        )
    notes = list(_warnings(levels, beta, None if rmse is None else rmse[column]))
    if not functional._is_linear and (
        text := functional._infinite_variance(terms[0].sampler.level)
    ):
        (failures if multilevel else notes).append(text)
    of_anchor = _error_from_anchor(terms, column)
    if rmse is not None and of_anchor > _ANCHOR_SHARE * rmse[column]:
        failures.append(
            f"the quantile is uncertain by a further {of_anchor:.2g}, since the functional has no "
            "smooth density there, as one with only a few values has not. Ask for Exceeds instead."
        )
    elif rmse is not None:
        of_anchor = 0.0  # the pilots have made it harmless
    may_diverge = has_no_limit and (bool(failures) or not _shows_a_limit(levels, alpha))
    if warning := functional._white_noise_warning(may_diverge):
        notes.append(warning)

    weight = 1.0 if rmse is None else accuracy.richardson(terms, rmse).weights[-1, column]
    extrapolation = float((weight - 1) * levels[-1].mean) + 0.0  # which turns −0 into 0
    variances[-1] *= weight**2
    truncation = float(terms[-1].truncation_bias[column])
    return Estimate(
        estimate=math.fsum(level.mean for level in levels) + extrapolation,
        extrapolation=extrapolation,
        standard_error=math.sqrt(variances.sum()),
        bias=truncation + bias + of_anchor,
        truncation_bias=truncation,
        converged=not failures,
        levels=levels,
        alpha=alpha,
        beta=beta,
        gamma=-fitted_rate(h, np.array([level.cost for level in levels[1:]])),
        degrees_of_freedom=_degrees_of_freedom(terms, variances),
        sampler=name,
        seed=estimator.seed,
        seconds=estimator.clock(),
        warnings=(*failures, *notes),
        _distribution=estimator.distribution(column),
    )
