"""The figure of a fit: readings, their one-step forecasts, and the innovations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .panels import Labels, label_times, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GAP = 10  # times a sensor's usual interval: the band is not drawn across a longer one


class Sensor(NamedTuple):
    """A sensor's ``name``, and for each reading its time, its value and its forecast's law."""

    name: str
    times: np.ndarray
    values: np.ndarray
    means: np.ndarray
    deviations: np.ndarray


def _runs(times: np.ndarray) -> list[np.ndarray]:
    """The indices of some times, split at their long gaps."""
    steps = np.diff(times)
    is_gap = steps > _GAP * np.sort(steps)[len(steps) // 2] if len(steps) else np.zeros(0, bool)
    return np.split(np.arange(len(times)), np.flatnonzero(is_gap) + 1)


def plot_fit(sensors: Sequence[Sensor], axis: str, labels: Labels) -> "Figure":
    """A figure with a row for each sensor. ``axis`` names the times, unless they are dates."""
    figure, panels = subplots(len(sensors), 2, width=5.2, height=max(1.9, 3.2 / len(sensors)))
    for (name, times, values, means, deviations), left, right in zip(
        sensors, panels[::2], panels[1::2], strict=True
    ):
        dots = {"color": "black", "markersize": 4 if len(times) < 100 else 1.5}
        for run in _runs(times):
            low, high = (means[run] + sign * 2 * deviations[run] for sign in (-1, 1))
            band = left.fill_between(times[run], low, high, color="C0", alpha=0.3, linewidth=0)
            (line,) = left.plot(times[run], means[run], color="C0", linewidth=0.8)
        (read,) = left.plot(times, values, ".", **dots)
        left.set(title=f"{name}: readings", ylabel=labels.of_value())
        right.axhspan(-2, 2, color="C0", alpha=0.3, linewidth=0)
        right.plot(times, (values - means) / deviations, ".", **dots)
        right.set(title=f"{name}: innovations", ylabel="standard deviations")
        for panel in left, right:
            label_times(panel, times, axis if name == sensors[-1].name else "")
    names = "readings", "one-step forecasts", "± 2 standard deviations"
    panels[-2].legend(
        (read, line, band), names, loc="upper center", bbox_to_anchor=(0.5, -0.3), ncols=3,
        frameon=False, fontsize="small",
    )  # fmt: skip
    return figure
