"""First differences under a moving average (Stern et al. 2020, eq. 24), fused with tracking."""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel, threaded_kernel
from streamdeconv.kernels.lanes import LANES, Lanes, any_lane, is_nan, single, where
from streamdeconv.kernels.threads import share
from streamdeconv.kernels.tiles import Tile, store, tile
from streamdeconv.kernels.tracking import Step, Tracking, observe

# Rows of the state: the last signal seen, the frames since (inf: none yet), and a ring of signals.
LAST, GAP, RING = range(3)


class Averages(NamedTuple):
    state: NDArray[np.float32]
    taps: NDArray[np.float32]  # for rate and for calcium, a row for each frame, the newest first


@inline
def _take(state: Tile, newest: int, slots: int, signal: Lanes) -> None:
    """Calcium stays level after the last sample, and runs straight through a gap once it ends."""
    seen, last, gap = ~is_nan(signal), state[LAST], state[GAP]
    state[RING + newest] = state[LAST] = where(seen, signal, last)
    state[GAP] = where(seen, 0, gap + 1)
    row = newest
    for back in range(1, slots):
        inside = seen & (gap >= back)
        if not any_lane(inside):
            break
        row = row - 1 if row else slots - 1
        bridge = signal + (last - signal) * (back / (gap + 1))
        state[RING + row] = where(inside, bridge, state[RING + row])


@kernel
def _advance_tiles(first: int, last: int, step: Step, how: Tracking, averages: Averages) -> None:
    taps = averages.taps
    slots = len(taps)
    newest = step.frame % slots
    for index in range(first, last):
        state = tile(averages.state, index)
        _take(state, newest, slots, observe(step, how, index)[0])
        if len(step.rate):
            rate, calcium, row = single(0), single(0), newest
            for back in range(slots):
                rate += taps[back, 0] * state[RING + row]
                calcium += taps[back, 1] * state[RING + row]
                row = row - 1 if row else slots - 1
            store(step.rate, index * LANES, rate)
            store(step.calcium, index * LANES, calcium)


@threaded_kernel
def advance(threads: int, step: Step, how: Tracking, averages: Averages) -> None:
    tiles = len(step.tracked)
    if threads == 1:
        _advance_tiles(0, tiles, step, how, averages)
    else:
        for part in prange(threads):
            first, last = share(tiles, part, threads)
            _advance_tiles(first, last, step, how, averages)
