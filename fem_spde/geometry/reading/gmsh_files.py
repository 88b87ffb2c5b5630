"""Reading gmsh's files: meshes (.msh) and scripts (.geo).

gmsh runs any file that it does not recognise as a script, and also a ``.opt`` file next to the one
it opens. So it is never given the user's path to open, only a file of ours in an empty folder.
"""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError, LimitError, StorageError
from ..frame import widest_axes
from ..simplices import diameters, signed_volumes
from ..size_limit import require_mesh_fits, unstructured_cells
from .elements import Block, Elements, without_repeats
from .gmsh_process import call_gmsh
from .splitting import split

_HEADER = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s")
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAMES = re.compile(rb"\$PhysicalNames\s.*?\$EndPhysicalNames\s*", re.DOTALL)
_NAME = re.compile(rb'^[ \t]*(?:(-?\d+)[ \t]+)?(-?\d+)[ \t]*"(.*)"', re.MULTILINE)
_NOTHING = re.compile(rb"[0\s]*")
# Signs that a script's cells do not follow h, as sizes in units of h.
_LONGEST_EDGE = 5  # a longer one is an error
_MEAN_SEGMENT = 0.4, 1.5  # a curve whose segments have a mean outside this range causes a warning
_FEW_SEGMENTS = 16  # gmsh gives even the shortest curve a few segments, which may be too small


@contextmanager
def _scratch_folder() -> Iterator[str]:
    """An empty temporary folder for the files that gmsh is given."""
    try:
        with TemporaryDirectory() as folder:
            yield folder
    except OSError as error:
        raise StorageError(
            f"gmsh reads from a temporary copy, which cannot be written ({error}). Make room on "
            "that disk, or set TMPDIR to a folder on another."
        ) from error


def read_msh(path: Path) -> Elements:
    """The elements of a file in the MSH format 2.2, 4.0 or 4.1, text or binary."""
    data = _without_byte_order_mark(path.read_bytes()).lstrip()
    if data.startswith(b"$Comments"):
        data = data.partition(b"$EndComments")[2].lstrip()
    if not (header := _HEADER.match(data)):
        raise InputError(
            "unknown format, or a truncated file: a .msh file of gmsh starts with $MeshFormat "
            "and a version"
        )
    if header[2] == b"0":
        data = _tidy_lines(data)
    _require_whole_sections(data)
    data, names = _without_odd_names(data, always=header[1] in (b"2", b"2.0"))
    version_2 = header[1].startswith(b"2")
    if version_2 and header[2] == b"0":
        _require_counted_elements(data)
    with _scratch_folder() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            elements = _elements(call_gmsh("read_msh", str(copy), version_2))
        except InputError as error:
            cause = str(error).replace(str(copy), path.name)
            raise InputError(f"the file is damaged or of an unknown kind ({cause})") from None
    elements.is_periodic |= b"$EndPeriodic" in data
    if version_2:  # which lists an element once for each of its groups
        elements.blocks = without_repeats(elements.blocks)
    elements.groups = {
        (dim, number, name or names.get((dim, number)) or names.get((None, number), "")): blocks
        for (dim, number, name), blocks in elements.groups.items()
    }
    return elements


def _without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _tidy_lines(text: bytes) -> bytes:
    """The text with Unix line ends, and no blank lines or blanks around a line."""
    return b"\n".join(filter(None, map(bytes.strip, text.splitlines()))) + b"\n"


def _without_odd_names(
    data: bytes, always: bool
) -> tuple[bytes, dict[tuple[int | None, int], str]]:
    """Remove the physical names from a file if gmsh would misread them, or if ``always`` is set.

    Returns the remaining data, and the removed names by their dimension, or None, and number. Early
    writers gave a name no dimension or an arbitrary one, and in MSH 2.0 gmsh expects none.
    """
    section = _NAMES.search(data)
    entries = _NAME.findall(section[0]) if section else []
    if not section or not (always or any(dim not in (b"1", b"2", b"3") for dim, _, _ in entries)):
        return data, {}
    names: dict[tuple[int | None, int], str] = {}
    for dim, number, name in entries:
        key = int(dim) if dim in (b"0", b"1", b"2", b"3") else None
        names[key, abs(int(number))] = name.decode(errors="backslashreplace")
    if all(dim == 0 for dim, _ in names):  # a writer's zero for "unknown", unless they are points
        names |= {(None, number): name for (_, number), name in names.items()}
    return data[: section.start()] + data[section.end() :], names


def _require_whole_sections(data: bytes) -> None:
    """Refuse a file that ends early, which gmsh may take for a complete one."""
    position, filled = 0, set()
    while section := _SECTION.match(data, position):
        name = section[1].decode()
        closing = b"$End" + section[1]
        if (end := data.find(closing, section.end())) < 0:
            raise InputError(f"the file is truncated: its section ${name} has no end")
        position = end + len(closing)
        if not _NOTHING.fullmatch(data, section.end(), end):
            filled.add(name.removeprefix("Parametric"))
    for name in "Nodes", "Elements":
        if name not in filled:
            raise InputError(f"the file has no {name.lower()}: it is truncated or holds no mesh")


def _require_counted_elements(text: bytes) -> None:
    """In MSH 2, gmsh silently ignores the elements beyond the number that the file announces."""
    count, _, rows = text.partition(b"$Elements\n")[2].partition(b"$End")[0].partition(b"\n")
    if count.isdigit() and int(count) != (listed := rows.count(b"\n")):
        raise InputError(f"the file announces {int(count)} elements, but lists {listed}")


def _elements(contents: tuple) -> Elements:
    """The elements in the ``Contents`` that ``gmsh_child`` has sent."""
    points, blocks, is_periodic = contents
    elements = Elements(points, blocks=[], is_periodic=is_periodic, has_construction_lines=True)
    for dim, corners, others, groups in blocks:
        elements.blocks.append(block := Block(dim, corners))
        for number, name in groups:
            elements.groups.setdefault((dim, number, name), []).append(block)
        if others.shape[1]:  # gmsh has the last two edges of a tetrahedron the other way round
            is_tetrahedron = (dim, corners.shape[1], others.shape[1]) == (3, 4, 6)
            elements.add_middles(block, others[:, [0, 1, 2, 3, 5, 4]] if is_tetrahedron else others)
    return elements


def _add_curved_edges(elements: Elements, edges: np.ndarray) -> None:
    """Add the middles of some edges, which are given by the places of their ends and middles."""
    elements.is_from_geometry = True
    # A solid that is split adds diagonals to its faces, which would stay straight.
    if len(edges) and all(b.dim < 3 or b.corners.shape[1] == 4 for b in elements.blocks):
        ends = KDTree(elements.points, balanced_tree=False).query(edges[:, :2])[1]
        middles = len(elements.points) + np.arange(len(edges))
        elements.middles.append(np.column_stack([ends, middles]))
        elements.points = np.vstack([elements.points, edges[:, 2]])


def mesh_geo(path: Path, h: float | None, factor: float | None = None) -> Elements:
    """Run a script and mesh its geometry, at size ``h`` or else at its own sizes times a factor."""
    with _scratch_folder() as folder:
        script = Path(folder, "script.geo")
        script.write_bytes(b'Include "%s";\n' % bytes(_parsable(path.absolute(), Path(folder))))
        _require_mesh_fits_for_script(str(script), h)
        contents, curved, all_in_groups, scale = call_gmsh("mesh_geo", str(script), h, factor)
    elements = _elements(contents)
    _add_curved_edges(elements, curved)
    if not all_in_groups:
        elements.warn(
            "the physical groups leave out some parts of the geometry. gmsh would not save those, "
            "but here they belong to the domain: delete them in the script if they should not"
        )
    if h is not None:
        _check_size(elements, h)
        if scale != 1 and h > np.ptp(elements.points, axis=0).max():
            elements.warn(
                f"h = {h:g} exceeds the whole domain. It is in the units after "
                f"Mesh.ScalingFactor = {scale:g}, so {h * scale:g} may be meant"
            )
    return elements


def _parsable(script: Path, scratch: Path) -> Path:
    """The script, or a copy without what gmsh cannot parse: a byte-order mark, or CR line ends."""
    data = script.read_bytes()
    plain = re.sub(rb"\r(?!\n)", b"\n", _without_byte_order_mark(data))
    if plain == data:
        return script
    copy = scratch / "copy" / script.name
    copy.parent.mkdir()
    copy.write_bytes(plain)
    for sibling in set(script.parent.iterdir()) - {script}:  # the script may include them
        copy.with_name(sibling.name).symlink_to(sibling)
    return copy


def _check_size(elements: Elements, h: float) -> None:
    """Refuse, or warn of, a mesh that does not follow h, whose levels would not get finer."""
    cause = "the script fixes the number of cells (by Transfinite, Layers or Merge)"
    if (longest := diameters(_corners(elements)).max()) > _LONGEST_EDGE * h:
        raise InputError(
            f"gmsh made cells of size {longest:.3g}, far above h = {h:g}. Either {cause}, "
            "or the geometry is too far from the origin for its size"
        )
    curves = [diameters(elements.points[rows]) / h for dim, rows in elements.blocks if dim == 1]
    low, high = _MEAN_SEGMENT
    if any(s.mean() > high or (s.mean() < low and len(s) > _FEW_SEGMENTS) for s in curves):
        elements.warn(f"{cause}, so their size does not follow h")


def _require_mesh_fits_for_script(script: str, h: float | None) -> None:
    """Raise ``LimitError`` if the script's mesh would not fit in memory."""
    dim, extents, largest_size = call_gmsh("survey_geo", script)
    h = h or largest_size
    box = math.prod(sorted(extents)[3 - dim :])
    with suppress(LimitError):
        return require_mesh_fits(h, unstructured_cells(h, dim, box))
    # The geometry may fill little of its bounding box. A mesh of some 1000 cells tells how much.
    coarse = _elements(call_gmsh("mesh_geo", script, (box / 1000) ** (1 / dim))[0])
    corners = _corners(coarse)[..., widest_axes(coarse.points, dim)]
    measure = np.abs(signed_volumes(corners)).sum()
    require_mesh_fits(h, unstructured_cells(h, dim, measure or box))


def _corners(elements: Elements) -> np.ndarray:
    points, cells, _ = split(elements)
    return points[cells]
