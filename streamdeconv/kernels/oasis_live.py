"""Fixed-lag AR(1) OASIS, fused with tracking into one pass over each tile.

With the published past held fixed, the pool merges of Friedrich et al. 2017 come to

    c[t] = max(g c[t-1], min over j of  sum_{i<=j} g^i (w x[t+i] - shift[i]) / sum_{i<=j} w g^2i)

where w is 0 for missing data, and the shift is lam (1 - g), or lam on a recording's last frame.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel, threaded_kernel
from streamdeconv.kernels.lanes import (
    LANES,
    Lanes,
    any_lane,
    is_nan,
    maximum,
    minimum,
    single,
    where,
)
from streamdeconv.kernels.threads import share
from streamdeconv.kernels.tiles import Tile, store, tile
from streamdeconv.kernels.tracking import TINY, Step, Tracking, observe

Floats = NDArray[np.float32]

# Rows of the solver's state: the last published calcium, then a ring of the last lag + 1 signals.
CALCIUM, RING = 0, 1
# Columns of the window table, which has a row for each frame from the estimated one on.
POWER, SHIFT, INVERSE_WEIGHT = range(3)


class Pools(NamedTuple):
    state: Floats
    window: Floats
    decay: float
    lam: float
    lam_per_noise: float  # the penalty is lam + lam_per_noise * the pixel's noise


def window_table(decay: float, frames: int, ends_recording: bool) -> Floats:
    """g^i, the sum of the shifts so far for lam = 1, and the inverse of the weight so far."""
    power = decay ** np.arange(frames)
    power[power < 1e-12] = 0
    shift = np.full(frames, 1 - decay)
    if ends_recording:
        shift[-1] = 1
    columns = [power, np.cumsum(power * shift), 1 / np.cumsum(power**2)]
    return np.stack(columns, axis=1).astype(np.float32)


@inline
def _lowest_pool(state: Tile, slot: int, slots: int, window: Floats, lam: Lanes) -> Lanes:
    total, lowest = single(0), single(np.inf)
    row = slot
    for ahead in range(len(window)):
        total += window[ahead, POWER] * state[RING + row]
        pool = (total - lam * window[ahead, SHIFT]) * window[ahead, INVERSE_WEIGHT]
        lowest = minimum(lowest, pool)
        row = row + 1 if row + 1 < slots else 0
    gaps = is_nan(total)
    if not any_lane(gaps):
        return lowest

    # Missing data gives each pixel its own weights, and so costs a division.
    missing = is_nan(state[RING + slot])
    total, weight, bridged = single(0), single(0), where(missing, 0, np.inf)
    row = slot
    for ahead in range(len(window) if any_lane(~missing) else 0):
        power, x = window[ahead, POWER], state[RING + row]
        total += where(is_nan(x), 0, power * x)
        weight += where(is_nan(x), 0, power * power)
        bridged = minimum(bridged, (total - lam * window[ahead, SHIFT]) / weight)
        row = row + 1 if row + 1 < slots else 0
    return where(gaps, bridged, lowest)


@kernel
def _advance_tiles(first: int, last: int, step: Step, how: Tracking, pools: Pools) -> None:
    slots = pools.state.shape[1] - RING
    newest, oldest = step.frame % slots, (step.frame + 1) % slots
    for index in range(first, last):
        state = tile(pools.state, index)
        signal, noise = observe(step, how, index)
        state[RING + newest] = signal
        lam = pools.lam + pools.lam_per_noise * noise
        decayed = pools.decay * state[CALCIUM]
        decayed = where(decayed < TINY, 0, decayed)
        calcium = maximum(decayed, _lowest_pool(state, oldest, slots, pools.window, lam))
        state[CALCIUM] = calcium
        store(step.rate, index * LANES, calcium - decayed)
        store(step.calcium, index * LANES, calcium)


@threaded_kernel
def advance(threads: int, step: Step, how: Tracking, pools: Pools) -> None:
    tiles = len(step.tracked)
    if threads == 1:
        _advance_tiles(0, tiles, step, how, pools)
    else:
        for part in prange(threads):
            first, last = share(tiles, part, threads)
            _advance_tiles(first, last, step, how, pools)
