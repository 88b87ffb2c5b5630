"""What all figures share: their panels, their labels, and the view of a solid's surface."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import InputError, finite_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The elevation and the azimuth, in degrees, from which a solid is seen.
View = tuple[float, float]
FROM_ABOVE: View = 25.0, -60.0


class Labels(NamedTuple):
    """The name of what is shown, its unit, and the unit of lengths. Any may be empty."""

    label: str = ""
    unit: str = ""
    length_unit: str = ""

    def of_value(self, default: str = "") -> str:
        """The text for an axis or a colour bar that shows the values."""
        name = self.label or default
        return f"{name} in {self.unit}" if name and self.unit else name or self.unit

    def of_axis(self, name: str) -> str:
        """The text for a coordinate's axis."""
        return f"{name} in {self.length_unit}" if self.length_unit else name


def subplots(
    rows: int, columns: int, width: float, height: float, is_solid: bool = False
) -> tuple["Figure", np.ndarray]:
    """A figure and a flat array of its panels, each with this width and height in inches."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        layout="constrained",
        squeeze=False,
        subplot_kw={"projection": "3d"} if is_solid else {},
    )
    return figure, axes.ravel()


def label_times(panel: "Axes", times: np.ndarray, name: str = "t") -> None:
    """Give a panel's horizontal axis a ``name``, or if the times are dates, ticks for those."""
    if times.dtype != object:
        panel.set(xlabel=name)
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator(tz=(zone := times[0].tzinfo))
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def checked_view(view: Any) -> View:
    """A user's elevation and azimuth."""
    if np.shape(view) != (2,):
        raise InputError(f"view must be (elevation, azimuth) in degrees, not {view!r}")
    return finite_number("the elevation", view[0]), finite_number("the azimuth", view[1])


def draw_surface(
    panel: "Axes",
    corners: np.ndarray,
    normals: np.ndarray,
    colours: np.ndarray,
    view: View,
    labels: Labels,
) -> None:
    """Draw a solid's boundary facets, with a row of RGBA ``colours`` each and a little shade."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    up, around = np.radians(view)
    towards = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    is_seen = normals @ towards > 0
    shaded = colours[is_seen].copy()
    light = (
        towards + np.array([0.0, 0.0, np.sign(up)]) + np.array([towards[1], -towards[0], 0.0]) / 2
    )
    shaded[:, :3] *= 0.75 + 0.25 * (normals[is_seen] @ light / np.linalg.norm(light))[:, None]
    facets = Poly3DCollection(
        corners[is_seen], facecolors=shaded, edgecolors=shaded, antialiased=False, linewidths=0.2
    )
    panel.add_collection3d(facets)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    for k, name in enumerate("xyz"):
        panel.set(**{f"{name}lim": (low[k], high[k]), f"{name}label": labels.of_axis(name)})
    panel.set_box_aspect(high - low, zoom=0.85)
    panel.set_proj_type("ortho")
    panel.view_init(*view)
    panel.locator_params(nbins=3, prune="upper")
    panel.tick_params(labelsize=8, pad=0)
    panel.grid(False)
