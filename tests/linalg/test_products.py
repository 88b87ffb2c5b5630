"""The compiled sparse product, against numpy's dense one."""

import numpy as np
import pytest
import scipy.sparse as sp

from fem_spde.linalg.products import product

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "whole numbers": lambda x: (100 * x).astype(int),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(9, 14), (14, 9), (1, 5), (5, 1), (0, 3), (3, 0)])
def test_the_product_is_the_dense_one_for_every_width(shape, layout):
    random = np.random.default_rng(0)
    dense = random.standard_normal(shape) * (random.random(shape) < 0.4)
    wide_indices = sp.csr_array(dense)
    wide_indices.indices = wide_indices.indices.astype(np.int64)
    for width in range(40):
        x = LAYOUTS[layout](random.standard_normal((shape[1], width)))
        for matrix in sp.csr_array(dense), sp.csc_array(dense), wide_indices:
            np.testing.assert_allclose(product(matrix, x), dense @ x, rtol=0, atol=1e-12)


def test_the_product_goes_into_a_fitting_array_and_others_are_refused():
    matrix = sp.csr_array(2 * np.eye(3))
    x, out = np.ones((3, 2)), np.empty((3, 2))
    product(matrix, x, out)
    assert (out == 2).all()
    for block, target in (x[:2], None), (x, out[:2]), (x, out.copy("F")), (x, out.astype("f")):
        with pytest.raises(ValueError, match="cannot multiply"):
            product(matrix, block, target)
