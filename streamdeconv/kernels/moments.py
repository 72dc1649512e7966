"""The power of white noise in whole traces, which are rows. Missing samples are skipped."""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel


@kernel
def high_band_power(
    x: NDArray[np.float64], weights: NDArray[np.float64], power: NDArray[np.float64]
) -> None:
    """The mean power from a quarter to half of the frame rate, which is white noise's variance.

    The band is cut by the half-band Butterworth filter (1 - z)^3 / (1 + z^2 / 3), whose gain on
    white noise is 18. Gaps are closed up, which leaves white noise white. With too few samples
    for that filter, the first difference stands in. With `weights` (else an empty array) the mean
    is weighted, each output of the filter by the least weight of the four samples that make it.
    """
    for row in range(len(x)):
        last = slope = bend = out = older = energy = mass = rough = 0.0
        w0 = w1 = w2 = w3 = weight = 1.0
        count = 0
        for t in range(x.shape[1]):
            value = x[row, t]
            if not abs(value) < np.inf:
                continue
            if len(weights):
                w0, w1, w2, w3 = weights[row, t], w0, w1, w2
                weight = w0 if w0 < w1 else w1
                weight = weight if weight < w2 else w2
                weight = weight if weight < w3 else w3
            new_slope = value - last
            new_bend = new_slope - slope
            if count > 2:
                out, older = new_bend - bend - older * (1 / 3), out
                energy, mass = energy + weight * out * out, mass + weight
            if count:
                rough += new_slope * new_slope
            last, slope, bend, count = value, new_slope, new_bend, count + 1
        if count > 5 and mass > 0:
            power[row] = energy / (18 * mass)
        else:
            power[row] = rough / (2 * (count - 1)) if count > 1 else 0.0
