"""Live binned, block and spike: proximal Newton steps on a sliding window, fused with tracking."""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel, threaded_kernel
from streamdeconv.kernels.kalman import (
    Covariance,
    Poles,
    Stages,
    correct_covariance,
    correct_mean,
    predict_covariance,
    predict_mean,
)
from streamdeconv.kernels.lanes import LANES, Lanes, is_nan, minimum, single, where
from streamdeconv.kernels.threads import share
from streamdeconv.kernels.tiles import Tile, store, tile
from streamdeconv.kernels.tracking import ABSENT, TINY, Step, Tracking, observe

# Rows of the state: the filter at the frame before the window, then a ring of frames.
MEAN, COVARIANCE, RING = 0, 3, 9
SIGNAL, TERM, SIGN, FRAME_ROWS = range(4)
# Rows of a thread's scratch, for each frame.
GAIN, PULL, WORK_ROWS = 0, 3, 4

_STEP, _FREE_STEP, _HELD_STEP = 3.0, 1e3, 1e-10


class Lasso(NamedTuple):
    state: NDArray[np.float32]
    work: NDArray[np.float32]
    poles: NDArray[np.float32]
    third: bool
    sparse_rate: bool
    lag: int
    iterations: int
    weight: float
    weight_per_noise: float


@inline
def _drive(state: Tile, row: int, weight: Lanes, free: bool) -> tuple[Lanes, Lanes]:
    if free:
        return state[row + TERM], single(_FREE_STEP)
    sign = state[row + SIGN]
    return state[row + TERM] - _STEP * weight * sign, abs(sign) * _STEP + _HELD_STEP


@inline
def _filter(
    mean: Stages, cov: Covariance, x: Lanes, drive: tuple[Lanes, Lanes], poles: Poles, third: bool
) -> tuple[Stages, Covariance, Stages, Lanes]:
    mean = predict_mean(mean, drive[0], poles, third)
    cov = predict_covariance(cov, drive[1], poles, third)
    error = where(is_nan(x), 0, x - mean[0])
    pull = error / (1 + cov[0])
    cov, gains = correct_covariance(cov, where(is_nan(x), 0, 1), third)
    return correct_mean(mean, gains, error, third), cov, gains, pull


@inline
def _load(state: Tile) -> tuple[Stages, Covariance]:
    v = COVARIANCE
    return (state[0], state[1], state[2]), (
        state[v],
        state[v + 1],
        state[v + 2],
        state[v + 3],
        state[v + 4],
        state[v + 5],
    )


@kernel
def _advance_tiles(part: int, parts: int, step: Step, how: Tracking, lasso: Lasso) -> None:
    window = (lasso.state.shape[1] - RING) // FRAME_ROWS
    poles, third = (lasso.poles[0], lasso.poles[1], lasso.poles[2]), lasso.third
    order = 3 if third else 2
    work = tile(lasso.work, part)
    frames = min(step.frame + 1, window)
    begin = step.frame + 1 - frames
    end_row = RING + window * FRAME_ROWS
    newest = RING + step.frame % window * FRAME_ROWS
    oldest = RING + begin % window * FRAME_ROWS
    read = frames - 1 - lasso.lag
    iterations = 0 if step.code == ABSENT and not len(step.rate) else lasso.iterations
    first, last = share(len(step.tracked), part, parts)
    for index in range(first, last):
        state = tile(lasso.state, index)
        signal, noise = observe(step, how, index)
        weight = minimum(lasso.weight + lasso.weight_per_noise * noise, 1e30)
        if begin > 0:
            mean, cov = _load(state)
            drive = _drive(state, newest, weight, begin - 1 < order)
            mean, cov, _, _ = _filter(mean, cov, state[newest + SIGNAL], drive, poles, third)
            for k in range(3):
                state[MEAN + k] = where(abs(mean[k]) < TINY, 0, mean[k])
            for k in range(6):
                state[COVARIANCE + k] = cov[k]
        state[newest + SIGNAL], state[newest + TERM], state[newest + SIGN] = signal, 0, 0
        calcium = rate = single(0)
        for _ in range(iterations):
            mean, cov = _load(state)
            kept_mean, kept_cov = mean, cov
            row = oldest
            for t in range(frames):
                drive = _drive(state, row, weight, begin + t < order)
                mean, cov, gains, pull = _filter(
                    mean, cov, state[row + SIGNAL], drive, poles, third
                )
                at = t * WORK_ROWS
                work[at], work[at + 1], work[at + 2] = gains
                work[at + PULL] = pull
                if t == read:
                    kept_mean, kept_cov = mean, cov
                row = row + FRAME_ROWS if row + FRAME_ROWS < end_row else RING
            a0 = a1 = a2 = single(0)
            row = later_row = newest
            later = latest = single(0)
            for t in range(frames - 1, -1, -1):
                at = t * WORK_ROWS
                if t == read:
                    m, v = kept_mean, kept_cov
                    calcium = m[0] + v[0] * a0 + v[1] * a1 + v[3] * a2
                    rate = m[1] + v[1] * a0 + v[2] * a1
                    if third:
                        rate = m[2] + v[3] * a0 + v[4] * a1 + v[5] * a2
                a0 += work[at + PULL] - work[at] * a0 - work[at + 1] * a1 - work[at + 2] * a2
                a1 += a0
                dual = a1 + a2
                a0, a1, a2 = poles[0] * a0, poles[1] * a1, poles[2] * dual
                free = begin + t < order
                centre, variance = _drive(state, row, weight, free)
                term = centre + variance * dual
                sign = state[row + SIGN]
                stays = term * sign > 0
                if t == read and lasso.sparse_rate:
                    rate = where(stays, term, 0)
                state[row + TERM] = term if free else where(stays, term, 0)
                state[row + SIGN] = where(stays, sign, 0)
                peak = (abs(later) > weight) & (abs(later) >= abs(latest))
                peak &= (abs(later) >= abs(dual)) | (later * dual < 0)
                state[later_row + SIGN] = where(
                    peak, where(later > 0, 1, -1), state[later_row + SIGN]
                )
                later, latest, later_row = where(sign == 0, dual, 0), later, row
                row = (row if row > RING else end_row) - FRAME_ROWS
        if begin + read < order - 1 + lasso.sparse_rate:
            rate = single(0)
        store(step.rate, index * LANES, rate)
        store(step.calcium, index * LANES, calcium)


@threaded_kernel
def advance(threads: int, step: Step, how: Tracking, lasso: Lasso) -> None:
    if threads == 1:
        _advance_tiles(np.int64(0), threads, step, how, lasso)
    else:
        for part in prange(threads):
            _advance_tiles(np.int64(part), threads, step, how, lasso)
