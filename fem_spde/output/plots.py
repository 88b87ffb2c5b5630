"""Figures of fields and of estimates. matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..estimation.results import Estimate
from ..geometry.mesh import Mesh
from ..geometry.search.locate import contains, interpolation_matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SLICE_PIXELS = 200  # about the width of a panel


def _subplots(rows: int, columns: int, width: float, height: float) -> tuple["Figure", np.ndarray]:
    """A figure and a flat array of its panels, each with this width and height in inches."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    return figure, axes.ravel()


def plot_curves(
    mesh: Mesh, mean: np.ndarray, deviation: np.ndarray, samples: np.ndarray
) -> "Figure":
    """A figure of a 1D field: its mean within a band, its deviation, and any rows of samples."""
    order = np.argsort(mesh.points[:, 0])
    x, mean, deviation = mesh.points[order, 0], mean[order], deviation[order]
    figure, axes = _subplots(rows=1, columns=3 if len(samples) else 2, width=3.8, height=3.0)
    axes[0].fill_between(x, mean - 2 * deviation, mean + 2 * deviation, alpha=0.2, linewidth=0)
    titles = ("mean ± 2 standard deviations", "standard deviation", "samples")
    for panel, title, values in zip(
        axes, titles, (mean, deviation, samples.T[order]), strict=False
    ):
        panel.plot(x, values)
        panel.set(title=title, xlabel="x")
    return figure


def plot_over_time(
    times: np.ndarray, mean: np.ndarray, deviation: np.ndarray, samples: np.ndarray, name: str
) -> "Figure":
    """A figure of one value over time: its mean within a band, and any rows of samples."""
    figure, (panel,) = _subplots(rows=1, columns=1, width=6.0, height=3.4)
    band = mean - 2 * deviation, mean + 2 * deviation
    panel.fill_between(times, *band, alpha=0.2, linewidth=0, label="± 2 standard deviations")
    panel.plot(times, mean, ".-" if len(times) < 30 else "-", label="mean")
    if len(samples):
        panel.plot(times, samples.T, color="grey", linewidth=0.6)[0].set_label("samples")
    panel.set(title=name, xlabel="t" * (times.dtype != object))
    if times.dtype == object:  # dates
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=(zone := times[0].tzinfo))
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    panel.legend()
    return figure


def _slicer(mesh: Mesh, axis: int, at: float | None) -> tuple[Callable, list[int], str]:
    """A function that draws vertex values on a plane, the plane's two axes, and its name.

    The plane cuts ``axis`` at the coordinate ``at``, or else in the middle of the mesh.
    """
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    at = (low[axis] + high[axis]) / 2 if at is None else at
    plane = [k for k in range(3) if k != axis]
    u, v = np.meshgrid(*(np.linspace(low[k], high[k], _SLICE_PIXELS) for k in plane))
    points = np.insert(np.column_stack([u.ravel(), v.ravel()]), axis, at, axis=1)
    inside = contains(mesh, points)
    if not inside.any():
        raise InputError(
            f"at={at:g} misses the domain, which spans {low[axis]:g} to {high[axis]:g}"
        )
    interpolate = interpolation_matrix(mesh, points[inside])

    def draw(panel: "Axes", values: np.ndarray, **style: object) -> object:
        image = np.full(len(points), np.nan)
        image[inside] = interpolate @ values
        return panel.pcolormesh(u, v, image.reshape(u.shape), shading="nearest", **style)

    return draw, plane, f"slice at {'xyz'[axis]} = {at:.3g}"


def plot_maps(
    mesh: Mesh,
    mean: np.ndarray,
    deviation: np.ndarray,
    samples: np.ndarray,
    axis: int,
    at: float | None,
) -> "Figure":
    """A figure of a field's mean, its deviation, and any rows of samples on one colour scale.

    A 3D field is shown on the plane that cuts ``axis`` at the coordinate ``at``.
    """

    def on_triangles(panel: "Axes", values: np.ndarray, **style: object) -> object:
        return panel.tripcolor(*mesh.points.T, mesh.cells, values, shading="gouraud", **style)

    draw, plane, title = (on_triangles, [0, 1], "") if mesh.dim == 2 else _slicer(mesh, axis, at)
    panels = [
        ("mean", mean, {"cmap": "inferno"}),
        ("standard deviation", deviation, {"cmap": "viridis"}),
    ]
    for number, sample in enumerate(samples, 1):
        style = {"cmap": "inferno", "vmin": samples.min(), "vmax": samples.max()}
        panels.append((f"sample {number}", sample, style))
    columns = min(len(panels), 4)
    # A panel has room for its labels, and then follows the domain's shape within limits.
    extent = np.ptp(mesh.points[:, plane], axis=0)
    height = (1.2 if title else 0.9) + 2.2 * np.clip(extent[1] / extent[0], 0.3, 2.0)
    figure, axes = _subplots(-(-len(panels) // columns), columns, width=3.6, height=height)
    for panel, (name, values, colours) in zip(axes, panels, strict=False):
        figure.colorbar(draw(panel, values, rasterized=True, **colours), ax=panel, shrink=0.8)
        panel.set(title=name, aspect="equal", xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    for unused in axes[len(panels) :]:
        unused.remove()
    if title:
        figure.suptitle(title)
    return figure


def _log_curve(panel: "Axes", values: Sequence[float], first: int, label: str) -> None:
    """Draw the sizes of some values on a logarithmic axis, from the level ``first`` on."""
    sizes = np.abs(np.array(values[first:], dtype=float))
    if (sizes > 0).any():
        levels = np.arange(first, len(values))
        panel.semilogy(levels, np.where(sizes > 0, sizes, np.nan), "o-", label=label)


def plot_levels(result: Estimate) -> "Figure":
    """A figure of the usual multilevel panels: mean, variance, samples and cost on each level."""
    figure, axes = _subplots(rows=2, columns=2, width=4.2, height=3.0)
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
    for panel, (title, symbol, rate, curves) in zip(axes, panels, strict=True):
        for name, first, label in curves:
            _log_curve(panel, [getattr(level, name) for level in result.levels], first, label)
        fitted = f" ({symbol} = {rate:.2f})" if np.isfinite(rate) else ""
        panel.set(title=title + fitted, xlabel="level", xticks=range(len(result.levels)))
        panel.grid(alpha=0.3)
        if len(panel.lines) > 1:
            panel.legend()
    figure.suptitle(result._headline())
    return figure
