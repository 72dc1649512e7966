"""Penalised least squares for a filter L with two or three real poles, by two sweeps.

    minimise  1/2 sum (x - c)^2  +  1/2 sum (u - centre)^2 / variance,    u = L c

The first sum skips NaN. The state is c followed by what each pole leaves of it, and the backward
sweep carries the quadratic cost of the future (a Riccati recursion). Unlike a Cholesky factor
of the banded normal equations, that takes variances of 0 and missing samples exactly, and keeps
its digits when the poles are near 1. The multiplier z obeys u = centre + variance z, c = x - L'z.
"""

from typing import NamedTuple

from streamdeconv.kernels.jit import inline, kernel
from streamdeconv.kernels.narrow import Narrow, Rows, Stack, any_less, fill, if_seen, rows

# The planes of the work stack: two inputs, the factor, and one output.
VARIANCE, CENTRE, GAIN, MIDDLE_GAIN, CURVATURE, SHRINK, MULTIPLIER = range(7)
RICCATI_PLANES = 7
# The rows of a tile's report.
MISFIT, HELD_OUT, CONVERGED, ITERATIONS = range(4)
REPORT_ROWS = 4

# The first rows of L reach outside the trace, so they are free. Where such a frame is missing, a
# weak prior stops the fit from growing exponentially backwards into the gap.
_FREE, _NEARLY_FREE = 1e13, 1e4


class Chain(NamedTuple):
    """One tile's traces, of which the frames 0, stride, 2 stride, ... are fitted, and filter."""

    x: Rows
    stride: int
    length: int  # frames fitted
    order: int
    first: Narrow  # the poles
    middle: Narrow  # 0 if the order is 2
    last: Narrow
    calcium: Rows  # these two receive c and u
    change: Rows


@inline
def chain_of(
    traces: Stack, stride: int, poles: Stack, calcium: Stack, change: Stack, tile: int
) -> Chain:
    order, pole = poles.shape[1], rows(poles, tile)
    middle = pole[1] if order == 3 else fill(0.0)
    length = (traces.shape[1] + stride - 1) // stride
    outputs = rows(calcium, tile % len(calcium)), rows(change, tile % len(change))
    return Chain(
        rows(traces, tile), stride, length, order, pole[0], middle, pole[order - 1], *outputs
    )


@inline
def free_the_start(chain: Chain, work: Stack) -> None:
    for t in range(min(chain.order, chain.length)):
        rows(work, VARIANCE)[t] = if_seen(chain.x[t * chain.stride], _FREE, _NEARLY_FREE)
        rows(work, CENTRE)[t] = 0.0


@kernel
def sweep_back(chain: Chain, work: Stack, refactor: bool) -> None:
    """`refactor` is needed whenever the variances have changed."""
    if chain.order == 3:
        _sweep_back(chain, work, refactor, chain.order == 3)
    else:
        _sweep_back(chain, work, refactor, chain.order == 3)


@inline
def _sweep_back(chain: Chain, work: Stack, refactor: bool, has_middle: bool) -> None:
    variance, centre, z = rows(work, VARIANCE), rows(work, CENTRE), rows(work, MULTIPLIER)
    gain, middle_gain = rows(work, GAIN), rows(work, MIDDLE_GAIN)
    curvature, shrink = rows(work, CURVATURE), rows(work, SHRINK)
    g, h, k = chain.first, chain.middle, chain.last
    # The future costs s'Ps / 2 - q's in the state s.
    p11 = p12 = p13 = p22 = p23 = p33 = q1 = q2 = q3 = fill(0.0)
    for t in range(chain.length - 1, -1, -1):
        x, spread = chain.x[t * chain.stride], variance[t]
        if refactor:
            m11 = p11 + if_seen(x, 1.0, 0.0)
            m12 = m11 + p12
            m22 = m12 + (p12 + p22)
            m13, m23 = m12 + p13, m22 + (p13 + p23)
            m33 = m23 + (p13 + p23 + p33)
            f = 1.0 / (1.0 + spread * m33)
            g1, g2 = g * m13, h * m23
            p11 = g * g * m11 - f * (spread * g1 * g1)
            p13, p33 = f * (k * g1), f * (k * k * m33)
            gain[t], curvature[t], shrink[t] = g1, m33, f
            if has_middle:
                p12 = g * h * m12 - f * (spread * g1 * g2)
                p22 = h * h * m22 - f * (spread * g2 * g2)
                p23 = f * (k * g2)
                middle_gain[t] = g2
        v1 = q1 + if_seen(x, x, 0.0)
        v2 = v1 + q2
        pull = v2 + q3
        u = shrink[t] * centre[t] + shrink[t] * spread * pull
        q1, q3 = g * v1 - gain[t] * u, k * shrink[t] * (pull - curvature[t] * centre[t])
        if has_middle:
            q2 = h * v2 - middle_gain[t] * u
        z[t] = pull


@kernel
def sweep_forward(chain: Chain, work: Stack) -> None:
    variance, centre, z = rows(work, VARIANCE), rows(work, CENTRE), rows(work, MULTIPLIER)
    gain, middle_gain = rows(work, GAIN), rows(work, MIDDLE_GAIN)
    curvature, shrink = rows(work, CURVATURE), rows(work, SHRINK)
    c = middle = last = fill(0.0)
    for t in range(chain.length):
        pull = z[t] - curvature[t] * chain.last * last
        if chain.order == 3:
            pull -= middle_gain[t] * middle
        pull -= gain[t] * c
        u = shrink[t] * centre[t] + shrink[t] * variance[t] * pull
        last = chain.last * last + u
        middle = chain.middle * middle + last if chain.order == 3 else last
        c = chain.first * c + middle
        z[t] = shrink[t] * (pull - curvature[t] * centre[t])
        chain.calcium[t], chain.change[t] = c, u


@inline
def score(chain: Chain, frames: int, report: Rows) -> None:
    """Report the sum of squared residuals, or if every other frame was left out, their error."""
    if chain.stride == 2:
        report[HELD_OUT] = held_out_error(chain.x, chain.calcium, frames)
        return
    total = fill(0.0)
    for t in range(frames):
        residual = if_seen(chain.x[t], chain.x[t] - chain.calcium[t], 0.0)
        total += residual * residual
    report[MISFIT] = total


@inline
def held_out_error(x: Rows, calcium: Rows, frames: int) -> Narrow:
    """Stern et al. 2020, eq. 26, unscaled: a fit of every other frame foretells the one after."""
    total = fill(0.0)
    for t in range(frames // 2):
        total += if_seen(x[2 * t + 1], abs(x[2 * t + 1] - calcium[t]), 0.0)
    return total


@kernel
def fit_smooth(
    traces: Stack,
    stride: int,
    poles: Stack,
    weights: Stack,
    work: Stack,
    calcium: Stack,
    change: Stack,
    report: Stack,
) -> None:
    """Minimise 1/2 |x - c|^2 + weight |L c|^2 (Stern et al. 2020, eq. 41), where weight > 0."""
    for tile in range(len(traces)):
        weight = rows(weights, tile)[0]
        if not any_less(0.0, weight):
            continue
        chain = chain_of(traces, stride, poles, calcium, change, tile)
        for t in range(chain.length):
            rows(work, VARIANCE)[t], rows(work, CENTRE)[t] = 0.5 / weight, 0.0
        free_the_start(chain, work)
        sweep_back(chain, work, True)
        sweep_forward(chain, work)
        score(chain, traces.shape[1], rows(report, tile))


@kernel
def change_to_rate(change: Stack, order: int, differenced: bool) -> None:
    """Overwrite u = L c with the rate, which is u or, if `differenced`, its running sum.

    The first frames have no rate of their own. They take the first level there is, or 0.
    """
    frames = change.shape[1]
    first = order - 1 if differenced else order
    for tile in range(len(change)):
        rate, level = rows(change, tile), fill(0.0)
        if differenced:
            for t in range(frames):
                level = rate[t] = level + rate[t]
        level = rate[first] if differenced and first < frames else fill(0.0)
        for t in range(min(first, frames)):
            rate[t] = level
