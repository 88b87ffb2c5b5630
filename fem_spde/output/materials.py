"""A mesh's groups of cells as arrays on the cells, by which a viewer can select each part."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..geometry.groups import Group
from ..geometry.mesh import Mesh
from ..geometry.simplices import positions_among

_NO_GROUP = -1


def cell_arrays(mesh: Mesh) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each array, and its value on each cell.

    "material" has the numbers of groups that divide the mesh among them. Groups that share a name
    came from one array of a file, and get that array back. Any other group has an array of its
    own, with 1 inside and 0 outside.
    """
    groups = [group for group in mesh.groups if group.dim == mesh.dim and len(group.simplices)]
    if not groups:
        return
    found = positions_among(np.vstack([group.simplices for group in groups]), mesh.cells)
    parts = np.split(found, np.cumsum([len(group.simplices) for group in groups])[:-1])
    cells = {group: np.unique(part[part >= 0]) for group, part in zip(groups, parts, strict=True)}

    def divided(candidates: Sequence[Group]) -> tuple[np.ndarray, list[Group]]:
        """Divide the mesh by each of the candidates that overlaps none taken before it.

        Returns the number of each cell's group, and the groups that were taken.
        """
        numbers, taken = np.full(len(mesh.cells), _NO_GROUP, np.int64), dict[int, Group]()
        for group in candidates:
            if group.number not in taken and (numbers[cells[group]] == _NO_GROUP).all():
                numbers[cells[group]], taken[group.number] = group.number, group
        return numbers, list(taken.values())

    by_name = defaultdict(list)
    for group in groups:
        by_name[group.name].append(group)
    families = {name: divided(family) for name, family in by_name.items() if len(family) > 1}

    # An array with a name like "material" comes first. Among the candidates, the division wins
    # that leaves the fewest cells out, and then the one with the fewest groups.
    partial = [group for group in groups if len(cells[group]) < len(mesh.cells)]
    divisions = [each for name, each in families.items() if "mat" in name.lower()] or [
        *families.values(),
        divided(partial[::-1]),  # the materials of an Abaqus deck come after its sets
        divided(sorted(partial, key=lambda group: -len(cells[group]))),
    ]
    material, taken = min(divisions, key=lambda d: (np.sum(d[0] == _NO_GROUP), len(d[1])))
    # A group that covers the whole mesh takes the cells that are left.
    everywhere = [group for group in groups if len(cells[group]) == len(mesh.cells)]
    if everywhere and everywhere[-1].number not in material:
        material = np.where(material == _NO_GROUP, everywhere[-1].number, material)
        taken = taken or everywhere[-1:]
    yield "material", material

    shown = set(taken)
    for name, (numbers, members) in families.items():
        if not shown.issuperset(members):
            shown.update(members)
            yield f"{name or 'group'} number", numbers
    for group in groups:
        if group not in shown:
            is_in = np.isin(np.arange(len(mesh.cells)), cells[group]).astype(np.float32)
            yield f"in {group.name or 'group'} ({group.number})", is_in
