"""The figure of a problem on its mesh: the materials, and the condition on each wall."""

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...geometry.groups import among
from ...geometry.mesh import Mesh
from ...geometry.simplices import facets_of
from ...model.boundary import Contact, Dirichlet, Neumann, Periodic, Robin
from ...model.claims import claims, is_no_wall, owners
from ...model.spde import SPDE
from ..materials import cell_arrays
from .panels import FROM_ABOVE, Labels, View, draw_surface, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORGOTTEN = "no condition, so X = 0"
_FORGOTTEN_COLOUR = "red"
_WALL_COLOURS = "C0", "C2", "C4", "C9", "C8", "C5", "navy", "C7"  # none of them is red
_MOST_EDGES = 5000  # cells whose edges are drawn, which more would only blacken


class _Part(NamedTuple):
    """Some cells, facets, lines or points that have one entry in the legend."""

    label: str
    colour: Any
    simplices: np.ndarray


def _datum(value: Any) -> str:
    """A few letters for a condition's value."""
    if isinstance(value, Real):
        return f"{value:.4g}"
    if hasattr(value, "_terms"):
        names = [x.random.name or "Random" for x in value._terms if x.random]
        return " + ".join(dict.fromkeys(names)) or "TimeSeries"
    return "by material" if isinstance(value, dict) else "function"


def _described(condition: Any) -> str:
    """A condition as its user has written it, in short."""
    if isinstance(condition, Periodic):
        return f"Periodic({', '.join(f'{x:g}' for x in np.ravel(condition.shift))})"
    fields = {
        Dirichlet: ["value"],
        Neumann: ["flux"],
        Robin: ["coefficient", "value"],
        Contact: ["conductance"],
    }
    data = ", ".join(_datum(getattr(condition, name)) for name in fields[type(condition)])
    keys = condition._place if isinstance(condition._place, tuple) else ()
    places = ", ".join(str(getattr(key, "name", key)) for key in keys)
    noise = " with noise" * (getattr(condition, "noise", None) is not None)
    return f"{type(condition).__name__}({data}){noise}" + f" on {places}" * bool(places)


def _walls(problem: SPDE, mesh: Mesh) -> Iterator[_Part]:
    """The parts on which the conditions hold, and any that is left without one."""
    ordered, owner = owners(problem.boundary, mesh)
    inner, facets, is_spare = (
        claims(problem.boundary, mesh).inner,
        mesh.boundary_facets,
        is_no_wall(mesh),
    )
    if (owner == 0).any():
        yield _Part(_FORGOTTEN, _FORGOTTEN_COLOUR, facets[owner == 0])
    joints = iter(mesh._joints.sides if mesh._joints else ())
    for number, condition in enumerate(problem.boundary):
        parts = [part for on, part in inner if on is condition]
        if isinstance(condition, Contact):
            parts.append(next(joints)[0])
        else:
            parts.append(
                facets[np.array([each is condition for each in ordered])[owner] & ~is_spare]
            )
        colour = _WALL_COLOURS[number % len(_WALL_COLOURS)]
        yield from (_Part(_described(condition), colour, part) for part in parts if len(part))
    if (on_axis := is_spare & (mesh.points[facets, 0] <= mesh._outline.blur).all(axis=1)).any():
        yield _Part("axis", "black", facets[on_axis])


def _materials(mesh: Mesh) -> Iterator[_Part]:
    """The cells of each material."""
    from matplotlib import colormaps

    numbers = dict(cell_arrays(mesh)).get("material", np.full(len(mesh.cells), -1))
    names = {group.number: group.name for group in mesh.groups if group.dim == mesh.dim}
    colours = colormaps["Set3" if len(np.unique(numbers)) <= 12 else "tab20"].colors
    for k, number in enumerate(np.unique(numbers).tolist()):
        label = names.get(number) or (
            str(number) if number in names else "no material" * bool(names)
        )
        yield _Part(label, colours[k % len(colours)], mesh.cells[numbers == number])


def _draw_flat(
    panel: "Axes", mesh: Mesh, materials: list[_Part], walls: list[_Part], labels: Labels
) -> None:
    """Draw a problem in 1D or 2D. An interval is shown as a strip."""
    from matplotlib.collections import LineCollection, PolyCollection

    def outlines(simplices: np.ndarray) -> np.ndarray:
        x = mesh.points[simplices]
        if mesh.dim == 2:
            return x
        ends = [np.dstack([x[:, ::step], np.full(x.shape, y)]) for step, y in ((1, 0.0), (-1, 1.0))]
        return np.concatenate(ends, axis=1)

    edges = {"edgecolors": "0.6" if len(mesh.cells) < _MOST_EDGES else "face", "linewidths": 0.3}
    for _, colour, cells in materials:
        panel.add_collection(PolyCollection(outlines(cells), facecolors=[colour], **edges))
    for _, colour, simplices in walls:
        if (lines := outlines(simplices)).shape[1] == 1:
            panel.plot(*lines[:, 0].T, "o", color=colour)
        else:
            panel.add_collection(LineCollection(lines, colors=colour, linewidths=3))
    panel.autoscale()
    panel.set(xlabel=labels.of_axis("x"))
    if mesh.dim == 1:
        panel.set(yticks=[])
    else:
        panel.set(aspect="equal", ylabel=labels.of_axis("y"))


def _draw_solid(panel: "Axes", mesh: Mesh, parts: list[_Part], view: View, labels: Labels) -> None:
    """Draw a solid's surface in the colours of some cells or facets. Other parts are dots."""
    from matplotlib.colors import to_rgba

    outline = mesh._outline
    colours = np.tile(to_rgba("0.8"), (len(outline.facets), 1))
    for _, colour, simplices in parts:
        facets = facets_of(simplices) if simplices.shape[1] == 4 else simplices
        if facets.shape[1] == 3 and (is_on := among(outline.facets, facets)).any():
            colours[is_on] = to_rgba(colour)
        elif simplices.shape[1] < 4:
            panel.plot(*mesh.points[np.unique(simplices)].T, ".", color=colour, zorder=9)
    draw_surface(panel, outline.corners, outline.normals, colours, view, labels)


def _legend(panel: "Axes", parts: list[_Part], **place: Any) -> None:
    from matplotlib.patches import Rectangle

    entries = {(label, colour): None for label, colour, _ in parts if label}
    if patches := [Rectangle((0, 0), 1, 1, color=colour, label=label) for label, colour in entries]:
        panel.legend(handles=patches, frameon=False, fontsize="small", **place)


def plot_problem(problem: SPDE, mesh: Mesh, labels: Labels) -> "Figure":
    """A figure of the materials and the walls. A solid is shown from two opposite sides."""
    materials, walls = list(_materials(mesh)), list(_walls(problem, mesh))
    beside = {"loc": "center left", "bbox_to_anchor": (1.2 if mesh.dim == 3 else 1.02, 0.5)}
    if mesh.dim < 3:
        extent = np.ptp(mesh.points, axis=0)
        height = 0.8 + 4.2 * (np.clip(extent[1] / extent[0], 0.35, 1.5) if mesh.dim == 2 else 0.3)
        figure, (panel,) = subplots(rows=1, columns=1, width=8.0, height=height)
        _draw_flat(panel, mesh, materials, walls, labels)
        _legend(panel, materials + walls, **beside)
        return figure
    figure, axes = subplots(rows=2, columns=2, width=5.2, height=3.3, is_solid=True)
    views = FROM_ABOVE, (-FROM_ABOVE[0], FROM_ABOVE[1] + 180)
    for row, parts, title in (axes[:2], materials, "materials"), (axes[2:], walls, "walls"):
        for panel, view, side in zip(row, views, ("above", "below"), strict=True):
            _draw_solid(panel, mesh, parts, view, labels)
            panel.set(title=f"{title}, from {side}")
        _legend(row[1], parts, **beside)
    return figure
