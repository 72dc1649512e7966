"""ROI traces from a frame, and triggers from their rates."""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel
from streamdeconv.kernels.lanes import LANES, single, where
from streamdeconv.kernels.tiles import tile
from streamdeconv.kernels.tracking import read_pixels

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

# Columns of the trigger table. The last two are state.
THRESHOLD, RELEASE, IN_NOISE_UNITS, REFRACTORY_FRAMES, ARMED, QUIET_FRAMES, COLUMNS = range(7)


@kernel
def weighted_means(
    raw: NDArray[np.uint8],
    code: int,
    bounds: Integers,
    spans: NDArray[np.int32],
    patterns: Floats,
    traces: Floats,
) -> None:
    """Each ROI's mean over its usable pixels, or NaN if it has none.

    ROI i is `spans[bounds[i] : bounds[i + 1]]`; a span is a place in the frame, and which row of
    `patterns` holds the weights of the LANES pixels from there on.
    """
    sums = np.empty((1, 2, LANES), np.float32)
    weights_of, summed = tile(patterns, 0), tile(sums, 0)
    for roi in range(len(traces)):
        total = weight = single(0)
        for span in range(bounds[roi], bounds[roi + 1]):
            value, _ = read_pixels(raw, code, spans[span, 0])
            weights, usable = weights_of[spans[span, 1]], abs(value) < np.inf
            total = where(usable, total + weights * value, total)
            weight = where(usable, weight + weights, weight)
        summed[0], summed[1] = total, weight
        for half in (16, 8, 4, 2, 1):
            for lane in range(half):
                sums[0, 0, lane] += sums[0, 0, lane + half]
                sums[0, 1, lane] += sums[0, 1, lane + half]
        traces[roi] = sums[0, 0, 0] / sums[0, 1, 0]


@kernel
def step_triggers(
    table: NDArray[np.float64],
    bounds: Integers,
    rois: Integers,
    weights: NDArray[np.float64],
    rate: Floats,
    noise: Floats,
    trusted: NDArray[np.bool_],
    fired: Integers,
    values: NDArray[np.float64],
) -> int:
    """Advance every trigger by a frame; list those that fire, and return their number."""
    count = 0
    for index in range(len(table)):
        trigger = table[index]
        value, variance, usable = 0.0, 0.0, True
        for term in range(bounds[index], bounds[index + 1]):
            value += weights[term] * rate[rois[term]]
            variance += (weights[term] * noise[rois[term]]) ** 2
            usable &= trusted[rois[term]]
        if trigger[IN_NOISE_UNITS]:
            value = value / np.sqrt(variance) if variance > 0 else 0.0
        if value >= trigger[THRESHOLD]:
            # A crossing that may not fire is spent all the same: a late pulse is a wrong pulse.
            if usable and trigger[ARMED] and trigger[QUIET_FRAMES] <= 0:
                fired[count], values[count] = index, value
                count += 1
                trigger[QUIET_FRAMES] = trigger[REFRACTORY_FRAMES]
            trigger[ARMED] = 0
        elif usable and value <= trigger[RELEASE]:
            trigger[ARMED] = 1
        trigger[QUIET_FRAMES] -= 1
    return count
