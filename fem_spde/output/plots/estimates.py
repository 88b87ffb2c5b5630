"""Figures of an estimate: its levels, and the distribution that a statistic comes from."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ...estimation.results import Distribution, Estimate
from ...functionals.base import CURVE_SCORES
from .panels import Labels, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _log_curve(panel: "Axes", values: Sequence[float], first: int, label: str) -> None:
    """Draw the sizes of some values on a logarithmic axis, from the level ``first`` on."""
    sizes = np.abs(np.array(values[first:], dtype=float))
    if (sizes > 0).any():
        levels = np.arange(first, len(values))
        panel.semilogy(levels, np.where(sizes > 0, sizes, np.nan), "o-", label=label)


def plot_levels(result: Estimate) -> "Figure":
    """A figure of the usual multilevel panels: mean, variance, samples and cost on each level."""
    # Each panel has a title, the symbol and value of its rate, and curves. A curve has the
    # attribute of a level that it shows, its first level, and its label.
    panels = (
        ("|mean|", "α", result.alpha, [("value_mean", 0, "φ"), ("mean", 1, "correction")]),
        ("variance", "β", result.beta, [("value_variance", 0, "φ"), ("variance", 1, "correction")]),
        ("samples", "", np.nan, [("samples", 0, "samples")]),
        (
            "cost in seconds",
            "γ",
            result.gamma,
            [("seconds", 0, "whole level"), ("cost", 0, "one sample, modelled")],
        ),
    )
    is_sampled = any(level.samples for level in result.levels)
    figure, axes = subplots(rows=1 + is_sampled, columns=2, width=4.2, height=3.0)
    for panel, (title, symbol, rate, curves) in zip(
        axes, panels[:: 1 if is_sampled else 3], strict=True
    ):
        for name, first, label in curves:
            _log_curve(panel, [getattr(level, name) for level in result.levels], first, label)
        fitted = f" ({symbol} = {rate:.2f})" if np.isfinite(rate) else ""
        panel.set(title=title + fitted, xlabel="level", xticks=range(len(result.levels)))
        panel.grid(alpha=0.3)
        if len(panel.lines) > 1:
            panel.legend()
    figure.suptitle(result._headline())
    return figure


def plot_distribution(result: Estimate, law: Distribution, labels: Labels) -> "Figure":
    """A figure of a functional's density and of its tail, on which the statistic is marked."""
    figure, (density, tail) = subplots(rows=1, columns=2, width=4.4, height=3.4)
    values, below = np.array(law.curve), special.ndtr(CURVE_SCORES)
    widths = np.diff(values)
    heights = np.divide(np.diff(below), widths, out=np.zeros(len(widths)), where=widths > 0)
    density.stairs(heights, values, fill=True, alpha=0.5)
    density.set(title="density", yticks=[])
    tail.semilogy(values, below if law.side < 0 else 1 - below)
    tail.set(title=f"probability of {'less' if law.side < 0 else 'more'}")
    tail.grid(alpha=0.3)
    for panel in density, tail:
        if law.probability is None:
            span = law.mean - result.estimate, law.mean + result.estimate
            panel.axvspan(*span, color="C3", alpha=0.15, label="mean ± standard deviation")
        else:
            panel.axvline(result.estimate, color="C3", label=law.name)
        panel.set(xlabel=labels.of_value("φ"))
    if law.probability is not None:
        tail.plot(law.quantile, law.probability, "o", color="C0", label="start of the tail")
    tail.legend(loc="lower left" if law.side > 0 else "lower right", fontsize="small")
    figure.suptitle(f"{law.name}: {result._headline()}")
    return figure
