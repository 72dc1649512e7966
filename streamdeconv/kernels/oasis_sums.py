"""The sums from which lam, baseline and kinetics are updated while the pools stay as they are.

With the pools fixed the calcium is a projection, linear in the data, the baseline and lam
(Friedrich et al. 2017, eq. S14). Only inner products of projections are needed, and one backward
sweep gives them all. Arrays are flattened (frames, pixels), and lanes past the last hold junk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel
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
    order: int,
    wanted: NDArray[np.bool_],
    rate: NDArray[Any],
    calcium: NDArray[Any],
    out: NDArray[np.float64],
) -> None:
    """Fill the rows of `out` in the order of `methods.oasis_fit.Sums`.

    Pools start where `rate` is positive. The rows of `settings` are decay, rise, lam and offset.
    """
    for first in range(0, len(wanted), LANES):
        if not wanted[first : first + LANES].any():
            continue
        # Each call is compiled for its own order, and AR(1) takes a third of the time.
        if order == 1:
            _sweep(x, weights, settings, rate, calcium, out, first, False)
        else:
            _sweep(x, weights, settings, rate, calcium, out, first, True)


@inline
def _sweep(
    x: NDArray[Any],
    weights: NDArray[Any],
    settings: NDArray[np.float64],
    rate: NDArray[Any],
    calcium: NDArray[Any],
    out: NDArray[np.float64],
    first: int,
    second_order: bool,
) -> None:
    pixels = out.shape[1]
    frames = len(x) // pixels
    g1, g2 = coefficients(load(settings[0], first), load(settings[1], first))
    offset = load(settings[3], first)
    zero = double(0.0)
    m00 = m01 = m11 = x0 = x1 = u0 = u1 = k0 = k1 = zero  # of the data, of ones, of the penalty
    mass = error = squares = xx = xu = uu = uk = kk = xk = zero
    share = zero
    for t in range(frames - 1, -1, -1):
        if t >= frames - 3:
            share = penalty_share(g1, g2, frames - 1 - t)
        at = t * pixels + first
        value = double(load(x, at)) - offset
        seen = abs(value) < np.inf
        weight = where(seen, double(load(weights, at)) if len(weights) else zero + 1, 0.0)
        value = where(seen, value, 0.0)
        residual = value - load(calcium, at)
        mass, error = mass + weight, error + weight * residual
        squares += weight * residual * residual
        m00, x0, u0, k0 = m00 + weight, x0 + weight * value, u0 + weight, k0 + share

        starts = load(rate, at) > 0
        if second_order and t == 1:  # calcium from before the recording takes two numbers
            starts |= load(rate, first) > 0
        starts &= m00 > 0
        inverse = where(starts, 1 / m00, 0.0)
        level, unit = x0 * inverse, u0 * inverse
        xx += weight * value * value - level * x0
        xu += weight * value - level * u0
        uu += weight - unit * u0
        uk, kk, xk = uk + unit * k0, kk + k0 * inverse * k0, xk + level * k0
        if second_order:
            gain, kept = m01 * inverse, where(starts, zero, 1.0)
            x0, x1 = earlier_vector(g1, g2, x0 * kept, x1 - gain * x0)
            u0, u1 = earlier_vector(g1, g2, u0 * kept, u1 - gain * u0)
            k0, k1 = earlier_vector(g1, g2, k0 * kept, k1 - gain * k0)
            m00, m01, m11 = earlier_matrix(g1, g2, m00 * kept, m01 * kept, m11 - gain * m01)
        else:
            kept = where(starts, 0.0, g1)
            m00, x0, u0, k0 = m00 * kept * kept, x0 * kept, u0 * kept, k0 * kept
    for row, total in enumerate((mass, error, squares, xx, xu, uu, uk, kk, xk)):
        store(out[row], first, total)
