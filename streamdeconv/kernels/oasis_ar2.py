"""The greedy pool method for AR(2) (Friedrich et al. 2017, eqs. S5 and S8 to S13).

The arguments are those of `oasis_ar1`. The state (c_t, c_{t-1}) moves by A = [[g1, g2], [1, 0]].
The squared error from some frame on is a quadratic z'Mz / 2 - b'z in the state z at that frame.
"""

import numpy as np

from streamdeconv.kernels.jit import inline, kernel
from streamdeconv.kernels.oasis_ar1 import LEAST_CALCIUM, TINY, Indices, Rows

# A pool: its quadratic (b, M), A to the power of its length, and the state that it hands on.
_B0, _B1, _M00, _M01, _M11, _A00, _A01, _A10, _A11, _NEXT, _LAST, _JUMP, _FIRST = range(13)
POOL_SIZE = _FIRST + 1


@inline
def earlier_vector(g1: float, g2: float, b0: float, b1: float) -> tuple[float, float]:
    """A'b: the same linear term, seen from one frame earlier."""
    return g1 * b0 + b1, g2 * b0


@inline
def earlier_matrix(
    g1: float, g2: float, m00: float, m01: float, m11: float
) -> tuple[float, float, float]:
    """A'MA."""
    top = g1 * m00 + m01
    return g1 * (top + m01) + m11, g2 * top, g2 * g2 * m00


@inline
def _penalty_share(g1: float, g2: float, frames_left: int) -> float:
    """What one unit of calcium in a frame adds to the sum of the rates (eq. S9)."""
    return 1 - g1 - g2 if frames_left > 1 else 1 - g1 * frames_left


@kernel
def solve_pools(
    x: Rows,
    weights: Rows,
    settings: Rows,
    wanted: Indices,
    smallest: float,
    pools: Rows,
    rate: Rows,
    calcium: Rows,
) -> None:
    """The first pool is calcium from before the recording, which decays by the slower pole."""
    frames = x.shape[1]
    for row in wanted:
        decay, lam, offset = settings[row, 0], settings[row, 2], settings[row, 3]
        g1, g2 = decay + settings[row, 1], -decay * settings[row, 1]
        count = 0
        for t in range(frames):
            m00 = weights[row, t]
            b0 = m00 * (x[row, t] - offset) - lam * _penalty_share(g1, g2, frames - 1 - t)
            b1, m01, m11, a00, a01, a10, a11, first = 0.0, 0.0, 0.0, g1, g2, 1.0, 0.0, float(t)
            rate[row, t] = expected = before = 0.0
            while count:
                top = np.uintp(count - 1)
                expected, before = pools[top, _NEXT], pools[top, _LAST]
                if m00 > 0 and b0 - m01 * before > (expected + smallest) * m00:
                    break
                p, q, r, s = pools[top, _A00], pools[top, _A01], pools[top, _A10], pools[top, _A11]
                b0, b1 = pools[top, _B0] + p * b0 + r * b1, pools[top, _B1] + q * b0 + s * b1
                upper, lower = m00 * p + m01 * r, m01 * p + m11 * r
                m11 = pools[top, _M11] + q * (m00 * q + m01 * s) + s * (m01 * q + m11 * s)
                m00 = pools[top, _M00] + p * upper + r * lower
                m01 = pools[top, _M01] + q * upper + s * lower
                a00, a01 = a00 * p + a01 * r, a00 * q + a01 * s
                a10, a11 = a10 * p + a11 * r, a10 * q + a11 * s
                if a10 < TINY:
                    a00 = a01 = a10 = a11 = 0.0
                first = pools[top, _FIRST]
                count -= 1
            if count:
                value = (b0 - m01 * before) / m00
                jump = value - expected
            else:
                value = (b0 + b1 / decay) / (m00 + (2 * m01 + m11 / decay) / decay)
                jump = value = value if value > 0 else 0.0
                before = value / decay
            top = np.uintp(count)
            pools[top, _B0], pools[top, _B1] = b0, b1
            pools[top, _M00], pools[top, _M01], pools[top, _M11] = m00, m01, m11
            pools[top, _A00], pools[top, _A01] = a00, a01
            pools[top, _A10], pools[top, _A11] = a10, a11
            pools[top, _NEXT] = a00 * value + a01 * before
            pools[top, _LAST] = a10 * value + a11 * before
            pools[top, _JUMP], pools[top, _FIRST] = jump, first
            count += m00 > 0

        for pool in range(count):
            if pools[pool, _JUMP] > 0:
                rate[row, int(pools[pool, _FIRST])] = pools[pool, _JUMP]
        start = int(pools[0, _FIRST])
        for t in range(start + 1):
            calcium[row, t] = rate[row, t]
        level, before = rate[row, start], rate[row, start] / decay
        for t in range(start + 1, frames):
            level, before = g1 * level + (g2 * before + (rate[row, t] + TINY)), level
            calcium[row, t] = level if level > LEAST_CALCIUM else 0.0


@kernel
def pool_sums(
    x: Rows, weights: Rows, settings: Rows, wanted: Indices, rate: Rows, calcium: Rows, out: Rows
) -> None:
    """As `oasis_ar1.pool_sums`. The pools are refitted jointly, not greedily."""
    frames = x.shape[1]
    for row in wanted:
        g1, g2 = settings[row, 0] + settings[row, 1], -settings[row, 0] * settings[row, 1]
        offset, start = settings[row, 3], 0
        while start < frames - 1 and weights[row, start] == 0:
            start += 1
        # Calcium from before the recording takes two numbers to describe.
        second = start + 1 if rate[row, start] > 0 else -1
        mass = error = squares = xx = xu = uu = uk = kk = xk = 0.0
        m00 = m01 = m11 = x0 = x1 = u0 = u1 = k0 = k1 = 0.0
        for back in range(frames):
            t = frames - 1 - back
            weight, value = weights[row, t], x[row, t] - offset
            residual = value - calcium[row, t]
            mass, error = mass + weight, error + weight * residual
            squares += weight * residual * residual
            xx, xu = xx + weight * value * value, xu + weight * value
            m00, x0, u0 = m00 + weight, x0 + weight * value, u0 + weight
            k0 += _penalty_share(g1, g2, back)
            if (rate[row, t] > 0 or t == second) and m00 > 0:
                inverse = 1 / m00
                level, unit, gain = x0 * inverse, u0 * inverse, m01 * inverse
                xx, xu, uu = xx - level * x0, xu - level * u0, uu - unit * u0
                uk, kk, xk = uk + unit * k0, kk + k0 * k0 * inverse, xk + level * k0
                x1, u1, k1, m11 = x1 - gain * x0, u1 - gain * u0, k1 - gain * k0, m11 - gain * m01
                m00 = m01 = x0 = u0 = k0 = 0.0
            x0, x1 = earlier_vector(g1, g2, x0, x1)
            u0, u1 = earlier_vector(g1, g2, u0, u1)
            k0, k1 = earlier_vector(g1, g2, k0, k1)
            m00, m01, m11 = earlier_matrix(g1, g2, m00, m01, m11)
        sums = (mass, error, squares, xx, xu, mass + uu, uk, kk, xk)
        for column in range(len(sums)):
            out[row, column] = sums[column]
