"""The two passes over a whole recording that its baseline needs: to blocks, and back to frames."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel

Floats = NDArray[Any]
Doubles = NDArray[np.float64]


@kernel
def summarise_blocks(
    y: Floats, start: int, edges: NDArray[np.int64], level: Doubles, change: Doubles
) -> None:
    """For the pixels from `start` on, each block's mean and its mean |y[t] - y[t-1]|.

    Both are (pixels, blocks), and inf where a block has no data. Gaps are skipped.
    """
    pixels = len(level)
    previous = np.full(pixels, np.nan)
    total, travel, count = np.zeros(pixels), np.zeros(pixels), np.zeros(pixels)
    for block in range(len(edges) - 1):
        for t in range(edges[block], edges[block + 1]):
            row = y[t, start : start + pixels]
            for p in range(pixels):
                value, before = np.float64(row[p]), previous[p]
                seen = abs(value) < np.inf
                step = abs(value - before)
                total[p] += value if seen else 0.0
                count[p] += 1.0 if seen else 0.0
                travel[p] += step if step < np.inf else 0.0
                previous[p] = value if seen else before
        for p in range(pixels):
            level[p, block] = total[p] / count[p] if count[p] else np.inf
            change[p, block] = travel[p] / count[p] if count[p] else np.inf
            total[p] = travel[p] = count[p] = 0.0


@kernel
def subtract_line(
    y: Floats, start: int, centres: Doubles, knots: Doubles, x: Floats, baseline: Floats
) -> None:
    """Join `knots` (blocks, pixels) by straight lines into `baseline`; x = y - baseline.

    `baseline` has a single row if there is a single knot.
    """
    stop, last, block = start + knots.shape[1], len(centres) - 1, 0
    for t in range(len(y)):
        while block < last and centres[block + 1] <= t:
            block += 1
        following = min(block + 1, last)
        part = max(t - centres[block], 0.0) / max(centres[following] - centres[block], 1.0)
        left, right = knots[block], knots[following]
        row, rest, base = y[t, start:stop], x[t, start:stop], baseline[t if last else 0, start:stop]
        for p in range(len(row)):
            level = left[p] + part * (right[p] - left[p])
            base[p] = level
            rest[p] = row[p] - level
