"""How well a calcium level explains one sample (Friedrich et al. 2017, eq. S2)."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import inline, kernel

# Below this share of `hill_half` the curve is a straight line to 0, so its slope is finite.
_HILL_FOOT = 1e-6
# Below this expected count the Poisson loss goes on as a parabola, so it is finite everywhere.
LEAST_COUNT = 1e-3


class Observations(NamedTuple):
    """The signal is baseline + response(calcium), with Gaussian or Poisson noise."""

    poisson: bool = False
    hill_max: float = 0.0  # 0: the response is the calcium itself
    hill_half: float = 1.0
    hill_n: float = 1.0


@inline
def response(model: Observations, calcium: float) -> tuple[float, float]:
    """The signal above baseline, and its slope."""
    if model.hill_max == 0:
        return calcium, 1.0
    level = max(calcium, _HILL_FOOT * model.hill_half)
    bound = 1 / (1 + (model.hill_half / level) ** model.hill_n)
    chord = model.hill_max * bound / level
    return chord * calcium, chord if calcium < level else chord * model.hill_n * (1 - bound)


@inline
def signal_terms(poisson: bool, signal: float, x: float, rest: float) -> tuple[float, float, float]:
    """The loss of `signal` for the sample `x`, both above `rest`; its gradient and curvature."""
    if not math.isfinite(x):
        return 0.0, 0.0, 0.0
    if not poisson:
        return 0.5 * (signal - x) ** 2, signal - x, 1.0
    count, mean = max(x + rest, 0.0), max(signal + rest, LEAST_COUNT)
    deviance = mean - count + (count * math.log(count / mean) if count > 0 else 0.0)
    gradient, below = 1 - count / mean, min(signal + rest - LEAST_COUNT, 0.0)
    return deviance + below * (gradient + 0.5 * below / mean), gradient + below / mean, 1 / mean


@inline
def terms(model: Observations, calcium: float, x: float, rest: float) -> tuple[float, float, float]:
    """The loss of one sample, and its gradient and curvature in the calcium; 0 if it is missing.

    The loss is half the squared error, or half the Poisson deviance. The curvature is the
    expected one (Fisher's), which unlike the second derivative is never negative.
    """
    signal, slope = response(model, calcium)
    loss, gradient, curvature = signal_terms(model.poisson, signal, x, rest)
    return loss, gradient * slope, curvature * slope * slope


@kernel
def fill_terms(
    model: Observations,
    calcium: NDArray[np.float64],
    x: NDArray[np.float64],
    rest: NDArray[np.float64],
    out: NDArray[Any],
) -> None:
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = terms(model, calcium[i], x[i], rest[i])
