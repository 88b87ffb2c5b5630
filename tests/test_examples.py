"""Every example runs, as a user would run it, and gives its known number."""

import json
import re
import shutil

import numpy as np
import pytest
from launch import ROOT, mpirun
from problems import PENTAGON, PLATE_MAXIMUM

import fem_spde as fs

EXAMPLES = ROOT / "examples"


def number_after(text, output):
    return float(re.search(re.escape(text) + r"\D*?(-?\d[-+.e\d]*)", output)[1])


def test_every_example_has_a_test_and_is_in_the_gallery():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert all(path.name in gallery for path in EXAMPLES.glob("*.py"))
    tested = set(re.findall(r'"(\w+\.py)"', (ROOT / "tests" / "test_examples.py").read_text()))
    assert {path.name for path in EXAMPLES.glob("*.py")} <= tested


def test_the_heated_plate_from_a_copy_with_all_its_output(tmp_path):
    script = shutil.copy(EXAMPLES / "heat2d_mlmc.py", tmp_path)
    flags = "--rmse", 0.01, "--seed", 2, "--json", "r.json", "--output", "out"
    job = mpirun(4, script, *flags, cwd=tmp_path)
    assert abs(json.loads((tmp_path / "r.json").read_text())["estimate"] - PLATE_MAXIMUM) < 0.03
    assert number_after("differ by", job.stdout) < 1e-9
    assert job.stdout.count("E max X(1)") == job.stderr.count("level 2:") == 1
    assert "Warning" not in job.stderr
    written = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert written == ["field.h5", "field.png", "field.xdmf", "levels.png", "result.json"]


def test_the_heated_plate_by_the_multigrid_recursion_on_a_cold_cache(tmp_path):
    flags = "--method", "recursion", "--solver", "multigrid", "--rmse", 0.1
    job = mpirun(2, EXAMPLES / "heat2d_mlmc.py", *flags, env={"XDG_CACHE_HOME": tmp_path})
    assert abs(number_after("estimate", job.stdout) - PLATE_MAXIMUM) < 0.3
    assert len(re.findall("recursion +multigrid", job.stdout)) == 3
    assert "build_ext" not in job.stdout + job.stderr  # the compiler's log


def test_the_heated_plate_by_the_papers_scheme(tmp_path):
    mpirun(
        None, EXAMPLES / "heat2d_mlmc.py", "--steps0", 4, "--rmse", 0.05, "--json", tmp_path / "r"
    )
    result = json.loads((tmp_path / "r").read_text())
    assert [level["steps"] for level in result["levels"][:3]] == [4, 16, 64]
    assert abs(result["estimate"] - PLATE_MAXIMUM) < 0.15


def test_the_sea_surface(tmp_path):
    output = mpirun(None, EXAMPLES / "sea_surface.py", "--rmse", 0.01, "--output", tmp_path).stdout
    assert number_after("°C:", output) == pytest.approx(192_200, rel=0.005)
    assert number_after("estimate", output) == pytest.approx(0.293, abs=0.03)
    assert (tmp_path / "exceedance.png").exists()


def test_the_composite_wall(tmp_path):
    output = mpirun(None, EXAMPLES / "composite_wall.py", "--output", tmp_path).stdout
    assert number_after("estimate", output) == pytest.approx(0.0596, abs=1.5e-3)
    # The daily cycle hardly reaches the room, so resistances in series give its side.
    resistance = 1 / 8 + 0.015 / 0.5 + 0.1 / 0.04 + 0.115 / 0.8 + 1 / 25
    assert number_after("side is at", output) == pytest.approx(20 - 18 / resistance / 8, abs=0.1)


def test_the_heat_sink(tmp_path):
    """Its answers are from quadratic elements with 120,000 unknowns."""
    output = mpirun(None, EXAMPLES / "heat_sink.py", "--output", tmp_path).stdout
    assert number_after("estimate", output) == pytest.approx(97.05, abs=0.3)
    assert number_after("'cpu':", output) == pytest.approx(0.931, abs=0.01)
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert len((EXAMPLES / "heat_sink.py").read_text().splitlines()) <= 40


def test_the_plume(tmp_path):
    output = mpirun(None, EXAMPLES / "plume.py", "--output", tmp_path).stdout
    assert number_after("mg/l:", output) == pytest.approx(26.2, rel=0.03)
    assert number_after("below:", output) == pytest.approx(35.0, rel=0.03)
    assert (tmp_path / "plume.png").exists()


def test_the_solid(tmp_path):
    output = mpirun(None, EXAMPLES / "heat3d.py", "--rmse", 0.02, "--output", tmp_path).stdout
    assert number_after("estimate", output) == pytest.approx(0.750, abs=0.06)
    error = np.hypot(number_after("±", output), number_after("bias about", output))
    assert number_after("finest level:", output) == pytest.approx(
        number_after("estimate", output), abs=4 * error
    )


def test_the_tidal_channel(tmp_path):
    output = mpirun(
        None, EXAMPLES / "time_dependent.py", "--rmse", 0.02, "--output", tmp_path
    ).stdout
    assert number_after("estimate", output) == pytest.approx(1.487, abs=0.06)
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_digital_twin_on_two_ranks(tmp_path):
    """tests/parameters/make_wall_log.py has simulated its log with these values."""
    job = mpirun(2, EXAMPLES / "inverse_problem.py", "--output", tmp_path)
    for name, truth in {"conductivity": 0.8, "film": 7.7, "air_std": 2, "noise_std": 0.05}.items():
        error = number_after("±", job.stdout[job.stdout.index(name) :])
        assert number_after(name, job.stdout) == pytest.approx(truth, abs=3 * error)
        assert error < truth / 10
    assert 0.01 < number_after("estimate", job.stdout) < 0.99
    assert "Warning" not in job.stderr
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_papers_experiments(tmp_path):
    output = mpirun(None, EXAMPLES / "paper_experiments.py", "--quick", "--output", tmp_path).stdout
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert number_after("exact", output) == pytest.approx(1.05, abs=0.1)


def test_the_geometry_files_describe_the_examples_domains():
    measures = {p.stem: fs.Mesh.read(p, 0.3).measure for p in (ROOT / "meshes").glob("*.geo")}
    known = {"plate": PENTAGON.mesh(1).measure, "frustum": 0.8 * 1.96 / 3, "heat_sink": 1.302e-5}
    assert measures == pytest.approx(known)
