"""Undoing what the linear model leaves out of an indicator's response."""

import numpy as np

from streamdeconv.methods.contract import PerPixel, Solution, Traces
from streamdeconv.model.kinetics import Kinetics, pole


def linearise(x: Traces, noise: PerPixel, kinetics: Kinetics) -> Traces:
    """Compress signals above the noise by the indicator's exponent."""
    knee = np.where(noise > 0, 3 * noise, 1)
    curved = knee * ((1 + np.maximum(x, 0) / knee) ** kinetics.exponent - 1) / kinetics.exponent
    return np.where(x > 0, curved, x).astype(x.dtype)


def undo_delay(solution: Solution, fs: float, kinetics: Kinetics) -> int:
    """Move the solution earlier by the onset delay, and return that in frames."""
    delay = min(round(kinetics.onset_delay * fs), len(solution.rate) - 1)
    if delay:
        rate, calcium = solution.rate, solution.calcium
        tail = calcium[-1] * pole(solution.params["tau"], fs) ** np.arange(1, delay + 1)[:, None]
        rate[:-delay], rate[-delay:] = rate[delay:], 0
        calcium[:-delay], calcium[-delay:] = calcium[delay:], tail
    return delay
