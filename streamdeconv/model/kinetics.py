"""The indicator's response, as the options and their preset state it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdeconv.errors import InputError, warn
from streamdeconv.model.indicators import find_indicator
from streamdeconv.model.methods import find_method
from streamdeconv.model.options import Options

DEFAULT_TAU = 0.7  # seconds
DEFAULT_RISE_FRACTION = 0.1  # of tau, for the methods that are always AR(2)
_LONGEST_PLAUSIBLE_TAU = 20.0


@dataclass(frozen=True)
class Kinetics:
    tau: float | None  # None: not stated; batch estimates it, and a stream takes DEFAULT_TAU
    tau_rise: float | None
    onset_delay: float
    exponent: float


def pole(tau: Any, fs: float) -> Any:
    """The decay per frame of a time constant, or of an array of them; 0 for no time at all."""
    with np.errstate(divide="ignore"):
        return np.exp(-1 / (np.asarray(tau, float) * fs))[()]


def resolve_kinetics(options: Options, fs: float, default_tau: float | None = None) -> Kinetics:
    """Merge explicit options over the preset, and check the result against the frame rate."""
    tau, delay, exponent = default_tau, 0.0, 1.0
    if options.indicator is not None:
        preset = find_indicator(options.indicator)
        tau = preset.tau
        if find_method(options.method).single_cell:
            delay, exponent = preset.onset_delay, preset.exponent
    tau = options.tau or tau
    if tau is not None:
        _check_times(tau, options.tau_rise, fs)
    return Kinetics(
        tau,
        options.tau_rise,
        delay if options.onset_delay is None else options.onset_delay,
        options.exponent or exponent,
    )


def _check_times(tau: float, tau_rise: float | None, fs: float) -> None:
    if tau_rise is not None and tau_rise >= tau:
        raise InputError(
            f"tau_rise ({tau_rise:g} s) should be shorter than tau ({tau:g} s); both are in seconds"
        )
    if tau > _LONGEST_PLAUSIBLE_TAU:
        warn(f"tau = {tau:g} is in seconds; if you meant milliseconds (ms), use {tau / 1000:g}")
    elif tau * fs <= 1:
        warn(f"tau = {tau:g} s is a frame or less at {fs:g} Hz, so there is little decay to undo")
