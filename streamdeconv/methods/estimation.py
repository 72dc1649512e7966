"""Noise and decay from the data (Friedrich et al. 2017). Missing samples are skipped."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.model.kinetics import DEFAULT_TAU


def _centred(x: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    seen = np.isfinite(x)
    count = np.maximum(seen.sum(axis=0), 1)
    mean = np.where(seen, x, 0).sum(axis=0, dtype=float) / count
    return np.where(seen, x - mean, 0), count


def estimate_noise(x: NDArray[Any]) -> NDArray[np.float64]:
    """The root of the mean power between a quarter and a half of the frame rate."""
    centred, count = _centred(x)
    power = np.abs(np.fft.rfft(centred, axis=0)[-(-len(x) // 4) if len(x) > 1 else 0 :]) ** 2
    return np.asarray(np.sqrt(power.mean(axis=0) / count))


def estimate_tau(x: NDArray[Any], fs: float) -> NDArray[np.float64]:
    """The decay time from the autocovariance, or DEFAULT_TAU where that shows no decay."""
    centred, _ = _centred(x)
    lagged = np.array([(centred[k:] * centred[:-k]).sum(axis=0) for k in range(1, 7)])
    with np.errstate(all="ignore"):
        decay = (lagged[1:] * lagged[:-1]).sum(axis=0) / (lagged[:-1] ** 2).sum(axis=0)
        return np.where((decay > 0) & (decay < 1), -1 / (fs * np.log(decay)), DEFAULT_TAU)
