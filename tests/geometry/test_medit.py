"""Medit's sections, in the text format and in each version of the binary one."""

import numpy as np
import pytest

import fem_spde as fs

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
TRIANGLES = [(1, 2, 3, 3), (1, 3, 4, 8)]
START = "MeshVersionFormatted 2\nDimension 3\nVertices\n4\n0 0 0 0\n1 0 0 0\n1 1 0 0\n0 1 0 0\n"
CELLS = "Triangles\n2\n1 2 3 3\n1 3 4 8\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        is_text = isinstance(content, str)
        path = tmp_path / ("a.mesh" if is_text else "a.meshb")
        path.write_bytes(content.encode() if is_text else content)
        return fs.Mesh.read(path)

    return read


def binary(sections, version=2, order="<"):
    """The unit square's vertices, and further sections of integers by their codes."""

    def packed(kind, values):
        return np.array(values, order + kind).tobytes()

    integer, address = (f"i{8 if version >= k else 4}" for k in (4, 3))
    real = "f4" if version == 1 else "f8"
    vertices = b"".join(packed(real, point[:2]) + packed(integer, 0) for point in SQUARE)
    bodies = {3: packed("i4", 2), 4: packed(integer, 4) + vertices}
    bodies |= {
        code: packed(integer, [len(rows), *np.ravel(rows)]) for code, rows in sections.items()
    }
    data = packed("i4", [1, version])
    for code, body in bodies.items():
        end = len(data) + 4 + int(address[1]) + len(body)
        data += packed("i4", code) + packed(address, end) + body
    return data + packed("i4", 54) + packed(address, 0)


def assert_square(mesh):
    assert (mesh.measure, [(g.dim, g.number) for g in mesh.groups]) == (1, [(2, 3), (2, 8)])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_binary_version_with_corners(version, order, read):
    assert_square(read(data := binary({13: [1, 2, 3, 4], 6: TRIANGLES}, version, order)))
    for length in range(1, len(data) - 12, 7):
        with pytest.raises(fs.InputError, match=r"truncated|unknown format"):
            read(data[:length])


def test_a_plane_mesh_in_space_needs_no_end(read):
    assert_square(read(START + CELLS))
    with pytest.raises(fs.InputError, match="truncated"):
        read(START + "Edges\n1\n1 2 0\n")


def test_cells_of_any_order_are_read(read, warns_exactly):
    middles = [1] * 7  # which are not used
    with warns_exactly("order"):
        assert_square(read(binary({6: TRIANGLES[:1], 90: [(1, 3, 4, *middles, 8)]})))
    points = "0 0 0 0\n1 0 0 0\n0 1 0 0\n0 0 1 0\n1 0 1 0\n0 1 1 0\n0 0 2 0\n"
    solids = f"TetrahedraP2 1 4 5 6 7 {'1 ' * 6} 1\nPrismsP2 1 1 2 3 4 5 6 {'1 ' * 12} 2\nEnd"
    with warns_exactly("order"):
        mesh = read(f"MeshVersionFormatted 2\nDimension 3\nVertices 7\n{points}{solids}")
    assert mesh.measure == pytest.approx(2 / 3)


def test_an_ordering_says_where_the_corners_are(read, warns_exactly):
    ordering = "TrianglesP2Ordering 6\n2 0 0\n1 1 0\n0 2 0\n0 1 1\n0 0 2\n1 0 1\n"
    with warns_exactly("order"):
        assert_square(read(f"{START}{ordering}TrianglesP2 2\n1 1 2 1 3 1 3\n1 1 3 1 4 1 8\nEnd"))


def test_a_section_that_is_not_read_is_named(read, warns_exactly):
    with warns_exactly("section trianglesp7"):
        read(f"{START}{CELLS}TrianglesP7 0\nNormals 1 0 0 1\nEnd")
    with warns_exactly("code 250"):
        read(binary({6: TRIANGLES, 250: [1]}))
    with pytest.raises(fs.InputError, match="its polyhedra cannot be read"):
        read(f"{START}{CELLS}Polyhedra 0\nEnd")


@pytest.mark.parametrize("suffix", [".mesh", ".vtk"])
@pytest.mark.parametrize("cells", ["", "Recombine Surface{1};"])
def test_what_gmsh_writes_in_the_plane(suffix, cells, write_msh, square, tmp_path):
    for is_binary in 0, 1:
        write_msh(
            f"{square}{cells} Physical Curve(7) = {{2}}; Physical Surface(3) = {{1}}; Mesh 2;"
            f'Mesh.Binary = {is_binary}; Mesh.SaveElementTagType = 2; Save "{tmp_path}/a{suffix}";'
        )
        mesh = fs.Mesh.read(tmp_path / f"a{suffix}")
        assert mesh.measure == pytest.approx(1)
        assert [(g.dim, g.number) for g in mesh.groups] in ([(1, 7), (2, 3)], [])
