"""Frames that were dropped or fell in a pause. The model needs a place for each."""

from typing import Any

import numpy as np

from streamdeconv.demixing.events import MOST_DROPPED
from streamdeconv.demixing.stimulus import column
from streamdeconv.errors import InputError

_LONGEST_PAUSE = 3.0  # seconds; by then the calcium before a pause is forgotten


class Timing:
    """`times` is each frame's time in seconds, and `slots` its place among evenly spaced frames."""

    def __init__(self, frame_times: Any, frames: int, fs: float) -> None:
        self.slots, self.times = np.arange(frames), np.arange(frames) / fs
        if frame_times is None:
            return
        self.times = column(frame_times, "frame_times")
        if len(self.times) != frames:
            raise InputError(f"there are {len(self.times)} frame_times for {frames} frames")
        steps = np.diff(self.times)
        if np.isnan(steps).any() or np.sum(steps > 0) <= np.sum(steps < 0):
            raise InputError("frame_times should be rising times, with none missing")
        steps /= np.median(steps[steps > 0])
        pause = max(round(_LONGEST_PAUSE * fs), MOST_DROPPED + 2)
        # A clock that also has short steps is jittery or coarse: only its pauses prove anything.
        shortest_gap = MOST_DROPPED + 1.5 if np.mean(abs(steps) < 0.6) > 0.01 else 1.6
        counts = np.where(steps < -1, pause, np.where(steps < shortest_gap, 1, steps.round()))
        self.slots[1:] = np.cumsum(counts.clip(1, pause))

    def spaced(self, values: np.ndarray) -> np.ndarray:
        """Time-first `values` with NaN in the gaps."""
        if self.slots[-1] < len(values):
            return values
        shape = (self.slots[-1] + 1, *values.shape[1:])
        result = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
        result[self.slots] = values
        return result

    def at_frames(self, spikes: np.ndarray) -> np.ndarray:
        """Spikes by the movie's own frames; one in a gap goes to the frame after it."""
        return np.asarray(np.diff(np.cumsum(spikes)[self.slots], prepend=0) > 0)
