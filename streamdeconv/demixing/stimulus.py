"""The stimulus: checked, brought to the frames' clock, and scaled for the tuning kernels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdeconv.demixing.tuning import Tuning
from streamdeconv.errors import InputError, unknown, warn
from streamdeconv.model.validation import real_array

KERNELS = ("gaussian", "vonmises")
_GRID_POINTS = 201
_LONGEST_GAP = 5  # in typical steps between timestamps; nothing is known inside a longer one


@dataclass(frozen=True)
class Stimulus:
    values: np.ndarray  # one a frame, in the user's units; NaN where unknown
    period: float | None  # of a von Mises stimulus

    @property
    def _origin_and_unit(self) -> tuple[float, float]:
        if self.period is not None:
            return 0.0, self.period / (2 * np.pi)
        return float(np.nanmean(self.values)), float(np.nanstd(self.values))

    @property
    def scaled(self) -> np.ndarray:
        origin, unit = self._origin_and_unit
        return (self.values - origin) / unit

    def tuning(self, fields: np.ndarray, peak_hz: np.ndarray) -> Tuning:
        origin, unit = self._origin_and_unit
        centre, width = origin + unit * fields[:, 0], unit * np.exp(fields[:, 1])
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        if self.period is not None:
            low = -self.period / 2 if low < 0 else 0.0
            high, centre = low + self.period, low + (centre - low) % self.period
        kernel, grid = KERNELS[self.period is not None], np.linspace(low, high, _GRID_POINTS)
        return Tuning(kernel, centre, width, peak_hz, grid, self.period)


def kernel_name(kernel: str) -> str:
    name = re.sub(r"[-_ ]", "", kernel.lower())
    if name not in KERNELS:
        raise unknown("kernel", kernel, KERNELS)
    return name


def prepare(
    stimulus: Any, times: Any, frames: int, fs: float, kernel: str, period: float | None
) -> Stimulus | None:
    if period is not None and kernel != "vonmises":
        raise InputError('period is for a stimulus that wraps round; add kernel="vonmises"')
    if stimulus is None:
        if times is not None:
            raise InputError("stimulus_times was given without a stimulus")
        return None
    values = _column(stimulus, "the stimulus")
    if kernel == "vonmises" and period is None:
        period, known = 2 * np.pi, values[np.isfinite(values)]
        if len(known) and np.ptp(known) > 1.5 * period and abs(np.diff(known)).max() > 1.5 * period:
            warn(
                f"the stimulus runs from {known.min():g} to {known.max():g} but is read as "
                "radians; give period=360 for degrees, or the length of one lap"
            )
    if times is not None:
        values = _at_frames(values, _column(times, "stimulus_times"), frames, fs, period)
    elif len(values) != frames:
        raise InputError(
            f"the stimulus has {len(values)} values but the movie has {frames} frames; "
            "give one value a frame, or the stimulus's own timestamps"
        )
    if len(np.unique(values[np.isfinite(values)])) < 2:
        raise InputError("the stimulus never changes during the movie; check it, or leave it out")
    return Stimulus(values, period)


def _column(given: Any, what: str) -> np.ndarray:
    values = real_array(given, what).astype(float)
    if values.ndim == 0 or values.size != max(values.shape):
        raise InputError(f"{what} has shape {values.shape}; it should be one column of numbers")
    return np.where(np.isfinite(values), values, np.nan).ravel()


def _at_frames(
    values: np.ndarray, times: np.ndarray, frames: int, fs: float, period: float | None
) -> np.ndarray:
    if len(times) != len(values):
        raise InputError(f"the stimulus has {len(values)} values but {len(times)} timestamps")
    steps, wanted = np.diff(times), np.arange(frames) / fs
    if len(times) < 2 or not (steps >= 0).all() or times[0] == times[-1]:
        raise InputError("stimulus_times should be two or more rising times, with none missing")
    usual = np.median(steps[steps > 0])
    before = (np.searchsorted(times, wanted + 1e-6 / fs, "right") - 1).clip(0, len(steps) - 1)
    change = np.diff(values)[before]
    if period is not None:  # the short way round
        change = (change + period / 2) % period - period / 2
    share = ((wanted - times[before]) / np.maximum(steps[before], 1e-9 * usual)).clip(0, 1)
    result = values[before] + np.where(share > 1e-6, share * change, 0)
    distance = np.minimum(abs(wanted - times[before]), abs(times[before + 1] - wanted))
    open_ended = (wanted < times[0]) | (wanted > times[-1])
    unknown_here = (distance > usual) & (open_ended | (steps[before] > _LONGEST_GAP * usual))
    spans = (
        f"stimulus_times run from {times[0]:g} to {times[-1]:g} s and the frames from 0 to "
        f"{wanted[-1]:g} s"
    )
    if unknown_here.all():
        raise InputError(f"{spans}; give seconds from the first frame")
    if unknown_here.mean() > 0.05:
        warn(f"{spans}; {unknown_here.sum()} frames have no stimulus and do not shape the tuning")
    elif times[-1] - times[0] > 100 * wanted[-1]:
        warn(f"{spans}; they should be seconds, not milliseconds")
    return np.where(unknown_here, np.nan, result)
