"""Noise and decay from (frames, pixels) data (Friedrich et al. 2017), skipping missing samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.lanes import LANES
from streamdeconv.kernels.moments import autocovariance, high_band_power
from streamdeconv.kernels.threads import for_blocks
from streamdeconv.model.kinetics import DEFAULT_TAU

_LAGS = 6
_LAG_SPACING_S = 1 / 30  # at higher frame rates, neighbouring lags differ by less than their noise
_STANDARD_ERRORS = 4.0  # by which the autocovariance must stand out from that of white noise


def estimate_noise(x: NDArray[Any], weights: NDArray[Any] | None = None) -> NDArray[np.float64]:
    """The root of the mean power between a quarter and a half of the frame rate."""
    flat, power = _flat(x), np.empty(x.shape[1])
    masses = flat[:0] if weights is None else _flat(weights.astype(flat.dtype, copy=False))
    for_blocks(
        lambda start, stop: high_band_power(flat, masses, len(x), power, start, stop),
        len(power),
        x.size,
        LANES,
    )
    return np.sqrt(power)


def estimate_tau(x: NDArray[Any], fs: float) -> NDArray[np.float64]:
    """The decay time from the autocovariance, without lag 0, which holds the noise.

    It is exactly DEFAULT_TAU where there is no more than noise, and where the root is negative,
    1 or more, or slower than the recording is long.
    """
    frames, pixels = x.shape
    spacing = max(min(round(_LAG_SPACING_S * fs), frames // (4 * _LAGS)), 1)
    flat, moments = _flat(x), np.empty((_LAGS + 1, pixels))
    for_blocks(
        lambda start, stop: autocovariance(flat, frames, spacing, moments, start, stop),
        pixels,
        x.size,
        LANES,
    )
    with np.errstate(all="ignore"):
        lagged = moments[1:] / moments[0]
        root = sum(lagged[1:] * lagged[:-1]) / sum(lagged[:-1] ** 2)
        tau = -spacing / (fs * np.log(root))
        evidence = np.maximum(lagged[0], sum(lagged) / np.sqrt(_LAGS)) * np.sqrt(frames)
        usable = (evidence > _STANDARD_ERRORS) & (tau > 0) & (tau < frames / fs)
    return np.where(usable, tau, DEFAULT_TAU)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view to hand to kernels, so that read-only recordings need none compiled of their own."""
    view = array.view()
    view.flags.writeable = False
    return view


def _flat(x: NDArray[Any]) -> NDArray[Any]:
    dtype = np.float32 if x.dtype == np.float32 else np.float64
    return read_only(np.ascontiguousarray(x, dtype).ravel())
