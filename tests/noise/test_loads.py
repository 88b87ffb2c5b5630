"""A rank builds its share of the loads on some of the cells alone."""

import numpy as np
import pytest
from problems import discretised

import fem_spde as fs


@pytest.mark.parametrize("rows", [slice(0, 9), slice(20, 45), slice(3, 3)])
@pytest.mark.parametrize("walls", [[], [fs.Periodic((1, 0)), fs.Periodic((0, 1))]])
def test_some_loads_need_only_their_own_cells(walls, rows):
    problem = fs.SPDE(noise=fs.Matern(1, 0.5, 2.5), boundary=walls)
    mesh = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 8)
    loads = discretised(problem, fs.Level(mesh, 4)).inputs.loads
    cells = loads.unknowns.cells_of(rows)
    found = loads.by_interpolation(rows)
    standard = loads.take(rows)
    assert len(cells) < len(mesh.cells)
    # Both rules are exact for a quadratic.
    values = (sums.weights @ (1 + sums.x[0] * sums.x[1]) for sums in (found, standard))
    np.testing.assert_allclose(*values, rtol=1e-13)
