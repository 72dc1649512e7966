"""Each pixel's resting level over a whole recording."""

import numpy as np
from scipy.ndimage import percentile_filter

from streamdeconv.methods.contract import Traces


def estimate_baseline(y: Traces, fs: float, window_s: float) -> Traces:
    """A running lower quartile: (frames, pixels), or (1, pixels) if it is constant in time."""
    seen = np.isfinite(y)
    level = np.array(
        [np.percentile(c[s], 25) if s.any() else 0 for c, s in zip(y.T, seen.T, strict=True)]
    )
    if window_s * fs >= len(y):
        return level.astype(y.dtype)[None]
    filled = np.where(seen, y, level).astype(y.dtype)
    size = max(int(window_s * fs), 3)
    return np.stack([percentile_filter(column, 25, size) for column in filled.T], axis=1)
