"""Symmetric positive definite banded systems, in time linear in their length.

`band[t, k]` holds entry (t, t - k) of the matrix; entries left of the first column are ignored.
"""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel


@kernel
def factor(band: NDArray[np.float64]) -> bool:
    """Overwrite `band` with L D L': 1 / D in column 0, L beside it. False if not definite."""
    rows, width = band.shape
    for t in range(rows):
        reach = min(t, width - 1)
        for k in range(reach, 1, -1):
            for j in range(1, k):
                band[t, j] -= band[t, k] * band[t - j, k - j]
        pivot = band[t, 0]
        for k in range(1, reach + 1):
            scaled = band[t, k] * band[t - k, 0]
            pivot -= band[t, k] * scaled
            band[t, k] = scaled
        if not pivot > 0:
            return False
        band[t, 0] = 1 / pivot
    return True


@kernel
def solve(factored: NDArray[np.float64], x: NDArray[np.float64]) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    rows, width = factored.shape
    for t in range(rows):
        value = x[t]
        for k in range(min(t, width - 1), 0, -1):
            value -= factored[t, k] * x[t - k]
        x[t] = value
    for t in range(rows - 1, -1, -1):
        value = x[t] * factored[t, 0]
        for k in range(min(rows - 1 - t, width - 1), 0, -1):
            value -= factored[t + k, k] * x[t + k]
        x[t] = value
