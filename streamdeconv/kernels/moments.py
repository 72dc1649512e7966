"""Second moments of whole traces, a tile of pixels at a time. Missing samples are skipped.

`x` is a flattened (frames, pixels) array. Lanes past the last pixel hold junk that nobody reads.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel
from streamdeconv.kernels.lanes import LANES, Lanes, any_lane, double, minimum, where
from streamdeconv.kernels.tiles import Tile, load, store, tile


@kernel
def high_band_power(
    x: NDArray[Any],
    weights: NDArray[Any],
    frames: int,
    power: NDArray[np.float64],
    start: int,
    stop: int,
) -> None:
    """The mean power from a quarter to half of the frame rate, which is white noise's variance.

    The band is cut by the half-band Butterworth filter (1 - z)^3 / (1 + z^2 / 3), whose gain on
    white noise is 18. Gaps are closed up, which leaves white noise white. With too few samples
    for that filter, the first difference stands in. With `weights` (else an empty array) the mean
    is weighted, each output of the filter by the least weight of the four samples that make it.
    """
    pixels = len(power)
    for first in range(start, stop, LANES):
        count = last = slope = bend = out = older = energy = mass = rough = w1 = w2 = w3 = double(
            0.0
        )
        for t in range(frames):
            value = double(load(x, t * pixels + first))
            seen = abs(value) < np.inf
            new_slope = value - last
            new_bend = new_slope - slope
            new_out = where(count > 2, new_bend - bend - older * (1 / 3), 0.0)
            weight = where(seen & (count > 2), double(1.0), 0.0)
            if len(weights):
                w0 = double(load(weights, t * pixels + first))
                weight *= minimum(minimum(w0, w1), minimum(w2, w3))
                w1, w2, w3 = where(seen, w0, w1), where(seen, w1, w2), where(seen, w2, w3)
            energy, mass = where(seen, energy + weight * new_out * new_out, energy), mass + weight
            rough = where(seen & (count > 0), rough + new_slope * new_slope, rough)
            last, slope = where(seen, value, last), where(seen, new_slope, slope)
            bend, count = where(seen, new_bend, bend), where(seen, count + 1, count)
            out, older = where(seen, new_out, out), where(seen, out, older)
        few = where(count > 1, rough / (2 * (count - 1)), 0.0)
        store(power, first, where((count > 5) & (mass > 0), energy / (18 * mass), few))


@kernel
def autocovariance(
    x: NDArray[Any], frames: int, spacing: int, out: NDArray[np.float64], start: int, stop: int
) -> None:
    """Row k of `out`: the mean product of the pairs seen k * spacing frames apart, 0 if none."""
    lags, pixels = out.shape
    ring = 1
    while ring <= lags * spacing:
        ring *= 2
    history, totals = np.empty((2, ring, LANES)), np.empty((2, lags, LANES))
    for first in range(start, stop, LANES):
        total = count = double(0.0)
        for t in range(frames):
            value = double(load(x, t * pixels + first))
            seen = abs(value) < np.inf
            total, count = where(seen, total + value, total), where(seen, count + 1, count)
        mean, gaps = total / count, any_lane(count < frames)
        history[:], totals[:] = 0, 0
        values, presence = tile(history, 0), tile(history, 1)
        products, pairs = tile(totals, 0), tile(totals, 1)
        for t in range(frames):
            value = double(load(x, t * pixels + first))
            seen = abs(value) < np.inf
            _add_products(where(seen, value - mean, 0.0), values, ring, t, spacing, products, lags)
            if gaps:
                _add_products(
                    where(seen, double(1.0), 0.0), presence, ring, t, spacing, pairs, lags
                )
        for k in range(lags):
            count = pairs[k] if gaps else double(frames - k * spacing)
            store(out[k], first, where(count > 0, products[k] / count, 0.0))


@inline
def _add_products(
    value: Lanes, past: Tile, ring: int, t: int, spacing: int, sums: Tile, lags: int
) -> None:
    past[t & (ring - 1)] = value
    for k in range(lags):
        sums[k] += value * past[(t - k * spacing) & (ring - 1)]
