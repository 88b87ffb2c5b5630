"""Figures of a field in space, and of one value over time.

A deviation of None stands for a solution that is not random, which is shown alone.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...assembly.pieces import Pieces
from ...errors import InputError
from ...geometry.mesh import Mesh
from ...geometry.search.locate import contains, interpolation_matrix
from .panels import Labels, View, draw_surface, label_times, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SLICE_PIXELS = 200  # about the width of a panel
_SURFACE_FACETS = 5000  # a surface's facets are cut until there are so many, for smooth colours


class Readings(NamedTuple):
    """What a sensor has read, when, and with which standard deviation."""

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def plot_curves(
    mesh: Mesh, mean: np.ndarray, deviation: np.ndarray | None, samples: np.ndarray, labels: Labels
) -> "Figure":
    """A figure of a 1D field: its mean within a band, its deviation, and any rows of samples."""
    order = np.argsort(mesh._inner_points[:, 0])
    x, panels = mesh.points[order, 0], {"solution": mean}
    if deviation is not None:
        panels = {"mean ± 2 standard deviations": mean, "standard deviation": deviation}
        panels |= {"samples": samples.T} if len(samples) else {}
    figure, axes = subplots(rows=1, columns=len(panels), width=3.8, height=3.0)
    if deviation is not None:
        band = (mean - 2 * deviation)[order], (mean + 2 * deviation)[order]
        axes[0].fill_between(x, *band, alpha=0.2, linewidth=0)
    for panel, (title, values) in zip(axes, panels.items(), strict=True):
        panel.plot(x, values[order])
        panel.set(title=title, xlabel=labels.of_axis("x"), ylabel=labels.of_value())
    return figure


def plot_over_time(
    times: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray | None,
    samples: np.ndarray,
    readings: Readings | None,
    title: str,
    labels: Labels,
) -> "Figure":
    """A figure of one value over time: its mean within a band, samples, and any readings."""
    figure, (panel,) = subplots(rows=1, columns=1, width=6.0, height=3.4)
    if deviation is not None:
        band = mean - 2 * deviation, mean + 2 * deviation
        panel.fill_between(times, *band, alpha=0.2, linewidth=0, label="± 2 standard deviations")
    name = "solution" if deviation is None else "mean"
    panel.plot(times, mean, ".-" if len(times) < 30 else "-", label=name)
    if len(samples) and deviation is not None:
        panel.plot(times, samples.T, color="grey", linewidth=0.6)[0].set_label("samples")
    if readings is not None:
        bars = 2 * readings.errors if len(readings.times) < 100 else None
        style = {"color": "black", "markersize": 3, "elinewidth": 0.7, "label": "readings"}
        panel.errorbar(readings.times, readings.values, bars, fmt="o", **style)
    panel.set(title=title, ylabel=labels.of_value())
    label_times(panel, times)
    panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, frameon=False)
    return figure


def _scale(values: np.ndarray) -> dict[str, float]:
    return {"vmin": values.min(), "vmax": values.max()}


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

    def draw(panel: "Axes", values: np.ndarray, among: np.ndarray, **style: Any) -> object:
        image = np.full(len(points), np.nan)
        image[inside] = interpolate @ values
        style |= _scale(interpolate @ among.T)
        return panel.pcolormesh(u, v, image.reshape(u.shape), shading="nearest", **style)

    return draw, plane, f"slice at {'xyz'[axis]} = {at:.3g}"


def _on_surface(mesh: Mesh, view: View, labels: Labels) -> Callable:
    """A function that draws vertex values on a solid's boundary."""
    from matplotlib import cm, colors

    outline = mesh._outline
    pieces = Pieces.whole(mesh._element, outline.facets)
    while len(pieces) < _SURFACE_FACETS:
        pieces = pieces.split()
    weights, vertices = pieces.corners.mean(axis=1), outline.facets[pieces.owner]

    def draw(panel: "Axes", values: np.ndarray, among: np.ndarray, **style: Any) -> object:
        scale = cm.ScalarMappable(
            colors.Normalize(**_scale(among[..., outline.facets])), style["cmap"]
        )
        colours = scale.to_rgba((weights * values[vertices]).sum(axis=1))
        draw_surface(panel, pieces.vertices(), outline.normals[pieces.owner], colours, view, labels)
        return scale

    return draw


def plot_maps(
    mesh: Mesh,
    mean: np.ndarray,
    deviation: np.ndarray | None,
    samples: np.ndarray,
    labels: Labels,
    cut: tuple[int, float | None],
    view: View | None,
) -> "Figure":
    """A figure of a field's mean, its deviation, and any rows of samples on one colour scale.

    A 3D field is shown on its surface if there is a ``view``. Otherwise it is shown on the plane of
    ``cut``, which has an axis and the coordinate along it.
    """

    def on_triangles(panel: "Axes", values: np.ndarray, among: np.ndarray, **style: Any) -> object:
        style |= _scale(among)
        return panel.tripcolor(*mesh.points.T, mesh.cells, values, shading="gouraud", **style)

    draw: Callable = on_triangles
    plane, title, is_solid = [0, 1], "", mesh.dim == 3 and view is not None
    if mesh.dim == 3 and view is not None:
        draw = _on_surface(mesh, view, labels)
    elif mesh.dim == 3:
        draw, plane, title = _slicer(mesh, *cut)
    # A panel has a title, its values, all the values that its colours span, and those colours.
    panels = [("solution" if deviation is None else "mean", mean, mean, "inferno")]
    if deviation is not None:
        panels.append(("standard deviation", deviation, deviation, "viridis"))
        panels += [(f"sample {k}", x, samples, "inferno") for k, x in enumerate(samples, 1)]
    # A panel has room for its labels, and then follows the domain's shape within limits.
    extent = np.ptp(mesh.points[:, plane], axis=0)
    is_long = extent[0] > 2 * extent[1] and not is_solid
    columns = min(len(panels), 2 if is_long else 4)
    width = 6.0 if is_long else 4.8 if is_solid else 3.6
    height = (1.2 if title else 0.9) + (width - 1.4) * np.clip(extent[1] / extent[0], 0.2, 2.0)
    rows = -(-len(panels) // columns)
    figure, axes = subplots(rows, columns, width, 3.6 if is_solid else height, is_solid)
    for panel, (name, values, among, colours) in zip(axes, panels, strict=False):
        image = draw(panel, values, among, cmap=colours, rasterized=True)
        figure.colorbar(
            image, ax=panel, shrink=0.8, pad=0.2 if is_solid else 0.05, label=labels.of_value()
        )
        panel.set(title=name)
        if not is_solid:
            x, y = (labels.of_axis("xyz"[k]) for k in plane)
            panel.set(aspect="equal", xlabel=x, ylabel=y)
    for unused in axes[len(panels) :]:
        unused.remove()
    if title:
        figure.suptitle(title)
    return figure
