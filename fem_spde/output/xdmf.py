"""Vertex values and materials as an XDMF file with its HDF5 data, for ParaView.

Each time is one grid with all fields, and names the datasets of the mesh itself. dolfinx's writer
is not used: it gives each field a grid of its own, by includes on which one of ParaView's two
readers crashes. The datasets have the names that dolfinx gives them, so that it can read the mesh.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..errors import InputError
from ..geometry.hdf5 import write_datasets
from ..geometry.mesh import Mesh
from ..geometry.simplices import signed_volumes
from .archive import PathLike, replacing
from .materials import cell_arrays

_SHAPES = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}
#: The vertex values of each field, by its name.
Fields = Mapping[str, np.ndarray]


def write(path: PathLike, mesh: Mesh, series: Iterable[tuple[float | None, Fields]]) -> None:
    """Write a mesh and its fields to ``path``, and their data to an .h5 file next to it.

    ``series`` gives pairs of a time and the fields at that time. A single pair with the time None
    makes a file without times. The two files replace earlier ones only once both are complete.
    """
    if (path := Path(path)).suffix.lower() != ".xdmf":
        raise InputError(f"path must end in .xdmf, not {path.name!r}")
    # XDMF's readers end the name of a data file at its first colon, and strip blanks from it.
    data = path.with_name(path.stem.replace(":", "_").lstrip() + ".h5")
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    with replacing(path) as new_path, replacing(data) as new_data:
        write_datasets(new_data, _describe(grid, data.name, mesh, series))
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(new_path, encoding="utf-8", xml_declaration=True)


def _describe(
    grid: Element, file: str, mesh: Mesh, series: Iterable[tuple[float | None, Fields]]
) -> Iterator[tuple[str, np.ndarray]]:
    """Fill in the XML of a grid, and give each dataset that it refers to, with its name."""

    def refer(node: Element, name: str, array: np.ndarray) -> tuple[str, np.ndarray]:
        """Make a node refer to a dataset, and return the dataset's name and values."""
        SubElement(
            node,
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            NumberType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Format="HDF",
        ).text = f"{file}:{name}"
        return name, array

    def attribute(parent: Element, name: str, centre: str) -> Element:
        return SubElement(parent, "Attribute", Name=name, AttributeType="Scalar", Center=centre)

    points = np.pad(mesh.points, ((0, 0), (0, mesh.dim == 1)))  # XDMF needs two coordinates
    sizes = {"NumberOfElements": str(len(mesh.cells)), "NodesPerElement": str(mesh.dim + 1)}
    topology = SubElement(grid, "Topology", sizes, TopologyType=_SHAPES[mesh.dim])
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ"[: points.shape[1]])
    yield refer(topology, "/Mesh/mesh/topology", _oriented(mesh))
    yield refer(geometry, "/Mesh/mesh/geometry", points)
    materials = Element("Materials")  # only collects the attributes, to repeat them at each time
    for index, (name, values) in enumerate(cell_arrays(mesh)):
        yield refer(attribute(materials, name, "Cell"), f"/Materials/{index}", values[:, None])
    for time, fields in series:
        step = grid
        if time is not None:
            grid.attrib |= {"GridType": "Collection", "CollectionType": "Temporal"}
            step = SubElement(grid, "Grid", Name="mesh", GridType="Uniform")
            step.extend([Element("Time", Value=repr(time)), topology, geometry])
        step.extend(materials)
        label = repr(time or 0).removesuffix(".0").replace(".", "_")
        for name, values in fields.items():
            yield refer(attribute(step, name, "Node"), f"/Function/{name}/{label}", values[:, None])


def _oriented(mesh: Mesh) -> np.ndarray:
    """The cells with positive volumes, without which ParaView's integrals cancel."""
    cells = mesh.cells.copy()
    is_inverted = signed_volumes(mesh.points[cells]) < 0
    cells[is_inverted, :2] = cells[is_inverted, 1::-1]
    return cells
