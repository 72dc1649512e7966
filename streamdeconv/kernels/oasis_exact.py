"""The optimum of eq. S1 of Friedrich et al. 2017 for AR(2), by a primal-dual interior method.

Each Newton system is solved by a Riccati recursion over the rates. The barrier's curvature spans
thirty decades near the optimum: that recursion keeps its digits, where a banded Cholesky
factorisation in the calcium would lose the data term.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.jit import kernel
from streamdeconv.kernels.oasis_ar1 import LEAST_CALCIUM
from streamdeconv.kernels.oasis_ar2 import earlier_matrix, earlier_vector

Vector = NDArray[np.float64]

# These hold for a trace scaled to unit power and unit mean weight.
_GAP = 1e-14
_LEAST_LAM = 1e-7  # without any penalty, a rate that no sample sees would be unbounded
_MAX_STEPS = 100


@kernel
def solve_exactly(
    x: Vector,
    weights: Vector,
    decay: float,
    rise: float,
    lam: float,
    events: Vector,
    calcium: Vector,
) -> bool:
    """Fill in the rates (`events`) and `calcium`. False if it did not converge."""
    frames, mass, energy = len(x), 0.0, 0.0
    for t in range(frames):
        mass += weights[t]
        energy += weights[t] * x[t] ** 2
        events[t] = calcium[t] = 0
    if energy == 0:
        return True
    scale, unit = math.sqrt(energy / mass), mass / frames
    g1, g2 = decay + rise, -decay * rise
    lam = max(lam / (scale * unit), _LEAST_LAM)
    work = np.empty((10, frames))
    rate, dual, rate_step, dual_step = work[0], work[1], work[2], work[3]
    masses, targets, gains = work[4], work[5], work[6:]
    for t in range(frames):
        masses[t], targets[t] = weights[t] / unit, weights[t] / unit * x[t] / scale
        rate[t], dual[t] = 1 - g1 - g2 + 1e-6, 1 + lam

    gap: float = rate[0] * dual[0]
    for _ in range(_MAX_STEPS):
        _factor(masses, rate, dual, g1, g2, gains)
        for t in range(frames):
            dual_step[t] = 0
        length = _direction(targets, rate, dual, g1, g2, lam, gains, rate_step, dual_step)
        hoped = 0.0
        for t in range(frames):
            hoped += (rate[t] + length * rate_step[t]) * (dual[t] + length * dual_step[t])
        centre = gap * (hoped / frames / gap) ** 3
        for t in range(frames):  # Mehrotra's corrector
            dual_step[t] = (centre - length * rate_step[t] * dual_step[t]) / rate[t]
        length = 0.995 * _direction(targets, rate, dual, g1, g2, lam, gains, rate_step, dual_step)
        gap = 0.0
        for t in range(frames):
            rate[t] += length * rate_step[t]
            dual[t] += length * dual_step[t]
            gap += rate[t] * dual[t] / frames
        if gap < _GAP:
            break

    level = before = 0.0
    for t in range(frames):
        jump = (
            rate[t] if rate[t] > dual[t] and rate[t] > 10 * math.sqrt(_GAP) * (1 - g1 - g2) else 0.0
        )
        if level < LEAST_CALCIUM:
            level = before = 0.0
        level, before = g1 * level + g2 * before + jump, level
        events[t], calcium[t] = scale * jump, scale * level
    return gap < _GAP


@kernel
def _factor(
    masses: Vector, rate: Vector, dual: Vector, g1: float, g2: float, gains: Vector
) -> None:
    """Rows of `gains`: how a rate answers to the two numbers of the state, and 1 / its pivot."""
    m00 = m01 = m11 = 0.0
    for t in range(len(rate) - 1, -1, -1):
        m00 += masses[t]
        barrier = dual[t] / rate[t]
        inverse = 1 / (m00 + barrier)
        gains[0, t], gains[1, t], gains[2, t] = m00 * inverse, m01 * inverse, inverse
        kept = barrier * inverse
        m00, m01, m11 = earlier_matrix(g1, g2, m00 * kept, m01 * kept, m11 - m01 * m01 * inverse)


@kernel
def _direction(
    targets: Vector,
    rate: Vector,
    dual: Vector,
    g1: float,
    g2: float,
    lam: float,
    gains: Vector,
    rate_step: Vector,
    dual_step: Vector,
) -> float:
    """Newton's step towards rate * dual = rate * `dual_step`; returns how far it can be taken."""
    b0 = b1 = 0.0
    for t in range(len(rate) - 1, -1, -1):
        b0 += targets[t]
        pull = b0 - lam + dual[t] + dual_step[t]
        gains[3, t] = pull * gains[2, t]
        b0, b1 = earlier_vector(g1, g2, b0 - gains[0, t] * pull, b1 - gains[1, t] * pull)
    level = before = 0.0
    fastest = 1.0
    for t in range(len(rate)):
        expected = g1 * level + g2 * before
        jump = gains[3, t] - gains[0, t] * expected - gains[1, t] * level
        level, before = expected + jump, level
        rate_step[t] = jump - rate[t]
        dual_step[t] -= dual[t] * jump / rate[t]
        fastest = max(fastest, -rate_step[t] / rate[t], -dual_step[t] / dual[t])
    return 1 / fastest
