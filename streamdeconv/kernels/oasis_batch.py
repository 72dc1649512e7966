"""Exact AR(1) OASIS over a whole recording (Friedrich et al. 2017)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel


@kernel
def solve_pixels(
    x: NDArray[Any],
    decay: NDArray[np.float64],
    lam: NDArray[np.float64],
    rate: NDArray[Any],
    calcium: NDArray[Any],
    start: int,
    stop: int,
) -> None:
    frames = len(x)
    sums, weights, powers = np.empty(frames), np.empty(frames), np.empty(frames)
    firsts = np.empty(frames + 1, np.int64)
    for pixel in range(start, stop):
        g, count = decay[pixel], 0
        for t in range(frames):
            seen = np.isfinite(x[t, pixel])
            total = (x[t, pixel] if seen else 0.0) - lam[pixel] * (1 - g if t < frames - 1 else 1)
            weight, power, first = 1.0 * seen, g, t
            while count and (
                weight == 0
                or total * weights[count - 1] < sums[count - 1] * powers[count - 1] * weight
            ):
                count -= 1
                total = sums[count] + powers[count] * total
                weight = weights[count] + powers[count] ** 2 * weight
                power, first = power * powers[count], firsts[count]
            sums[count], weights[count], powers[count], firsts[count] = total, weight, power, first
            count += 1
        firsts[count] = frames
        level = 0.0
        for pool in range(count):
            value = sums[pool] / weights[pool] if weights[pool] > 0 else 0.0
            for t in range(firsts[pool], firsts[pool + 1]):
                jump = max(value - g * level, 0.0) if t == firsts[pool] else 0.0
                level = g * level + jump
                rate[t, pixel], calcium[t, pixel] = jump, level
