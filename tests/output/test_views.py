"""Figures, dolfinx functions and XDMF files show the field's own values."""

from functools import partial

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from problems import PAPER, PAPER_LEVELS, PLATE, SQUARE, unstructured_pair

import fem_spde as fs
from fem_spde import compat
from fem_spde.jit import compiled


@pytest.fixture(params=[1, 2, 3])
def field(request):
    yield fs.solve(PLATE, fs.Level(unstructured_pair(request.param)[0], 4))
    plt.close("all")


def test_the_figure_shows_mean_deviation_and_samples(field, tmp_path):
    figure = field.plot(samples=3)
    figure.savefig(tmp_path / "field.png", dpi=30)
    mean, deviation, *samples = (panel for panel in figure.axes if panel.get_title())
    assert len(samples) == (1 if field.mesh.dim == 1 else 3)
    for panel, values in (mean, field.mean), (deviation, field.std):
        shown = (
            panel.lines[0].get_ydata() if field.mesh.dim == 1 else panel.collections[0].get_array()
        )
        assert (0.999 if field.mesh.dim < 3 else 0.3) < shown.max() / values.max() <= 1 + 1e-12


def test_the_figure_of_a_result_has_the_usual_panels(tmp_path):
    figure = fs.mlmc(PAPER, PAPER_LEVELS, fs.Maximum(), [400, 200, 100], seed=1).plot()
    figure.savefig(tmp_path / "levels.png", dpi=30)
    assert [panel.get_title().split()[0] for panel in figure.axes] == [
        "|mean|",
        "variance",
        "samples",
        "cost",
    ]
    assert list(figure.axes[2].lines[0].get_ydata()) == [400, 200, 100]
    assert len(fs.mc(PAPER, PAPER_LEVELS[0], fs.Maximum(), 9).plot().axes) == 4
    plt.close("all")


def test_a_dolfinx_function_has_the_values_at_its_own_points(field):
    weights = np.array([1.0, 2.0, 3.0])
    function = field.to_dolfinx(field.mesh.points @ weights[: field.mesh.dim])
    expected = function.function_space.tabulate_dof_coordinates() @ weights
    np.testing.assert_allclose(function.x.array, expected, atol=1e-12)
    form = compiled(partial(compat.compile_form, field.to_dolfinx("std") * ufl.dx))
    integral = fs.Integral(lambda values: values)(field.std[None], field.mesh)
    assert dolfinx.fem.assemble_scalar(form) == pytest.approx(integral[0])


def test_a_field_goes_into_the_users_own_space():
    field = fs.solve(
        fs.SPDE(initial=lambda x: x[0], boundary=[fs.Dirichlet(lambda x: x[0])]),
        fs.Level(SQUARE.mesh(0.5), 1),
    )
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 5)
    space = compiled(partial(compat.function_space, mesh, ("Lagrange", 2)))
    values = field.to_dolfinx(space=space).x.array
    np.testing.assert_allclose(values, space.tabulate_dof_coordinates()[:, 0], atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_an_xdmf_file_reads_back(field, tmp_path):
    path = tmp_path / "my field.xdmf"
    field.write_xdmf(path, samples=2, seed=5)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["my field.h5", "my field.xdmf"]
    mesh = fs.Mesh.read(path)
    np.testing.assert_array_equal(mesh.points, field.mesh.points)
