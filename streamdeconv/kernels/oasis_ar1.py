"""Weighted AR(1) OASIS, a trace at a time (Friedrich et al. 2017, eqs. S1, S4 and S14).

Traces are rows. `x` is finite, and a missing sample has no weight. The columns of `settings` are
decay, rise (unused here), lam and offset. Only the `wanted` rows are touched.
"""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel

Rows = NDArray[np.float64]
Indices = NDArray[np.intp]

# Denormal numbers are slow. A little is added to all that decays, and less calcium is output as 0.
TINY = 1e-60
LEAST_CALCIUM = 1e-30
# A pool's level is its total over its mass. Its power is the decay over its whole length.
_TOTAL, _MASS, _POWER, _LENGTH = range(4)
POOL_SIZE = _LENGTH + 1
_WORTHWHILE = 0.8  # once a pass leaves more than this share of the pools, the stack is faster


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
    """Exact if `smallest`, the least rate of an event, is 0. `pools` has a row for each frame."""
    frames = x.shape[1]
    for row in wanted:
        g, lam, offset = settings[row, 0], settings[row, 2], settings[row, 3]
        for t in range(frames):
            pools[t, _TOTAL] = weights[row, t] * (x[row, t] - offset) - lam * (1 - g)
            pools[t, _MASS], pools[t, _POWER], pools[t, _LENGTH] = weights[row, t], g, 1.0
            rate[row, t] = 0
        pools[frames - 1, _TOTAL] -= lam * g
        left, before = frames, 2 * frames
        while smallest == 0 and left < _WORTHWHILE * before:  # with it, the order matters
            left, before = _merge_neighbours(pools, left), left

        count = skipped = 0
        for pool in range(left):
            total, mass = pools[pool, _TOTAL], pools[pool, _MASS]
            power, length = pools[pool, _POWER], pools[pool, _LENGTH]
            while count:
                top = np.uintp(count - 1)
                held, heavy, decayed = pools[top, _TOTAL], pools[top, _MASS], pools[top, _POWER]
                least = (held * decayed if held > 0 else 0.0) + smallest * heavy
                if mass > 0 and total * heavy > least * mass:
                    break
                total, mass = held + decayed * total, heavy + decayed * decayed * mass
                power, length = power * decayed + TINY, length + pools[top, _LENGTH]
                count -= 1
            top = np.uintp(count)
            pools[top, _TOTAL], pools[top, _MASS] = total, mass
            pools[top, _POWER], pools[top, _LENGTH] = power, length
            if mass > 0:
                count += 1
            else:  # there is no calcium before the first sample that is seen
                skipped += int(length)

        reach, first = 0.0, skipped
        for pool in range(count):
            level = pools[pool, _TOTAL] / pools[pool, _MASS]
            if level > reach:
                rate[row, first] = level - reach
                reach = level
            reach, first = reach * pools[pool, _POWER], first + int(pools[pool, _LENGTH])
        level = 0.0
        for t in range(frames):
            level = g * level + (rate[row, t] + TINY)
            calcium[row, t] = level if level > LEAST_CALCIUM else 0.0


@kernel
def _merge_neighbours(pools: Rows, count: int) -> int:
    """Merge each pool that lies below its neighbour, in place; returns how many are left.

    Merges may come in any order. These take no branch, whereas in noise the stack's is a toss-up.
    """
    last = np.uintp(0)
    total = mass = power = length = reach = heavy = 0.0
    for pool in range(count):
        own, weight = pools[pool, _TOTAL], pools[pool, _MASS]
        decay, span = pools[pool, _POWER], pools[pool, _LENGTH]
        merge = own * heavy < reach * weight
        reach, heavy = own * decay, weight
        kept = 1.0 if merge else 0.0
        scale = power if merge else 1.0
        total, mass = kept * total + scale * own, kept * mass + scale * scale * weight
        power, length = scale * decay + TINY, kept * length + span
        last += np.uintp(not merge)
        top = last - np.uintp(1)
        pools[top, _TOTAL], pools[top, _MASS] = total, mass
        pools[top, _POWER], pools[top, _LENGTH] = power, length
    return int(np.intp(last))


@kernel
def pool_sums(
    x: Rows, weights: Rows, settings: Rows, wanted: Indices, rate: Rows, calcium: Rows, out: Rows
) -> None:
    """Fill the columns of `out` in the order of `methods.oasis_fit.Sums`.

    Pools start where `rate` is positive. While they stay, the calcium is a projection, linear in
    the data (x), a constant (u) and the penalty (k). A backward sweep gives all inner products.
    """
    frames = x.shape[1]
    for row in wanted:
        g, offset = settings[row, 0], settings[row, 3]
        mass = error = squares = xx = xu = uu = uk = kk = xk = m0 = x0 = u0 = 0.0
        k0 = 1.0
        for back in range(frames):
            t = np.uintp(frames - 1 - back)
            weight, value = weights[row, t], x[row, t] - offset
            residual = value - calcium[row, t]
            mass, error = mass + weight, error + weight * residual
            squares += weight * residual * residual
            xx, xu = xx + weight * value * value, xu + weight * value
            m0, x0, u0 = g * g * m0 + weight, g * x0 + weight * value, g * u0 + weight
            k0 = g * k0 + (1 - g)
            if rate[row, t] > 0:
                level, unit = x0 / m0, u0 / m0
                xx, xu, uu = xx - level * x0, xu - level * u0, uu - unit * u0
                uk, kk, xk = uk + unit * k0, kk + k0 * k0 / m0, xk + level * k0
                m0 = x0 = u0 = k0 = 0.0
        sums = (mass, error, squares, xx, xu, mass + uu, uk, kk, xk)
        for column in range(len(sums)):
            out[row, column] = sums[column]
