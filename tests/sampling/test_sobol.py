import numpy as np
import pytest
from problems import PAPER, PAPER_LEVELS

import fem_spde as fs
from fem_spde.parallel.sobol import SobolNormals


@pytest.mark.parametrize(
    ("dimension", "position", "count", "expected"),
    [
        (5, 0, 8, [1.08254844, -1.58129909, -0.1094755]),
        (200, 0, 1, [1.29420636, 0.03476667, -0.89157251]),
        (200, 4160, 100, [0.1569161, -0.38217183, -0.09071684]),
    ],
)
def test_a_seed_means_the_points_that_scipy_1_10_draws(dimension, position, count, expected):
    normals = SobolNormals(7, 1, 2, dimension).seek(position).standard_normal((dimension, count))
    assert normals[[0, dimension // 2, -1], -1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("first", [0, 1024, 3072])
def test_each_block_is_a_net_so_a_run_may_go_on_from_another_scrambling(first):
    points = SobolNormals(1, 0, 0, 128).points(first, 1024)
    assert (np.sort((points * 1024).astype(int)) == np.arange(1024)).all()
    assert (np.histogram2d(*points[:2], bins=32, range=[(0, 1)] * 2)[0] == 1).all()


def test_the_tail_is_independent_of_the_scrambling():
    count = 400
    first = np.array([SobolNormals(1, 0, k, 1).standard_normal((4, 1))[:, 0] for k in range(count)])
    assert np.abs(np.corrcoef(first.T) - np.eye(4)).max() < 4 / np.sqrt(count)


def test_more_points_than_there_are_is_refused():
    with pytest.raises(fs.LimitError, match=r"2\*\*30 Sobol points"):
        fs.mc(PAPER, PAPER_LEVELS[0], fs.Maximum(), 2**34 + 1, sampler="qmc")
