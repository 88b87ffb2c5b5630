"""The fast sums of matrix powers, for dense and diagonal operators."""

import numpy as np
import pytest

from fem_spde.linalg.series import geometric_sum, weighted_sum


@pytest.mark.parametrize("n", [1, 2, 7, 64, 1100])
@pytest.mark.parametrize("ndims", [(1, 1), (1, 2), (2, 2)])
def test_sums_equal_the_plain_loop(n, ndims):
    random = np.random.default_rng(n)
    L, R = (
        np.append(random.uniform(-1, 1, size - 1), 1.0)
        if ndim == 1
        else np.linalg.qr(random.random((size, size)))[0]
        for size, ndim in zip((4, 5), ndims, strict=True)
    )
    X, w = random.standard_normal((4, 5)), random.standard_normal(n)
    left, right = (np.diag(S) if S.ndim == 1 else S for S in (L, R))
    terms = [X]
    for _ in range(n - 1):
        terms.append(left @ terms[-1] @ right.T)
    np.testing.assert_allclose(geometric_sum(L, X, R, n), sum(terms), atol=1e-10)
    np.testing.assert_allclose(weighted_sum(L, X, R, w), np.tensordot(w, terms, 1), atol=1e-10)
