"""The law at points, tables and pictures, against the arrays that they come from."""

import sys
from dataclasses import replace
from datetime import UTC, datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from problems import SQUARE

import fem_spde as fs

CUBE, ROD = fs.Box((0, 0, 0), (1, 1, 1)), fs.Interval(0, 1)
PROBLEM = fs.SPDE(source=fs.Random(1.0, 1.0, 0.3), noise=fs.Matern(1.0, 0.4, 2.5))
MESH, POINTS, TIMES = SQUARE.mesh(1 / 5), [(0.31, 0.5), (0.7, 0.42), (0.0, 0.3)], [0.2, 0.6, 1.0]
WEIGHTS = np.array([fs.PointValue(x)(np.eye(len(MESH.points)), MESH) for x in POINTS])
SEEN = fs.Observations([POINTS[0]], [0.1, 0.0], 0.05, [0.2, 1.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_field_at_points():
    field = fs.solve(PROBLEM, MESH)
    there = field.at(POINTS)
    assert there.mean == pytest.approx(WEIGHTS @ field.mean)
    assert there.covariance() == pytest.approx(WEIGHTS @ field.covariance() @ WEIGHTS.T)
    assert there.std**2 == pytest.approx(np.diag(there.covariance()))
    assert field.at(pd.DataFrame(POINTS, columns=["x", "y"])[["y", "x"]]).mean == pytest.approx(
        there.mean
    )
    assert field.at(POINTS[1]).std == pytest.approx(there.std[1:2])
    assert fs.solve(PROBLEM, ROD.mesh(1 / 4)).at([0.1, 0.2, 0.3]).mean.shape == (3,)
    for wrong, message in (
        ((2, 2), "outside the domain"),
        ([[np.nan, 0]], "finite"),
        ([1], "2 coord"),
    ):
        with pytest.raises(fs.InputError, match=message):
            field.at(wrong)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
def test_a_history_at_points(method):
    prior = fs.solve_history(PROBLEM, MESH, TIMES, method)
    for history in prior, prior.condition(SEEN):
        there = history.at(POINTS)
        blocks = [
            [WEIGHTS @ history.cross_covariance(i, j) @ WEIGHTS.T for j in range(3)]
            for i in range(3)
        ]
        assert there.mean == pytest.approx(history.mean @ WEIGHTS.T)
        assert there.covariance() == pytest.approx(np.block(blocks))
        assert there.variance.ravel() == pytest.approx(np.diag(np.block(blocks)))


def test_tables_have_the_values_the_coordinates_and_the_dates():
    start = datetime(2026, 1, 1, tzinfo=UTC)
    history = fs.solve_history(replace(PROBLEM, start=start), MESH, TIMES)
    row = history.to_dataframe().loc[start + pd.Timedelta(seconds=0.6), 8]
    assert [*row] == [*MESH.points[8], history.mean[1, 8], history.std[1, 8]]
    dataset = history.at(POINTS).to_xarray().sel(time="2026-01-01T00:00:01").squeeze()
    assert dataset["std"].values == pytest.approx(history[2].at(POINTS).std)
    assert dataset["x"].values.tolist() == [0.31, 0.7, 0.0]
    assert history[2].to_xarray()["mean"].values == pytest.approx(history[2].to_dataframe()["mean"])
    paths = fs.sample_paths(PROBLEM, MESH, 2, seed=1)
    assert paths.to_xarray()["value"].dims == ("path", "time", "vertex")
    assert paths.to_dataframe()["value"].to_numpy() == pytest.approx(paths.values.ravel())
    result = fs.mlmc(PROBLEM, fs.Hierarchy(ROD, 1 / 4), fs.Maximum(), rmse=0.02, seed=1)
    assert result.to_dataframe()["samples"].tolist() == [x.samples for x in result.levels]
    assert result.to_xarray().attrs["estimate"] == result.estimate


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        fs.solve(PROBLEM, MESH).to_dataframe()


def legends(figure):
    figure.canvas.draw()
    return [text.get_text() for x in figure.axes if x.get_legend() for text in x.get_legend().texts]


@pytest.mark.parametrize("domain", [ROD, SQUARE, CUBE], ids=str)
def test_the_picture_of_a_problem_names_its_materials_and_a_forgotten_wall(domain):
    mesh = domain.mesh(1 / 2)
    mesh = fs.Mesh(mesh.points, mesh.cells, [fs.Group("steel", 1, mesh.dim, mesh.cells)])
    cooled = fs.Robin(8.0, fs.Random(20.0, 1.0, 5.0, name="air"), lambda x: x[0] < 1e-9)
    joint = fs.Contact(3.0, lambda x: abs(x[0] - 0.5) < 1e-9)
    shown = legends(fs.SPDE(boundary=[cooled, joint]).plot(fs.Hierarchy(mesh)))
    assert shown == ["steel", "no condition, so X = 0", "Robin(8, air)", "Contact(3)"]
    assert legends(fs.SPDE(boundary=[cooled, fs.Neumann()]).plot(mesh))[1:] == [
        "Robin(8, air)",
        "Neumann(0)",
    ]


@pytest.mark.parametrize(
    ("domain", "surface"), [(ROD, False), (SQUARE, False), (CUBE, False), (CUBE, True)], ids=str
)
def test_a_solution_that_is_not_random_is_shown_alone_with_its_units(domain, surface):
    options = {"surface": surface, "label": "temperature", "unit": "°C", "length_unit": "m"}
    for problem, count in (fs.SPDE(source=1.0), 1), (PROBLEM, 3):
        figure = fs.solve(problem, domain.mesh(1 / 3)).plot(1, **options)
        figure.canvas.draw()
        assert sum(bool(x.get_title()) for x in figure.axes) == count
        assert figure.axes[0].get_xlabel() == "x in m"
        assert figure.axes[-1].get_ylabel() == "temperature in °C"


def test_a_conditioned_history_shows_the_readings_of_its_point():
    history = fs.solve_history(PROBLEM, MESH, TIMES).condition(SEEN)
    (readings,) = history.plot(POINTS[0]).axes[0].containers
    assert readings.lines[0].get_xydata().tolist() == [[0.2, 0.1], [1.0, 0.0]]
    assert "readings" not in legends(history.plot(POINTS[1]))


def test_a_statistic_plots_its_distribution():
    asked = [
        fs.Quantile(0.99, fs.Average()),
        fs.StandardDeviation(),
        fs.TailMean(0.1, fs.Minimum(), below=True),
    ]
    found = fs.mlmc(PROBLEM, fs.Hierarchy(ROD, 1 / 4), asked, rmse=0.01, seed=1)
    names = ["99% quantile", "mean ± standard deviation", "mean below the 10% quantile"]
    assert [legends(result.plot(unit="K"))[0] for result in found] == names
    values, beyond = found[0].plot().axes[1].lines[0].get_data()
    assert np.interp(found[0].estimate, values, beyond) == pytest.approx(0.01, rel=0.05)
    assert len(found[1].plot("levels").axes) == 4
