"""From the terms to an estimate, with Giles' diagnostics and warnings in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from . import accuracy
from .estimator import Estimator
from .extrapolation import fitted_rate
from .results import Estimate, LevelSummary
from .statistics import CORRECTION, FINE
from .term import Term

_HIGH_KURTOSIS, _ENOUGH_EVENTS = 100, 50  # Giles' bound, and a count that is good to a seventh
_GROSS = 6.0  # half of this is three stated errors


def _consistency(coarse: Term, fine: Term, column: int) -> float:
    """The gap between a correction and the difference of the levels' means, in 3 errors."""
    above, below = fine.statistics, coarse.statistics
    gap = above.mean[CORRECTION] - above.mean[FINE] + below.mean[FINE]
    # A small sample of a skewed φ can have both a low mean and a low variance, so take the larger.
    deviation = np.sqrt(np.maximum(above.variance[FINE], below.variance[FINE]))
    noise = (np.sqrt(above.variance[CORRECTION]) + deviation) / math.sqrt(above.count)
    noise += deviation / math.sqrt(below.count)
    noise += accuracy.rounding([fine])
    return abs(gap[column]) / (3 * noise[column]) if noise[column] > 0 else 0.0


def _level(terms: Sequence[Term], term: Term, column: int, variance_of_mean: float) -> LevelSummary:
    statistics, sampler = term.statistics, term.sampler
    return LevelSummary(
        unknowns=sampler.unknowns,
        steps=sampler.steps,
        samples=statistics.count,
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
        cost=float(term.sampler.seconds),
    )


def _rests_on_few_samples(levels: Sequence[LevelSummary], rmse: float | None) -> bool:
    """Whether the finest level's variance is uncertain enough to add a half to the whole error."""
    finest, total = levels[-1], sum(level.standard_error**2 for level in levels)
    if not finest.kurtosis > max(_HIGH_KURTOSIS, finest.samples / _ENOUGH_EVENTS):
        return False
    events = finest.samples / finest.kurtosis  # about as many rare ones were seen
    most = (math.sqrt(events + 2.25) + 1.5) ** 2  # a mean that is three deviations above them
    extra = finest.standard_error**2 * (most / events - 1)
    return total + extra > 1.5**2 * max(total, (rmse or 0.0) ** 2)


def _saves_little(levels: Sequence[LevelSummary]) -> bool:
    """Whether the sampling costs over half of what it would on the finest level alone."""
    work = sum(math.sqrt(level.variance * level.cost) for level in levels) ** 2
    return work > levels[-1].value_variance * levels[-1].cost / 2 > 0


def _warnings(levels: Sequence[LevelSummary], beta: float, rmse: float | None) -> Iterator[str]:
    if _rests_on_few_samples(levels, rmse):
        yield (
            f"the finest level has the kurtosis {levels[-1].kurtosis:.0f}: a few rare samples make "
            "up its variance, so its error is itself uncertain. More samples make it surer."
        )
    for index, level in enumerate(levels):
        # A few samples give too poor a standard error for the check.
        if level.consistency > 1 and min(level.samples, levels[index - 1].samples) >= 30:
            yield (
                f"the telescoping check fails on level {index}: level {index - 1} has different "
                "means in its two pairs. Check that the functional depends only on its arguments."
            )
    if len(levels) > 3 and beta < 0.25 and _saves_little(levels):
        yield (
            f"the variance of the corrections hardly falls from level to level (β = {beta:.2f}), "
            "so the levels save little over mc. A finer first level may help."
        )


def _discretisation_bias(
    estimator: Estimator, column: int, rmse: np.ndarray | None
) -> tuple[float, str | None]:
    """The larger of what the corrections show and what they cannot, and a warning of the latter."""
    terms = estimator.terms
    errors = np.nan_to_num(np.sqrt(accuracy.variances_of_means(terms).sum(axis=0)))
    seen = (
        accuracy.extrapolated_bias(terms, errors)
        if rmse is None
        else accuracy.richardson(terms, rmse)[1]
    )
    if rmse is None:  # no error was asked for, so biases are held against the one that is stated
        rmse = _GROSS * np.fmax(np.hypot(errors, seen), accuracy.rounding(terms))
    if np.isinf(rmse).all() or (
        estimator.seconds_left() <= 0 and not estimator.knows_hidden_biases
    ):
        return float(seen[column]), None
    biases = sorted(estimator.hidden_biases(rmse), key=lambda each: -each.sizes[column])
    hidden = math.fsum(each.sizes[column] for each in biases)
    causes = [each.cause for each in biases if each.sizes[column] >= hidden / len(biases) / 2]
    text = (
        f"finest level does not resolve the problem: {', and '.join(dict.fromkeys(causes))}. "
        f"That may move the estimate by {hidden:.2g}."
    )
    return float(np.fmax(seen[column], hidden)), text if hidden > rmse[column] / 2 else None


def _degrees_of_freedom(terms: Sequence[Term], variances: np.ndarray) -> float:
    """By Welch and Satterthwaite."""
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
    """The estimate for one functional by the sampler ``name``. A ``shortfall`` has stopped it."""
    terms, functional = estimator.terms, estimator.functionals[column]
    variances = accuracy.variances_of_means(terms)[:, column]
    levels = tuple(_level(terms, term, column, variances[term.index]) for term in terms)
    alpha, beta, cost_rate = (
        fitted_rate(accuracy.mesh_sizes(terms)[1:], np.array(values[1:]))
        for values in zip(
            *((level.mean, level.variance, level.cost) for level in levels), strict=True
        )
    )
    failures = [] if shortfall is None else [f"the estimate has not converged: {shortfall}."]
    can_vary = terms[-1].sampler.is_random or (multilevel and len(terms) > 1)
    if can_vary and accuracy.value_range(terms)[column] == 0 and terms[0].statistics.count > 1:
        failures.append(
            f"the functional gave {levels[0].mean:g} for all {sum(v.samples for v in levels)} "
            "samples, so its error cannot be judged. If it marks a rare event, ask for more "
            "samples or a smaller rmse, or start from a finer level."
        )
    bias, cause = _discretisation_bias(estimator, column, rmse) if multilevel else (0.0, None)
    if cause and shortfall is not None:
        failures[0] += f" The {cause}"
    elif cause and rmse is None:
        failures.append(f"the {cause}")
    notes = list(_warnings(levels, beta, None if rmse is None else rmse[column]))
    if multilevel and terms[0].sampler.has_no_limit and functional._grows_under_white_noise:
        said = any("do not converge" in text for text in failures)
        failures += [] if said else ["the levels do not converge: the expectation is infinite."]
    converged = not failures
    # Without steps to smooth the noise, corrections that clearly fall show that φ has a limit.
    is_seen = converged and len(levels) > 2 and not levels[0].steps and alpha > 1
    is_seen = is_seen and abs(levels[1].mean) > 4 * levels[1].standard_error
    if rough := functional._white_noise_warning(terms[0].sampler.has_no_limit and not is_seen):
        notes.append(rough)
    truncation = float(terms[-1].truncation_bias[column])
    weight = 1.0 if rmse is None else accuracy.richardson(terms, rmse)[0][-1, column]
    beyond = float((weight - 1) * levels[-1].mean) + 0.0
    variances[-1] *= weight**2
    return Estimate(
        estimate=math.fsum(level.mean for level in levels) + beyond,
        extrapolation=beyond,
        standard_error=math.sqrt(variances.sum()),
        bias=truncation + bias,
        truncation_bias=truncation,
        converged=converged,
        levels=levels,
        alpha=alpha,
        beta=beta,
        gamma=-cost_rate,
        degrees_of_freedom=_degrees_of_freedom(terms, variances),
        sampler=name,
        seed=estimator.seed,
        seconds=estimator.clock(),
        warnings=(*failures, *notes),
    )
