"""What `deconvolve` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Result:
    """Arrays have the input's shape, and are float64 for float64 input, else float32."""

    rate: NDArray[Any]  # calcium added in each frame
    calcium: NDArray[Any]
    baseline: NDArray[Any]  # in the input's units; a read-only view where it is constant in time
    params: dict[str, Any]  # the options and all that was estimated; maps have one frame's shape
    unit: str  # of `rate`
    change_points: NDArray[np.bool_] | None = None  # binned and block: the rate changes here
