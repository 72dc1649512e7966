"""The sums from which lam, baseline and kinetics are updated while the pools stay as they are.

With the pools fixed the calcium is a projection, linear in the data, the baseline and lam
(Friedrich et al. 2017, eq. S14). Only inner products of projections are needed, and one backward
sweep gives them all. Arrays are flattened (frames, pixels), and lanes past the last hold junk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel
from streamdeconv.kernels.lanes import LANES, double, where
from streamdeconv.kernels.oasis_ar2 import (
    coefficients,
    earlier_matrix,
    earlier_vector,
    penalty_share,
)
from streamdeconv.kernels.tiles import load, store


@kernel
def pool_sums(
    x: NDArray[Any],
    weights: NDArray[Any],
    settings: NDArray[np.float64],
    wanted: NDArray[np.bool_],
    rate: NDArray[Any],
    calcium: NDArray[Any],
    out: NDArray[np.float64],
) -> None:
    """Fill the rows of `out` in the order of `methods.oasis_fit.Sums`.

    Pools start where `rate` is positive. The rows of `settings` are decay, rise, lam and offset.
    """
    pixels = len(wanted)
    frames = len(x) // pixels
    for first in range(0, pixels, LANES):
        if not wanted[first : first + LANES].any():
            continue
        g1, g2 = coefficients(load(settings[0], first), load(settings[1], first))
        offset = load(settings[3], first)
        zero = double(0.0)
        m00 = m01 = m11 = x0 = x1 = u0 = u1 = k0 = k1 = zero  # of the data, of ones, of the penalty
        mass = error = squares = xx = xu = uu = uk = kk = xk = zero
        for t in range(frames - 1, -1, -1):
            at = t * pixels + first
            value = double(load(x, at)) - offset
            seen = abs(value) < np.inf
            weight = where(seen, double(load(weights, at)) if len(weights) else zero + 1, 0.0)
            value = where(seen, value, 0.0)
            residual = value - load(calcium, at)
            mass, error, squares = (
                mass + weight,
                error + weight * residual,
                squares + weight * residual * residual,
            )
            m00, x0, u0 = m00 + weight, x0 + weight * value, u0 + weight
            k0 += penalty_share(g1, g2, frames - 1 - t)
            # Calcium from before the recording takes two numbers to describe in AR(2).
            starts = load(rate, at) > 0
            if t == 1:
                starts |= (g2 < 0) & (load(rate, first) > 0)
            starts &= m00 > 0
            inverse = where(starts, 1 / m00, 0.0)
            xk += x0 * k0 * inverse
            xx += value * value * weight - x0 * x0 * inverse
            xu += value * weight - x0 * u0 * inverse
            uu += weight - u0 * u0 * inverse
            uk, kk = uk + u0 * k0 * inverse, kk + k0 * k0 * inverse
            gain, kept = m01 * inverse, where(starts, zero, 1.0)
            x0, x1 = earlier_vector(g1, g2, x0 * kept, x1 - gain * x0)
            u0, u1 = earlier_vector(g1, g2, u0 * kept, u1 - gain * u0)
            k0, k1 = earlier_vector(g1, g2, k0 * kept, k1 - gain * k0)
            m00, m01, m11 = earlier_matrix(g1, g2, m00 * kept, m01 * kept, m11 - gain * m01)
        for row, total in enumerate((mass, error, squares, xx, xu, uu, uk, kk, xk)):
            store(out[row], first, total)
