"""OASIS with a stack of pools, one pixel at a time (Friedrich et al. 2017, eqs. S10 to S13).

It is exact for AR(1). For AR(2), and with a smallest event, it is the paper's greedy method.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel
from streamdeconv.kernels.oasis_ar2 import coefficients, penalty_share

# Smaller values become 0 before they turn denormal and slow.
_LEAST_POWER = 1e-40
_LEAST_CALCIUM = 1e-30
# A pool: its quadratic (b, M), A to the power of its length, and the state that it hands on.
_B0, _B1, _M00, _M01, _M11, _A00, _A01, _A10, _A11, _NEXT, _LAST, _JUMP, _FIRST = range(13)


@kernel
def solve_pools(
    x: NDArray[Any],
    weights: NDArray[Any],
    settings: NDArray[np.float64],
    smallest: float,
    wanted: NDArray[np.bool_],
    rate: NDArray[Any],
    calcium: NDArray[Any],
) -> None:
    """Solve the `wanted` columns. The rows of `settings` are decay, rise, lam and offset.

    The first pool is calcium from before the recording, which decays by the slower pole (eq. S8).
    """
    frames = len(x)
    pools = np.empty((frames, _FIRST + 1))
    for pixel in np.flatnonzero(wanted):
        decay, rise, lam, offset = (
            settings[0, pixel],
            settings[1, pixel],
            settings[2, pixel],
            settings[3, pixel],
        )
        g1, g2 = coefficients(decay, rise)
        top = -1
        for t in range(frames):
            b0, m00 = -lam * penalty_share(g1, g2, frames - 1 - t), 0.0
            if math.isfinite(x[t, pixel]):
                m00 = weights[t, pixel] if len(weights) else 1.0
                b0 += m00 * (x[t, pixel] - offset)
            b1, m01, m11, a00, a01, a10, a11, first = 0.0, 0.0, 0.0, g1, g2, 1.0, 0.0, float(t)
            while top >= 0:
                expected, before = pools[top, _NEXT], pools[top, _LAST]
                if m00 > 0 and b0 - m01 * before >= (expected + smallest) * m00:
                    break
                p, q, r, s = pools[top, _A00], pools[top, _A01], pools[top, _A10], pools[top, _A11]
                b0, b1 = pools[top, _B0] + p * b0 + r * b1, pools[top, _B1] + q * b0 + s * b1
                upper, lower = m00 * p + m01 * r, m01 * p + m11 * r
                m11 = pools[top, _M11] + q * (m00 * q + m01 * s) + s * (m01 * q + m11 * s)
                m00 = pools[top, _M00] + p * upper + r * lower
                m01 = pools[top, _M01] + q * upper + s * lower
                a00, a01 = a00 * p + a01 * r, a00 * q + a01 * s
                a10, a11 = a10 * p + a11 * r, a10 * q + a11 * s
                if a10 < _LEAST_POWER:
                    a00 = a01 = a10 = a11 = 0.0
                first = pools[top, _FIRST]
                top -= 1
            if top >= 0:
                value = (b0 - m01 * before) / m00
                jump = max(value - expected, smallest)
            else:
                mass = m00 + (2 * m01 + m11 / decay) / decay
                jump = value = max((b0 + b1 / decay) / mass, 0.0) if mass > 0 else 0.0
                before = value / decay
            top += 1
            pools[top, _B0], pools[top, _B1] = b0, b1
            pools[top, _M00], pools[top, _M01], pools[top, _M11] = m00, m01, m11
            pools[top, _A00], pools[top, _A01], pools[top, _A10], pools[top, _A11] = (
                a00,
                a01,
                a10,
                a11,
            )
            pools[top, _NEXT], pools[top, _LAST] = (
                a00 * value + a01 * before,
                a10 * value + a11 * before,
            )
            pools[top, _JUMP], pools[top, _FIRST] = jump, first

        level = before = 0.0
        for pool in range(top + 1):
            jump = pools[pool, _JUMP]
            for t in range(
                int(pools[pool, _FIRST]), int(pools[pool + 1, _FIRST]) if pool < top else frames
            ):
                if level < _LEAST_CALCIUM:
                    level = before = 0.0
                level, before = g1 * level + g2 * before + jump, level if t else jump / decay
                rate[t, pixel], calcium[t, pixel], jump = jump, level, 0.0
