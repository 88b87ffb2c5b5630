"""Whatever in a deck could change the mesh or a group is understood, or else named."""

import sys

import numpy as np
import pytest

import fem_spde as fs

NODES = "*NODE\n1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1\n"
QUADS = "*ELEMENT,TYPE=DC2D4,ELSET=ALL\n1,1,2,5,4\n2,2,3,6,5\n"
CUBE = "*NODE\n1,0,0,0\n2,1,0,0\n3,1,1,0\n4,0,1,0\n5,0,0,1\n6,1,0,1\n7,1,1,1\n8,0,1,1\n"
BRICK = "*ELEMENT,TYPE=DC3D8\n1,1,2,3,4,5,6,7,8\n"
FLOOR, ROOF = [(0.5, 0), (1.5, 0)], [(0.5, 1), (1.5, 1)]
AROUND = sorted([*FLOOR, *ROOF, (0, 0.5), (2, 0.5)])


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "job.inp").write_text(text)
        return fs.Mesh.read(tmp_path / "job.inp")

    return read


def centres(mesh, name, dim):
    (group,) = (g for g in mesh.groups if (g.name, g.dim) == (name, dim))
    return sorted(map(tuple, mesh.points[group.simplices].mean(axis=1).tolist()))


SIDES = "*SURFACE,NAME=A\nALL,S1\n1,S4\n*SURFACE,NAME=B\n1,S4\n2,S2\n"


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("*ELSET,ELSET=ROW,GEN\n1,2,1\n*SURFACE,NAME=W\nROW,S1", FLOOR),
        ("*Elset, el set=ROW,\n generate\n1,2\n*Surf, na=W, ty=el\nROW, S3", ROOF),
        ("*NSET,NS=W,GENERATE\n1,3", FLOOR),
        ("*NSET,NSET=W,GENERATE\n4,999999999999", ROOF),
        ("*NSET,NSET=W,GENERATE\n3,6,3", [(2, 0.5)]),
        ("*SURFACE,NAME=W\nLATER,S1\n*ELSET,ELSET=LATER\nALL", FLOOR),
        ("*NSET,NSET=W\nV\n*NSET,NSET=W\n3\n*NSET,NSET=V\n1,2", FLOOR),
        ("*NSET,NSET=V\n1,2\n*NSET,NSET=W\nV\n*NSET,NSET=V\n3", FLOOR[:1]),
        ("*SURFACE,NAME=W\nALL,", AROUND),
        ("*SURFACE,NAME=W\n,", AROUND),
        ("*SURFACE,NAME=W\n1", [(0, 0.5), (0.5, 0), (0.5, 1)]),
        ("*SURFACE,NAME=W\nALL,INTERIOR", [(1, 0.5)]),
        ("*SURFACE,NAME=W\n1,S2\n2,S4", [(1, 0.5)]),
        (SIDES + "*SURFACE,NAME=W,COMBINE=UNION\nA,B", [(0, 0.5), *FLOOR, (2, 0.5)]),
        (SIDES + "*SURFACE,NAME=W,COMBINE=INTERSECTION\nA,B", [(0, 0.5)]),
        (SIDES + "*SURFACE,NAME=W,COMB=DIFF\nA,B", FLOOR),
        ("*SURFACE,NAME=A,TYPE=NODE\n1\n2\n*SURFACE,NAME=B,TYPE=NODE\n3,1.\n"
         "*SURFACE,NAME=W,COMBINE=UNION\nA,B", FLOOR),
        ('*ELSET,ELSET="a, b"\n1\n*ELSET,ELSET="a, c"\n2\n*SURFACE,NAME=W\n"a, c",S1', FLOOR[1:]),
        ("*STEP\n*NODE PRINT,NSET=W\nNT\n*NSET,NSET=W\n4,5,6\n*END STEP", ROOF),
    ],
)  # fmt: skip
def test_each_way_to_name_a_wall(cards, expected, read):
    assert centres(read(NODES + QUADS + cards + "\n"), "W", 1) == expected


def test_of_unlike_sets_with_one_name_it_means_the_surface_or_the_material(read, warns_exactly):
    cards = (
        "*SURFACE,NAME=W\n1,S4\n*NSET,NSET=W\n1,2\n*ELSET,ELSET=Steel\n1\n*ELSET,ELSET=my set\n2\n"
    )
    with warns_exactly("'elements of Steel'", "'nodes of W'"):
        mesh = read(NODES + QUADS + cards + "*SOLID SECTION,ELSET=myset,MATERIAL=Steel\n")
    assert (centres(mesh, "W", 1), centres(mesh, "nodes of W", 1)) == ([(0, 0.5)], FLOOR[:1])
    assert min(centres(mesh, "Steel", 2)) > (1, 0) > max(centres(mesh, "elements of Steel", 2))


def test_numbers_may_be_written_as_fortran_reads_them(read):
    assert read("*NODE\n1\n2,1.D0\n3,+1,10.-1\n4,,1E+0\n*ELEMENT,TYPE=CPS4\n1,1,2,3,4").measure == 1


def test_a_set_may_come_before_its_members(read):
    assert centres(read("*NSET,NSET=W,GENERATE\n1,3\n" + NODES + QUADS), "W", 1) == FLOOR


def test_a_shell_has_sides_and_edges_in_both_dialects(read):
    shells = NODES + QUADS.replace("DC2D4", "S4") + "*SURFACE,NAME=W\n"
    for label in "S3", "E1":
        assert centres(read(f"{shells}ALL,{label}\n"), "W", 1) == FLOOR
    assert centres(read(f"{shells}ALL,EDGE\n"), "W", 1) == AROUND
    for label in "S1", "S2", "SPOS", "SNEG":
        assert len(centres(read(f"{shells}1,{label}\n"), "W", 2)) == 2


def test_surfaces_without_labels_do_not_move_the_numbers_of_other_groups(read):
    cards = "*SURFACE,NAME=OUT\nALL\n*NSET,NSET=W\n1,2\n*SOLID SECTION,ELSET=ALL,MAT=Cork\n"
    groups = read(NODES + QUADS + cards).groups
    assert {g.name: g.number for g in groups} == {"ALL": 1, "W": 2, "Cork": 3, "OUT": 4}


@pytest.mark.parametrize(
    ("corners", "volume"),
    [("1,2,3,3,5,6,7,7", 1 / 2), ("1,2,3,4,5,5,5,5", 1 / 3), ("1,2,4,4,5,5,5,5", 1 / 6),
     ("1,2,3,4,5,6,6,5", 1 / 2), ("7,7,6,5,3,3,2,1", 1 / 2)],
)  # fmt: skip
def test_a_brick_may_collapse(corners, volume, read):
    mesh = read(f"{CUBE}*ELEMENT,TYPE=C3D8\n1,{corners}\n*SURFACE,NAME=W\n1\n")
    assert mesh.measure == pytest.approx(volume)
    assert len(centres(mesh, "W", 2)) == len(mesh.boundary_facets)


def test_a_quadrilateral_may_collapse_to_a_triangle_but_no_further(read):
    cells = NODES + "*ELEMENT,TYPE=CPS4\n1,1,2,5,4\n2,2,3,6,6\n"
    assert read(cells + "3,2,6,5,5\n").measure == 2
    with pytest.raises(fs.InputError, match="zero volume"):
        read(cells + "3,2,6,6,2\n")


def test_a_flat_cell_is_named_although_a_set_has_a_stray_node(read):
    with pytest.raises(fs.InputError, match="zero volume"):
        read(NODES + "*ELEMENT,TYPE=CPS3\n1,1,2,4\n2,1,2,3\n*NSET,NSET=REF\n6\n")


@pytest.mark.parametrize("name", ["mesh/nodes.inp", "nodes.inp", "mesh\\nodes.inp"])
def test_an_include_is_named_from_the_jobs_folder_or_from_its_own(name, read, tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/nodes.inp").write_text(NODES)
    (tmp_path / "mesh/all.inp").write_text(f"*INCLUDE,INP={name}\n{QUADS}")
    assert read("*INCLUDE,\n INPUT=mesh/all.inp\n").measure == 2


@pytest.mark.parametrize(
    "cards",
    ["*ELEMENT,TYPE=D\n9,0,1,2", "*ELEMENT,TYPE=SPRINGA\n9,1,6", "*ELEMENT,TYPE=B31\n9,1,2,4",
     "*ELEMENT,TYPE=DC2D4\n1,1,2,5,4", "*NODE\n1,0.,0.", "*PARAMETER\nk=3\n*CONDUCTIVITY\n<k>"],
)  # fmt: skip
def test_what_leaves_the_mesh_as_it_is_passes_in_silence(cards, read):
    assert read(f"{NODES}{QUADS}{cards}\n").measure == 2


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (NODES + QUADS + "*ELEMENT,TYPE=DC2D3\n2,2,3,5", "element numbers, such as 2, are defined"),
        (NODES + "3,3,0\n" + QUADS, "node numbers, such as 3, are defined twice"),
        (NODES + QUADS + "*NSET,NSET=W\n1,2,77", "nodes that it does not define, such as 77"),
        (NODES + QUADS + "*ELSET,ELSET=W,SORTED\n1", "parameter SORTED of its *ELSET"),
        (NODES + QUADS + "*SURFACE,NAME=W,TYPE=SEGMENTS\nSTART,0,0", "surface W"),
        (NODES + QUADS + "*TIE,NAME=T\nA,B", "*TIE joins"),
        (NODES + QUADS + "*STEP\n*MODEL CHANGE,REMOVE\nALL", "*MODELCHANGE removes"),
        (NODES + "7,3,0\n" + QUADS + "*ELEMENT,TYPE=DC1D2\n3,3,7", "line elements, as near (2.5"),
        (CUBE + "9,2,0,1\n10,2,1,1\n" + BRICK + "*ELEMENT,TYPE=DS4\n2,6,9,10,7", "surface elem"),
        (f"*PART,NAME=P\n{NODES}{QUADS}*END PART\n*PART,NAME=Q\n{NODES}{QUADS}*END PART\n"
         "*INSTANCE,NAME=I,PART=P\n*END INSTANCE", "part Q has no *INSTANCE"),
    ],
)  # fmt: skip
def test_what_is_left_out_is_named(text, phrase, read, warns_exactly):
    with warns_exactly(phrase):
        read(text + "\n")


@pytest.mark.parametrize(
    ("cards", "phrase"),
    [
        ("*NGEN\n1,3", "NGEN"),
        ("*ELGE\n1,2", "ELGEN"),
        ("*IMPERFECTION\n1,0.1", "IMPERFECTION"),
        ("*PARAMETER\nw=3\n*NODE\n7,<w>,0", "PARAMETER <w>"),
        ("*INSTANCE,INSTANCE=OLD,LIBRARY=job1\n*END INSTANCE", "another analysis"),
        ("*ELEMENT,TYPE=U1\n3,1,2", "type U1"),
        ("*SURFACE,NAME=W\n1,S5", "face S5 of element 1"),
        ("*ELSET,ELSET=A\nB\n*ELSET,ELSET=B\nA", "refers to B"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name_and_not_as_damage(cards, phrase, read):
    with pytest.raises(fs.InputError, match=phrase) as caught:
        read(f"{NODES}{QUADS}{cards}\n")
    assert "damaged" not in str(caught.value).rpartition("job.inp")[2]


def test_elements_with_too_few_nodes_do_not_run_into_each_other(read):
    with pytest.raises(fs.InputError, match="need 4 nodes"):
        read(NODES + "*ELEMENT,TYPE=CPS4\n" + "".join(f"{k},1,2,4\n" for k in range(1, 6)))


def test_the_work_is_linear_in_the_sets(read):
    def lines_run(n):
        nodes = "".join(f"{k + 1},{k // 2},{k % 2}\n" for k in range(2 * n + 2))
        cells = "".join(
            f"{k + 1},{2 * k + 1},{2 * k + 3},{2 * k + 4},{2 * k + 2}\n" for k in range(n)
        )
        sets = "".join(f"*ELSET,ELSET=G{k},GENERATE\n{k},{k}\n" for k in range(1, n))
        events = []

        def count(frame, event, argument):
            events.append(None)
            return count

        before = sys.gettrace()
        sys.settrace(count)
        try:
            read(f"*NODE\n{nodes}*ELEMENT,TYPE=CPS4\n{cells}{sets}")
        finally:
            sys.settrace(before)
        return len(events)

    assert lines_run(400) < 4 * lines_run(100)


@pytest.mark.parametrize("order", [1, 2])
def test_the_sets_that_gmsh_writes(order, write_msh, tmp_path, warns_exactly):
    write_msh(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Physical Volume("body") = {1};'
        'Physical Surface("lid") = {6}; Mesh.SaveGroupsOfNodes = 1; Mesh.MeshSizeMin = 0.5;'
        f'Mesh.ElementOrder = {order}; Mesh 3; Save "{tmp_path}/a.inp";'
    )
    with warns_exactly():
        mesh = fs.Mesh.read(tmp_path / "a.inp")
    lids = [g for g in mesh.groups if (g.name, g.dim) == ("lid", 2)]
    assert len(lids) == 2  # a set of elements and one of nodes
    assert len(lids[0].simplices) == len(lids[1].simplices)
    np.testing.assert_allclose(mesh.points[np.vstack([g.simplices for g in lids]), 2], 1)
