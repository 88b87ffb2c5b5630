"""The program in which gmsh runs. ``gmsh_process`` starts it, and nothing imports it.

It answers requests as ``child_process`` describes. On the request "fork" it forks, and answers with
("forked", process id) and then with a socket to the copy.
"""

import itertools
import os
import pickle
import queue
import socket
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import BinaryIO

import numpy as np

try:
    import gmsh
except (ImportError, OSError) as error:
    Connection(1).send(("unavailable", str(error)))
    sys.exit(1)

#: The points, the blocks, and whether some entity is a periodic copy of another. A block has its
#: dimension, its elements' corners and other nodes, and the number and name of each of its groups.
Contents = tuple[np.ndarray, list[tuple[int, np.ndarray, np.ndarray, list[tuple[int, str]]]], bool]
_FLAT = "Line", "Plane", "Discrete"  # the types of entities that have no shape beyond their mesh
_SAME_CORNER = 1e-6  # the distance within which corners match, in a polytope of size one
_ROUNDING = 1e-13  # relative: some hundred roundings of a coordinate


def mesh_polytope(
    vertices: np.ndarray, faces: list[list[int]], h: float, shifts: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The points and simplices of a polyhedron, or of a polygon whose further faces are holes.

    Faces are vertex loops. Walls that are one of the ``shifts`` apart are meshed alike.
    """
    geo, dim = gmsh.model.geo, vertices.shape[1]
    points = [geo.addPoint(*vertex) for vertex in np.pad(vertices, ((0, 0), (0, 3 - dim)))]
    lines: dict[tuple[int, int], int] = {}
    loops, walls = [], {}
    for face in faces:
        edges = list(zip(face, face[1:] + face[:1], strict=True))
        for start, end in edges:
            if (start, end) not in lines:
                lines[start, end] = geo.addLine(points[start], points[end])
                lines[end, start] = -lines[start, end]
        loops.append(geo.addCurveLoop([lines[edge] for edge in edges]))
        if dim == 3:
            walls[geo.addPlaneSurface(loops[-1:])] = face
    if dim == 3:
        geo.addVolume([geo.addSurfaceLoop(list(walls))])
    else:
        geo.addPlaneSurface(loops)
        walls = {tag: list(edge) for edge, tag in lines.items() if tag > 0}
    geo.synchronize()
    for shift in shifts:
        _tie({tag: vertices[wall] for tag, wall in walls.items()}, shift)
    _set_size(h)
    _generate(dim)
    tags, nodes = _nodes()
    _, _, (cells,) = gmsh.model.mesh.getElements(dim)
    return nodes[:, :dim], _positions(tags, cells).reshape(-1, dim + 1)


def _tie(walls: dict[int, np.ndarray], shift: np.ndarray) -> None:
    """Give each wall's mesh to the wall whose corners are its own plus ``shift``."""
    affine = np.eye(4)
    affine[: len(shift), 3] = shift
    for (first, corners), (second, images) in itertools.permutations(walls.items(), 2):
        gaps = np.linalg.norm(corners[:, None] + shift - images, axis=2)
        if len(corners) == len(images) and gaps.min(axis=1).max() < _SAME_CORNER:
            affine[: len(shift), 3] = images.mean(axis=0) - corners.mean(axis=0)
            gmsh.model.mesh.setPeriodic(len(shift) - 1, [second], [first], affine.ravel())


def read_msh(path: str, version_2: bool) -> Contents:
    """The contents of a mesh file. ``version_2`` says that its format is MSH 2."""
    # In MSH 2 each element names its group, but gmsh gives groups to whole entities, which mixes
    # them up where an entity has several. With the two tags switched, the entities are the groups.
    gmsh.option.setNumber("Mesh.SwitchElementTags", version_2)
    gmsh.merge(path)
    return _contents(entities_are_groups=version_2)


def survey_geo(path: str) -> tuple[int, list[float], float]:
    """The dimension of a script's geometry, its extents, and its bound on the mesh size."""
    dim = _run_script(path)
    lower, upper = _bounding_box()
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    return dim, list(_scale() * (upper - lower)), _scale() * size


def mesh_geo(
    path: str, h: float | None, factor: float | None = None
) -> tuple[Contents, np.ndarray, bool, float]:
    """A script's mesh, its ``_curved_edges``, whether gmsh would save all its cells, and its scale.

    The points and ``h`` are in the units in which gmsh would save the mesh. ``factor`` scales the
    script's own sizes.
    """
    dim = _run_script(path)
    _set_options({"General.NumThreads": 1, "Mesh.ElementOrder": 1})
    parts = gmsh.model.getEntities(dim)
    if h is not None:
        _set_size(h / _scale())
    if factor is not None:
        own = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", own * factor)
        if own == 1:  # otherwise this would change the first level's counts as well
            gmsh.option.setNumber("Mesh.FlexibleTransfinite", 1)
    if h or factor or not all(map(_has_elements, parts)):
        # gmsh perturbs points to break ties. Far from the origin, it must outdo their rounding.
        box = _bounding_box()
        noise = _ROUNDING * np.abs(box).max() / np.ptp(box, axis=0).max()
        gmsh.option.setNumber(
            "Mesh.RandomFactor", max(noise, gmsh.option.getNumber("Mesh.RandomFactor"))
        )
        _generate(1)  # which discards a mesh that the script has made
        _generate(dim)
    if not all(map(_has_elements, parts)):
        raise ValueError("a part of the geometry could not be meshed. Do its boundaries cross?")
    grouped = {len(gmsh.model.getPhysicalGroupsForEntity(*part)) > 0 for part in parts}
    saves_all = len(grouped) == 1 or gmsh.option.getNumber("Mesh.SaveAll") == 1
    points, blocks, is_periodic = _contents()
    return (
        (_scale() * points, blocks, is_periodic),
        _scale() * _curved_edges(dim),
        saves_all,
        _scale(),
    )


def _curved_edges(dim: int) -> np.ndarray:
    """The two ends and the middle of each edge on a curved wall or interface: (edges, 3, 3).

    This takes the mesh's cells away, since only the walls need middle nodes.
    """
    walls = [each for lower in range(1, dim) for each in gmsh.model.getEntities(lower)]
    walls = [each for each in walls if not gmsh.model.getType(*each).startswith(_FLAT)]
    found = [np.empty((0, 3, 3))]
    if walls:
        gmsh.model.mesh.clear(gmsh.model.getEntities(dim))
        gmsh.model.mesh.setOrder(2)
        tags, points = _nodes()
    for wall in walls:
        kinds, _, nodes_by_kind = gmsh.model.mesh.getElements(*wall)
        for kind, nodes in zip(kinds, nodes_by_kind, strict=True):
            *_, size, _, corners = gmsh.model.mesh.getElementProperties(kind)
            edges = [(k, (k + 1) % corners, corners + k) for k in range(corners - (corners == 2))]
            if size > corners:
                found.append(
                    points[_positions(tags, nodes.reshape(-1, size)[:, edges])].reshape(-1, 3, 3)
                )
    return np.concatenate(found)


def _scale() -> float:
    if (factor := gmsh.option.getNumber("Mesh.ScalingFactor")) <= 0:
        raise ValueError(f"Mesh.ScalingFactor must be positive, not {factor:g}")
    return factor


def _run_script(path: str) -> int:
    """Run a script, and return the dimension of its geometry."""
    # Restarting gmsh keeps the parameters and macros of earlier scripts. These two calls do not.
    gmsh.onelab.clear()
    gmsh.open(path)
    if not any(gmsh.model.getEntities(dim) for dim in (1, 2, 3)):
        raise ValueError("the script defines no curve, surface or volume")
    return gmsh.model.getDimension()


def _bounding_box() -> np.ndarray:
    return np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))


def _generate(dim: int) -> None:
    """Mesh the model. Errors come from the log, since gmsh crashes when it raises them here."""
    _set_options({"General.AbortOnError": 1, "General.Verbosity": 1})
    gmsh.logger.start()
    gmsh.model.mesh.generate(dim)
    errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
    gmsh.logger.stop()
    gmsh.option.setNumber("General.AbortOnError", 2)
    if errors:
        raise ValueError(errors[0].partition(":")[2].strip())


def _has_elements(entity: tuple[int, int]) -> bool:
    return len(gmsh.model.mesh.getElementTypes(*entity)) > 0


def _contents(entities_are_groups: bool = False) -> Contents:
    """The mesh of gmsh's current model."""
    tags, points = _nodes()
    blocks = []
    for dim, entity in gmsh.model.getEntities():
        # A partitioned mesh has entities for the parts of others, their interfaces and ghost cells.
        parent_dim, parent = gmsh.model.getParent(dim, entity)
        if parent_dim > dim or gmsh.model.getType(dim, entity).startswith("Ghost"):
            continue
        if entities_are_groups:
            numbers = [parent if parent_dim == dim else entity]
        else:
            numbers = gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        groups = [(n, _group_name(dim, n)) for n in {abs(int(n)) for n in numbers} - {0}]
        kinds, _, nodes_by_kind = gmsh.model.mesh.getElements(dim, entity)
        for kind, nodes in zip(kinds, nodes_by_kind, strict=True):
            name, _, _, size, _, corners = gmsh.model.mesh.getElementProperties(kind)
            if name.startswith(("Poly", "Trihedron")):
                raise ValueError(f"elements of the type {name} cannot be split into simplices")
            table = _positions(tags, nodes.reshape(-1, size))
            blocks.append((dim, table[:, :corners], table[:, corners:], groups))
    masters = ((gmsh.model.mesh.getPeriodicNodes(*e), e[1]) for e in gmsh.model.getEntities())
    return points, blocks, any(link[0] != entity and len(link[1]) for link, entity in masters)


def _group_name(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # the format declares no encoding, so do not guess one
        return error.object.decode(errors="backslashreplace")


def _set_options(options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def _set_size(h: float) -> None:
    _set_options({"Mesh.MeshSizeMin": h, "Mesh.MeshSizeMax": h, "Mesh.MeshSizeFactor": 1})


def _nodes() -> tuple[np.ndarray, np.ndarray]:
    """The tags and coordinates of the nodes, by increasing tag."""
    tags, nodes, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return tags[order], nodes.reshape(-1, 3)[order]


def _positions(tags: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the ``wanted`` node tags among the sorted ``tags``."""
    if not np.isin(wanted, tags).all():
        raise ValueError("an element refers to a node that does not exist")
    return np.searchsorted(tags, wanted)


def _answer(name: str, arguments: tuple) -> tuple[str, object]:
    """The status and the result of one request, for which gmsh is started afresh."""
    gmsh.initialize([], False)  # without the user's configuration files
    try:
        # Retries would never end on curves that cross.
        _set_options({"General.Terminal": 0, "General.NumThreads": 1, "Mesh.MaxRetries": 0})
        return "done", globals()[name](*arguments)
    except Exception as error:  # gmsh raises nothing more specific
        return "refused", str(error)
    finally:
        gmsh.clear()
        gmsh.finalize()


def _listen(source: BinaryIO, requests: queue.SimpleQueue) -> None:
    """Pass the requests on. When the parent has gone, end the process, even while gmsh is busy."""
    try:
        while True:
            requests.put(pickle.load(source))
    finally:
        os._exit(0)


def _serve(link: socket.socket) -> None:
    """Answer the requests that come over a socket, until it closes."""
    source, sink = link.makefile("rb"), Connection(os.dup(link.fileno()))
    requests: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(source, requests), daemon=True).start()
    sender = ThreadPoolExecutor(1)  # an answer that waits to be read does not hold up the next
    while True:
        if (request := requests.get())[0] != "fork":
            sender.submit(sink.send_bytes, pickle.dumps(_answer(*request)))
            continue
        own_end, other_end = socket.socketpair()
        if not (pid := os.fork()):
            for descriptor in link.fileno(), sink.fileno(), other_end.fileno():
                os.close(descriptor)
            _serve(own_end)
        threading.Thread(target=os.waitpid, args=(pid, 0), daemon=True).start()
        with own_end, other_end:
            sink.send(("forked", pid))
            socket.send_fds(link, [b"."], [other_end.fileno()])


def main() -> None:
    """Serve the standard input."""
    link = socket.socket(fileno=os.dup(0))
    # What gmsh or a script reads and prints must not mix with the requests and answers.
    for stream in 0, 1:
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    _serve(link)


if __name__ == "__main__":
    main()
