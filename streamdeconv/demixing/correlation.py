"""The correlation image, which shows where cells are without any model."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from streamdeconv.demixing.field import checked_movie, read_patch, windows
from streamdeconv.demixing.pixels import standardise

_TILE = 64


def correlation_image(movie: Any, *, shared_background: bool = True) -> np.ndarray:
    """Each pixel's mean correlation over time with its eight neighbours; 0 for dead pixels.

    With `shared_background=False`, what the pixels of a neighbourhood have in common is taken out
    first, so that cells show on a background that would otherwise hide them.
    """
    movie = checked_movie(movie)
    sums, counts = np.zeros((2, *movie.shape[1:]))
    for place in windows(movie.shape[1:], _TILE, 16):
        pixels = standardise(read_patch(movie, place))
        values, alive = pixels.values, pixels.noise > 0
        if not shared_background:
            values = (values - uniform_filter(values, (0, 15, 15))) * alive
        sizes = np.sqrt(np.einsum("thw,thw->hw", values, values))
        values /= np.where(sizes > 0, sizes, 1)
        height, width = alive.shape
        for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
            here = slice(0, height - down), slice(max(-right, 0), width - max(right, 0))
            there = slice(down, height), slice(max(right, 0), width - max(-right, 0))
            pairs = np.einsum("thw,thw->hw", values[:, *here], values[:, *there])
            for side in (here, there):
                sums[place][side] += pairs
                counts[place][side] += alive[here] & alive[there]
    return np.asarray(sums / np.maximum(counts, 1))
