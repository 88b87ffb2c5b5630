import numpy as np
import pytest
from problems import PLATE, SQUARE

import fem_spde as fs


@pytest.mark.parametrize(
    ("refinement", "steps"),
    [(2, [4, 16, 64, 256]), (3, [4, 36, 324, 2916]), (1.5, [4, 8, 24, 48]), (1.2, [4, 4, 8, 8])],
)
def test_steps_follow_h_squared_and_nest(refinement, steps):
    levels = fs.Hierarchy(fs.Interval(0, 1), 0.1, 4, refinement)[:4]
    assert [level.steps for level in levels] == steps
    assert [len(level.mesh.cells) for level in levels] == list(
        np.ceil(10 * refinement ** np.arange(4) - 1e-9)
    )


def test_a_level_is_meshed_once():
    levels = fs.Hierarchy(SQUARE, 0.5, 1)
    assert levels[2] is levels[1:3][1]


def disc(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    return fs.Polygon(np.column_stack([np.cos(angles), np.sin(angles)])).mesh(7 / sides)


def test_meshes_of_a_curved_domain_make_a_pair():
    coarse, fine = disc(7), disc(16)
    pair = fs.solve_pair(
        fs.SPDE(boundary=[fs.Dirichlet(1)], initial=1), fs.Level(coarse, 1), fs.Level(fine, 2)
    )
    # Both fields are 1 on their own meshes, so they differ on the slivers between the two.
    assert (
        fine.measure - coarse.measure < pair.mean_square_distance() < np.pi - coarse.measure + 0.02
    )


@pytest.mark.parametrize(
    ("coarse", "fine", "message"),
    [
        ((SQUARE.mesh(1 / 2), 4), (SQUARE.mesh(1 / 4), 6), "steps=6 is no multiple.*steps=4"),
        ((SQUARE.mesh(1 / 4), 4), (SQUARE.mesh(1 / 2), 4), "wrong order"),
        ((SQUARE.mesh(1 / 2), 8), (SQUARE.mesh(1 / 4), 4), "wrong order"),
        ((fs.Interval(0, 1).mesh(1 / 2), 4), (SQUARE.mesh(1 / 4), 4), "different domains"),
        (
            (fs.Interval(0, 1).mesh(1 / 2), 4),
            (fs.Interval(0, 1.01).mesh(1 / 4), 4),
            "different domains",
        ),
        (
            (SQUARE.mesh(1 / 2), 4),
            (fs.Rectangle((0, 0), (1, 1.1)).mesh(1 / 4), 4),
            "different domains",
        ),
        (
            (SQUARE.mesh(1 / 2), 4),
            (fs.Rectangle((5, 0), (6, 1)).mesh(1 / 4), 4),
            "different domains",
        ),
        (
            (fs.Polygon([(0, 0), (1, 0), (1, 1)]).mesh(1 / 4), 4),
            (SQUARE.mesh(1 / 8), 4),
            "different domains",
        ),
    ],
)
def test_levels_that_make_no_pair_are_refused(coarse, fine, message):
    levels = [fs.Level(*coarse), fs.Level(*fine)]
    with pytest.raises(fs.InputError, match=message):
        fs.solve_pair(PLATE, *levels)
    with pytest.raises(fs.InputError, match=message):
        fs.mlmc(PLATE, levels, fs.Maximum(), rmse=0.1)


def test_a_level_takes_a_dolfinx_mesh():
    import dolfinx
    from mpi4py import MPI

    level = fs.Level(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), 4)
    values = [
        fs.solve(fs.SPDE(source=1), level).mean.max()
        for level in (level, fs.Level(SQUARE.mesh(1 / 4), 4))
    ]
    assert values[0] == pytest.approx(values[1])
