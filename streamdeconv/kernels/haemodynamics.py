"""Causal per-pixel regression of the blue frames on the violet ones.

The regressors are the last violet frame and its change since the one before: together they predict
the artefact at the blue frame's own time, which matters for the heartbeat. They are fitted on
signals less their recent means, so that bleaching of the two channels does not enter the fit.
"""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel
from streamdeconv.kernels.lanes import LANES, Lanes, is_nan, maximum, where
from streamdeconv.kernels.tiles import Tile, load, store, tile

Floats = NDArray[np.float32]

# Rows of the state: means, then covariances of blue (B), violet (V) and its change (D).
COUNT, RECENT_BLUE, RECENT_VIOLET, RESTING_VIOLET, VV, VD, DD, BV, BD, ROWS = range(10)
_TINY = 1e-30
_FRAMES_BEFORE_FIT = 10


@inline
def _follow(state: Tile, row: int, value: Lanes, weight: Lanes) -> Lanes:
    """Move a running mean towards `value` where the weight is not zero."""
    mean = state[row]
    mean = where(weight > 0, mean + weight * (value - mean), mean)
    mean = where(abs(mean) < _TINY, 0, mean)
    state[row] = mean
    return mean


@kernel
def correct(
    states: Floats,
    blue: Floats,
    violet: Floats,
    violet_before: Floats,
    recent_frames: float,
    fit_frames: float,
) -> None:
    """Take the predicted artefact out of `blue`, in place. Its resting level stays."""
    for index in range(len(states)):
        state, start = tile(states, index), index * LANES
        b, v = load(blue, start), load(violet, start)
        d = v - load(violet_before, start)
        complete = ~is_nan(b + d)
        count = state[COUNT] + where(complete, 1, 0)
        state[COUNT] = count
        fast = where(complete, maximum(1 / count, 1 / recent_frames), 0)
        slow = where(complete, maximum(1 / count, 1 / fit_frames), 0)

        b_swing = b - _follow(state, RECENT_BLUE, b, fast)
        v_swing = v - _follow(state, RECENT_VIOLET, v, fast)
        resting = _follow(state, RESTING_VIOLET, v, slow)
        vv = _follow(state, VV, v_swing * v_swing, slow)
        vd = _follow(state, VD, v_swing * d, slow)
        dd = _follow(state, DD, d * d, slow)
        bv = _follow(state, BV, b_swing * v_swing, slow)
        bd = _follow(state, BD, b_swing * d, slow)

        overlap = vd / vv
        slope_gain = (bd - overlap * bv) / (1.001 * dd - overlap * vd)
        level_gain = bv / vv - overlap * slope_gain
        artefact = level_gain * (v - resting) + slope_gain * where(is_nan(d), 0, d)
        fitted = (count >= _FRAMES_BEFORE_FIT) & (vv > 0) & (dd > 0)
        store(blue, start, where(fitted, b - artefact, b))
