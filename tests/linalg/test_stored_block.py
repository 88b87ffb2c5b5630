"""A block in single precision multiplies as the block itself does, to seven digits."""

import numpy as np
import pytest

from fem_spde.linalg.stored_block import StoredBlock


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(("is_single", "rounding"), [(False, 1e-13), (True, 2**-24)])
def test_the_products_are_those_of_the_rows(unit, is_single, rounding):
    random = np.random.default_rng(1)
    rows, block = unit * random.normal(size=(5, 5000)), random.normal(size=(3, 5000))
    weights, stored = random.normal(size=(5, 3)), StoredBlock(rows, is_single)
    assert (abs(stored.inner(block) - rows @ block.T) <= rounding * abs(rows) @ abs(block.T)).all()
    stored.add_to(total := np.zeros(block.shape), weights)
    assert (abs(total - weights.T @ rows) <= rounding * abs(weights.T) @ abs(rows)).all()
