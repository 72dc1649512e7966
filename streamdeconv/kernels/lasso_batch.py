"""The generalised lasso  1/2 |x - c|^2 + weight |L c|_1  (Farouj et al. 2020, eq. 9).

A primal-dual interior-point method with Mehrotra's corrector. L c is split as up - down, both
positive, and the dual z stays inside (-weight, weight). Each Newton step is a `riccati` problem.
"""

from streamdeconv.kernels.jit import inline, kernel
from streamdeconv.kernels.narrow import (
    Narrow,
    Rows,
    Stack,
    any_less,
    fill,
    if_less,
    if_seen,
    larger,
    rows,
)
from streamdeconv.kernels.riccati import (
    CENTRE,
    CONVERGED,
    CURVATURE,
    ITERATIONS,
    MULTIPLIER,
    RICCATI_PLANES,
    VARIANCE,
    Chain,
    chain_of,
    free_the_start,
    score,
    sweep_back,
    sweep_forward,
)

PLANES = RICCATI_PLANES + 7
_UP, _DOWN, _DUAL, _CALCIUM, _CHANGE, _UP_AIM, _DOWN_AIM = range(RICCATI_PLANES, PLANES)
_TO_BOUNDARY = 0.99
_EXHAUSTED = 1e-14  # slackness / objective at which the digits have run out
_NEGLIGIBLE = 1e-22  # objective a frame, for traces scaled to 1: all rounding


@kernel
def fit_lasso(
    traces: Stack,
    stride: int,
    poles: Stack,
    weights: Stack,
    work: Stack,
    calcium: Stack,
    change: Stack,
    report: Stack,
    tolerance: float,
    iterations: int,
    sparse: bool,
) -> None:
    """Solve each tile that has a positive weight; pixels whose weight is NaN cost no iterations."""
    for tile in range(len(traces)):
        weight = rows(weights, tile)[0]
        if any_less(0.0, weight):
            chain = chain_of(traces, stride, poles, calcium, change, tile)
            converged, taken = _solve_tile(chain, work, weight, tolerance, iterations, sparse)
            score(chain, traces.shape[1], rows(report, tile))
            rows(report, tile)[CONVERGED], rows(report, tile)[ITERATIONS] = converged, taken


@kernel
def _solve_tile(
    chain: Chain, work: Stack, weight: Narrow, tolerance: float, iterations: int, sparse: bool
) -> tuple[Narrow, Narrow]:
    """Fill in the chain's c and u; return 1 where the gap is met, and the iterations taken.

    A pixel stops moving once its own gap is met, so its neighbours have no effect on it.
    With `sparse`, u is exactly 0 wherever the optimum's seems to be.
    """
    _start(chain, work)
    step = taken = fill(0.0)
    for iteration in range(iterations + 1):
        objective, gap, slackness = _advance(chain, work, weight, step)
        allowed = tolerance * larger(objective - gap, 0.0) + _NEGLIGIBLE * chain.length
        goal = if_less(slackness, _EXHAUSTED * objective, gap, 0.5 * allowed)
        if iteration == iterations or not any_less(goal, gap):
            break
        sweep_back(chain, work, True)
        sweep_forward(chain, work)
        _aim(chain, work, weight, slackness)
        sweep_back(chain, work, False)
        sweep_forward(chain, work)
        step = if_less(goal, gap, _step_length(chain, work, weight), 0.0)
        if not any_less(0.0, step):
            break
        taken += if_less(0.0, step, 1.0, 0.0)
    ceiling = objective + larger(allowed - gap, 0.0)
    refit = _make_sparse(chain, work, weight, ceiling) if sparse else ceiling
    for t in range(chain.length):
        chain.calcium[t] = if_less(refit, ceiling, chain.calcium[t], rows(work, _CALCIUM)[t])
        chain.change[t] = if_less(refit, ceiling, chain.change[t], rows(work, _CHANGE)[t])
    return if_less(gap, allowed, 1.0, 0.0), taken


@kernel
def _start(chain: Chain, work: Stack) -> None:
    """A feasible point: z = 0 and c = x, held through gaps."""
    change = rows(work, _CHANGE)
    c = middle = last = total = fill(0.0)
    for t in range(chain.length):
        x = chain.x[t * chain.stride]
        new_c = if_seen(x, x, c)
        new_middle = new_c - chain.first * c
        new_last = new_middle - chain.middle * middle
        u = new_last - chain.last * last
        c, middle, last = new_c, new_middle, new_last
        rows(work, _CALCIUM)[t], rows(work, _DUAL)[t], change[t] = c, 0.0, u
        if t >= chain.order:
            total += abs(u)
    margin = total / float(chain.length) + _NEGLIGIBLE
    for t in range(chain.order, chain.length):
        rows(work, _UP)[t] = larger(change[t], 0.0) + margin
        rows(work, _DOWN)[t] = larger(-change[t], 0.0) + margin
    free_the_start(chain, work)


@inline
def _direction(work: Stack, t: int, weight: Narrow) -> tuple[Narrow, Narrow, Narrow, Narrow]:
    """The Newton step in `up` and `down`, and the share that it takes of z's room each way."""
    up, down, z = rows(work, _UP)[t], rows(work, _DOWN)[t], rows(work, _DUAL)[t]
    dz = (rows(work, MULTIPLIER)[t] - z) / ((weight - z) * (weight + z))
    above, below = dz * (weight + z), dz * (z - weight)
    d_up = rows(work, _UP_AIM)[t] + up * (above - 1.0)
    return d_up, rows(work, _DOWN_AIM)[t] + down * (below - 1.0), above, below


@inline
def _move(values: Rows, t: int, step: Narrow, direction: Narrow) -> Narrow:
    moved = values[t] = if_less(0.0, step, values[t] + step * direction, values[t])
    return moved


@kernel
def _advance(
    chain: Chain, work: Stack, weight: Narrow, step: Narrow
) -> tuple[Narrow, Narrow, Narrow]:
    """Take the step, and pose the next predictor. Return objective, duality gap and slackness.

    The gap is weight |u|_1 - z'u + 1/2 |x - c - L'z|^2, whose last term only rounding feeds.
    """
    ups, downs, duals = rows(work, _UP), rows(work, _DOWN), rows(work, _DUAL)
    calcium, change = rows(work, _CALCIUM), rows(work, _CHANGE)
    misfit = size = paid = error = slackness = later = middle = last = fill(0.0)
    for t in range(chain.length - 1, -1, -1):
        x, z = chain.x[t * chain.stride], duals[t]
        c = _move(calcium, t, step, chain.calcium[t] - calcium[t])
        u = _move(change, t, step, chain.change[t] - change[t])
        residual = if_seen(x, x - c, 0.0)
        misfit += residual * residual
        if t < chain.order:
            continue
        d_up, d_down, _, _ = _direction(work, t, weight)
        up, down = _move(ups, t, step, d_up), _move(downs, t, step, d_down)
        z = _move(duals, t, step, rows(work, MULTIPLIER)[t] - z)
        room = up * (weight + z) + down * (weight - z)
        variance = room / ((weight - z) * (weight + z))
        rows(work, VARIANCE)[t], rows(work, CENTRE)[t] = variance, -variance * z
        size += abs(u)
        paid += z * u
        slackness += up * (weight - z) + down * (weight + z)
        new_last = z - chain.last * later
        new_middle = new_last - chain.middle * last
        mismatch = residual - (new_middle - chain.first * middle)
        error += mismatch * mismatch
        later, last, middle = z, new_last, new_middle
    return 0.5 * misfit + weight * size, weight * size - paid + 0.5 * error, slackness


@kernel
def _aim(chain: Chain, work: Stack, weight: Narrow, slackness: Narrow) -> None:
    """Pose the corrector, aiming as far down the central path as the predictor could go."""
    ups, downs, duals = rows(work, _UP), rows(work, _DOWN), rows(work, _DUAL)
    up_aim, down_aim = rows(work, _UP_AIM), rows(work, _DOWN_AIM)
    excess, cross = fill(1.0), fill(0.0)
    for t in range(chain.order, chain.length):
        z = duals[t]
        dz = rows(work, MULTIPLIER)[t] - z
        share = dz / ((weight - z) * (weight + z))
        above, below = share * (weight + z), share * (z - weight)
        excess = larger(excess, 0.5 + larger(abs(above - 0.5), abs(below - 0.5)))
        up_aim[t], down_aim[t] = ups[t] * (above - 1.0) * dz, downs[t] * (1.0 - below) * dz
        cross += up_aim[t] + down_aim[t]
    step = 1.0 / excess
    left = 1.0 - step - step * step * cross / slackness
    aim = left * left * left * slackness / (2.0 * (chain.length - chain.order))
    for t in range(chain.order, chain.length):
        z = duals[t]
        inverse = 1.0 / ((weight - z) * (weight + z))
        up_aim[t] = (aim + up_aim[t]) * (weight + z) * inverse
        down_aim[t] = (aim + down_aim[t]) * (weight - z) * inverse
        rows(work, CENTRE)[t] += up_aim[t] - down_aim[t]


@kernel
def _step_length(chain: Chain, work: Stack, weight: Narrow) -> Narrow:
    excess, total = fill(_TO_BOUNDARY), fill(0.0)
    for t in range(chain.order, chain.length):
        d_up, d_down, above, below = _direction(work, t, weight)
        up, down = rows(work, _UP)[t], rows(work, _DOWN)[t]
        fall = larger(-d_up * down, -d_down * up) / (up * down)
        excess = larger(excess, larger(fall, larger(above, below)))
        total += fall
    return if_seen(total, _TO_BOUNDARY / excess, 0.0)


@kernel
def _make_sparse(chain: Chain, work: Stack, weight: Narrow, ceiling: Narrow) -> Narrow:
    """Refit with u = 0 where it has little freedom left, but keep the objective below `ceiling`.

    Each failure lowers the pixel's threshold. Returns the objective of the last attempt.
    """
    variances, freedom = rows(work, _UP_AIM), rows(work, _DOWN_AIM)
    for t in range(chain.order, chain.length):
        variances[t] = rows(work, VARIANCE)[t]
    sweep_back(chain, work, True)
    for t in range(chain.order, chain.length):
        freedom[t] = variances[t] * rows(work, CURVATURE)[t]
    threshold = fill(1.0)
    for _ in range(8):
        for t in range(chain.order, chain.length):
            centre = rows(work, _CHANGE)[t] - variances[t] * rows(work, _DUAL)[t]
            rows(work, VARIANCE)[t] = if_less(freedom[t], threshold, 0.0, variances[t])
            rows(work, CENTRE)[t] = if_less(freedom[t], threshold, 0.0, centre)
        sweep_back(chain, work, True)
        sweep_forward(chain, work)
        objective = fill(0.0)
        for t in range(chain.length):
            x = chain.x[t * chain.stride]
            residual = if_seen(x, x - chain.calcium[t], 0.0)
            objective += 0.5 * residual * residual
            if t >= chain.order:
                objective += weight * abs(chain.change[t])
        if not any_less(ceiling, objective):
            break
        threshold = if_less(ceiling, objective, 0.2 * threshold, threshold)
    return objective
