import numpy as np
import pytest

from streamdeconv.kernels import banded


@pytest.mark.parametrize("rows", [1, 2, 30])
@pytest.mark.parametrize("width", [1, 2, 3, 5])
def test_matches_a_dense_solve(rows, width):
    rng = np.random.default_rng(0)
    band = rng.normal(size=(rows, width))
    band[:, 0] = 4 * width
    dense = np.zeros((rows, rows))
    for t in range(rows):
        for k in range(min(t + 1, width)):
            dense[t, t - k] = dense[t - k, t] = band[t, k]
    x = rng.normal(size=rows)
    expected = np.linalg.solve(dense, x)
    assert banded.factor(band)
    banded.solve(band, x)
    np.testing.assert_allclose(x, expected, rtol=1e-10)


def test_reports_a_matrix_that_is_not_definite():
    assert not banded.factor(np.array([[1.0, 0.0], [1.0, 2.0]]))
