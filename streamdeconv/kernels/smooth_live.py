"""Live `smooth`: its converged solution is a fixed-lag Kalman smoother, here fused with tracking.

The filter rests at the frame being estimated, and each frame runs from there through the lag.
Its gains depend only on which frames were seen, so one table serves all pixels. A pixel with gaps
of its own has a filter of its own, until its covariance has come back to the common one.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel, threaded_kernel
from streamdeconv.kernels.lanes import LANES, Lanes, any_lane, double, is_nan, single, where
from streamdeconv.kernels.threads import share
from streamdeconv.kernels.tiles import Tile, store, tile
from streamdeconv.kernels.tracking import ABSENT, TINY, Step, Tracking, observe

# Rows of the state: the filtered calcium and rate of the frame before the estimated one (NaN for
# a pixel with its own filter), then a ring of the last lag + 1 signals.
CALCIUM, RATE, RING = range(3)
# Rows of a pixel's own filter: those two, then their covariance.
COVARIANCE, OWN_ROWS = 2, 5
# Columns of the table, which has a row for each frame from the estimated one on: whether it came,
# the variance of its change of rate, and the gains of the filter and of the estimate.
PRESENT, VARIANCE, TO_CALCIUM, TO_RATE, TO_FINAL_CALCIUM, TO_FINAL_RATE, COLUMNS = range(7)

_UNPENALISED = 1e9  # the variance of the first two frames' changes
_REJOIN = 1e-5


class Smoother(NamedTuple):
    state: NDArray[np.float32]
    own: NDArray[np.float64]
    table: NDArray[np.float32]
    common: NDArray[np.float64]  # the common covariance before this frame's step, and after it
    decay: float
    variance: float  # of a change of rate, over that of the noise: 1 / lam


Triple = tuple[Lanes, Lanes, Lanes]
Quad = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def _next_covariance(
    old: Triple, variance: float, seen: Lanes, decay: float
) -> tuple[Triple, Triple]:
    """One frame on: the covariance, then the gains and the inverse variance of the error."""
    of_rate = old[2] + variance
    between = decay * old[1] + of_rate
    of_calcium = decay * (decay * old[0] + old[1]) + between
    trust = seen / (1 + of_calcium)
    to_calcium, to_rate, kept = of_calcium * trust, between * trust, (1 - seen) + trust
    new = of_calcium * kept, between * kept, of_rate - to_rate * between
    return new, (to_calcium, to_rate, trust)


@inline
def _next_links(old: Quad, gains: Triple, decay: float) -> tuple[Quad, Lanes, Lanes]:
    """Carry on how the estimate's calcium and rate covary with the filter's. Give their gains."""
    calcium, rate = decay * old[0] + old[1], decay * old[2] + old[3]
    kept = 1 - gains[0]
    new = calcium * kept, old[1] - calcium * gains[1], rate * kept, old[3] - rate * gains[1]
    return new, calcium * gains[2], rate * gains[2]


@kernel
def _fill_table(step: Step, smoother: Smoother) -> None:
    table, common, decay = smoother.table, smoother.common, smoother.decay
    for ahead in range(len(table) - 1):
        for column in (PRESENT, VARIANCE):
            table[ahead, column] = table[ahead + 1, column]
    table[-1, PRESENT] = step.code != ABSENT
    table[-1, VARIANCE] = _UNPENALISED if step.frame < 2 else smoother.variance
    covariance = common[1, 0], common[1, 1], common[1, 2]
    links = 0.0, 0.0, 0.0, 0.0
    for ahead, row in enumerate(table):
        covariance, gains = _next_covariance(covariance, row[VARIANCE], row[PRESENT], decay)
        row[TO_CALCIUM], row[TO_RATE] = gains[0], gains[1]
        links, row[TO_FINAL_CALCIUM], row[TO_FINAL_RATE] = _next_links(links, gains, decay)
        if ahead == 0:
            links = covariance[0], covariance[1], covariance[1], covariance[2]
            for k in range(3):
                common[0, k], common[1, k] = common[1, k], covariance[k]


@inline
def _flushed(value: Lanes) -> Lanes:
    return where(abs(value) < TINY, 0, value)


@kernel
def _own_filters(smoother: Smoother, index: int, row: int, frames: int, out: Quad) -> Quad:
    """Redo the lanes of `out` that are NaN: filtered calcium and rate, then their estimates."""
    state, own = tile(smoother.state, index), tile(smoother.own, index)
    table, common, decay = smoother.table, smoother.common, smoother.decay
    apart = is_nan(state[CALCIUM])
    calcium, rate = where(apart, own[CALCIUM], state[CALCIUM]), where(apart, own[RATE], state[RATE])
    covariance = (
        where(apart, own[COVARIANCE], common[0, 0]),
        where(apart, own[COVARIANCE + 1], common[0, 1]),
        where(apart, own[COVARIANCE + 2], common[0, 2]),
    )
    final_calcium = final_rate = double(0)
    links = double(0), double(0), double(0), double(0)
    for ahead in range(frames):
        x = state[RING + row]
        seen = where(is_nan(x), 0, double(table[ahead, PRESENT]))
        covariance, gains = _next_covariance(covariance, table[ahead, VARIANCE], seen, decay)
        links, to_calcium, to_rate = _next_links(links, gains, decay)
        calcium = decay * calcium + rate
        error = where(is_nan(x), 0, x - calcium)
        calcium, rate = calcium + gains[0] * error, rate + gains[1] * error
        final_calcium, final_rate = final_calcium + to_calcium * error, final_rate + to_rate * error
        if ahead == 0:
            own[CALCIUM] = final_calcium = _flushed(calcium)
            own[RATE] = final_rate = _flushed(rate)
            own[COVARIANCE], own[COVARIANCE + 1], own[COVARIANCE + 2] = covariance
            links = covariance[0], covariance[1], covariance[1], covariance[2]
        row = row + 1 if row + 1 < len(table) else 0
    rejoins = is_nan(out[0]) & (abs(own[COVARIANCE] - common[1, 0]) <= _REJOIN * common[1, 0])
    rejoins &= abs(own[COVARIANCE + 2] - common[1, 2]) <= _REJOIN * common[1, 2]
    return (
        where(rejoins, single(own[CALCIUM]), out[0]),
        where(rejoins, single(own[RATE]), out[1]),
        where(is_nan(out[2]), single(final_calcium), out[2]),
        where(is_nan(out[2]), single(final_rate), out[3]),
    )


@inline
def _common_filter(
    state: Tile, table: NDArray[np.float32], decay: float, row: int, frames: int
) -> Quad:
    calcium, rate = state[CALCIUM], state[RATE]
    next_calcium = next_rate = final_calcium = final_rate = single(0)
    for ahead in range(frames):
        calcium = decay * calcium + rate
        error = state[RING + row] - calcium
        calcium += table[ahead, TO_CALCIUM] * error
        rate += table[ahead, TO_RATE] * error
        final_calcium += table[ahead, TO_FINAL_CALCIUM] * error
        final_rate += table[ahead, TO_FINAL_RATE] * error
        if ahead == 0:
            next_calcium = final_calcium = _flushed(calcium)
            next_rate = final_rate = _flushed(rate)
        row = row + 1 if row + 1 < len(table) else 0
    return next_calcium, next_rate, final_calcium, final_rate


@kernel
def _advance_tiles(first: int, last: int, step: Step, how: Tracking, smoother: Smoother) -> None:
    slots = len(smoother.table)
    newest, oldest = step.frame % slots, (step.frame + 1) % slots
    frames = slots if len(step.rate) else 1
    for index in range(first, last):
        state = tile(smoother.state, index)
        state[RING + newest] = single(0) if step.code == ABSENT else observe(step, how, index)[0]
        out = _common_filter(state, smoother.table, smoother.decay, oldest, frames)
        if any_lane(is_nan(out[2])):
            out = _own_filters(smoother, index, oldest, frames, out)
        state[CALCIUM], state[RATE] = out[0], out[1]
        store(step.calcium, index * LANES, out[2])
        store(step.rate, index * LANES, out[3])


@threaded_kernel
def advance(threads: int, step: Step, how: Tracking, smoother: Smoother) -> None:
    _fill_table(step, smoother)
    tiles = len(step.tracked)
    if threads == 1:
        _advance_tiles(0, tiles, step, how, smoother)
    else:
        for part in prange(threads):
            first, last = share(tiles, part, threads)
            _advance_tiles(first, last, step, how, smoother)
