from pathlib import Path

import numpy as np
import pytest
from problems import PAPER, PAPER_NORMS, PLATE, SQUARE, paper_level

import fem_spde as fs
from fem_spde.output import archive


@pytest.fixture
def saved(tmp_path):
    field = fs.solve(PAPER, paper_level(2))
    field.save(tmp_path / "field")
    return field, tmp_path / "field"


def test_a_field_comes_back_whole(tmp_path):
    square = SQUARE.mesh(1 / 4)
    mesh = fs.Mesh(square.points, square.cells, [fs.Group("Küste", 3, 1, square.boundary_facets)])
    field = fs.solve(PLATE, fs.Level(mesh, 4), "low-rank", tol=1e-2)
    field.save(str(tmp_path / "a field.dat"))
    loaded = fs.GaussianField.load(tmp_path / "a field.dat")
    assert [path.name for path in tmp_path.iterdir()] == ["a field.dat"]
    assert repr(loaded) == repr(field)
    assert (loaded.error, loaded.mesh.groups[0].name) == (field.error, "Küste")
    np.testing.assert_array_equal(loaded.mesh.groups[0].simplices, square.boundary_facets)
    np.testing.assert_array_equal(loaded.sample(3, 1), field.sample(3, 1))
    assert (
        np.load(tmp_path / "a field.dat", allow_pickle=False)["mean"].tolist()
        == field.mean.tolist()
    )


def test_format_version_1_still_opens():
    field = fs.GaussianField.load(Path(__file__).parent / "data" / "field-1.npz")
    assert field.expectation(fs.SquaredNorm()) == pytest.approx(PAPER_NORMS[2], rel=1e-9)
    assert [(group.name, group.simplices.tolist()) for group in field.mesh.groups] == [
        ("ends", [[0], [4]])
    ]


def test_no_changed_byte_gives_a_wrong_field(saved):
    field, path = saved
    data, refused = path.read_bytes(), 0
    for position in range(len(data)):
        path.write_bytes(data[:position] + bytes([data[position] ^ 16]) + data[position + 1 :])
        try:
            assert fs.GaussianField.load(path).factor.tolist() == field.factor.tolist()
        except fs.InputError:
            refused += 1
    assert refused > len(data) / 2


@pytest.mark.parametrize(
    ("message", "spoil"),
    [
        ("cannot read", Path.unlink),
        ("damaged", lambda path: path.write_bytes(b"")),
        ("damaged", lambda path: path.write_bytes(path.read_bytes()[:500])),
        ("lacks", lambda path: archive.write(path, "field", 1, {}, {})),
        ("Upgrade", lambda path: archive.write(path, "field", 3, {}, {})),
        ("is a fem_spde checkpoint", lambda path: archive.write(path, "checkpoint", 1, {}, {})),
    ],
)
def test_a_bad_file_is_named_with_the_cause(message, spoil, saved):
    spoil(saved[1])
    with pytest.raises(fs.InputError, match=message) as caught:
        fs.GaussianField.load(saved[1])
    assert str(saved[1]) in str(caught.value)


def test_a_full_disk_leaves_the_last_good_file(saved, full_disk):
    field, path = saved
    larger = fs.solve(PAPER, paper_level(6))
    with full_disk(3000), pytest.raises(fs.StorageError, match="unchanged"):
        larger.save(path)
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_array_equal(fs.GaussianField.load(path).factor, field.factor)
