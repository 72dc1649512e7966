"""The state-space model with jumps of Shibue and Komaki 2020, as independent scalar chains.

Equations (1) and (2) are taken in the basis that makes the observation noise white and the
transition noise diagonal. The log likelihood of a chain is quadratic in its jumps, with a matrix
P whose entry for frames t <= s is `curvature[s] * prod(carry[t:s])`. So every product with P is
one pass over the frames. docs/demixing-derivation.md has the algebra.
"""

import numpy as np

from streamdeconv.kernels.jit import inline, kernel

START_VARIANCE = 1e10  # the first frame's calcium is unknown, and is no spike
_TINY = 1e-200  # keeps decaying sums clear of denormals
_NEGLIGIBLE_LOG_ODDS = -9.0  # below this, a chance may be set to zero, which keeps events sparse


@kernel
def filter_variances(
    decay: float,
    wander: np.ndarray,
    seen: np.ndarray,
    carry: np.ndarray,
    curvature: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    """The part of the Kalman filter and smoother that does not depend on the data."""
    frames, chains = carry.shape
    variance, product = np.full(chains, START_VARIANCE), np.ones(chains)
    log_determinant[:] = 0.0
    for t in range(frames):
        for j in range(chains):
            total = 1.0 + seen[t] * variance[j]
            product[j] *= total
            carry[t, j] = decay / total
            variance[j] = decay * carry[t, j] * variance[j] + wander[j]
        if t % 16 == 15 or t == frames - 1:
            for j in range(chains):
                log_determinant[j] += np.log(product[j])
                product[j] = 1.0
    later = np.zeros(chains)
    for t in range(frames - 1, -1, -1):
        weight = seen[t] / decay
        for j in range(chains):
            later[j] = carry[t, j] * (weight + carry[t, j] * later[j]) + _TINY
            curvature[t, j] = later[j]


@kernel
def smooth_residual(
    decay: float,
    carry: np.ndarray,
    seen: np.ndarray,
    data: np.ndarray,
    jumps: np.ndarray,
    score: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Each chain's sum of squared innovations, and the log likelihood's gradient in the jumps."""
    frames, chains = data.shape
    state = np.zeros(chains)
    misfit[:] = 0.0
    for t in range(frames):
        weight = seen[t] / decay
        for j in range(chains):
            predicted = state[j] + jumps[t, j]
            innovation = data[t, j] - predicted
            score[t, j] = weight * carry[t, j] * innovation
            misfit[j] += score[t, j] * innovation
            state[j] = decay * predicted + (decay - carry[t, j]) * innovation
    for t in range(frames - 2, -1, -1):
        for j in range(chains):
            score[t, j] += carry[t, j] * score[t + 1, j]


@kernel
def lagged_products(
    carry: np.ndarray, curvature: np.ndarray, trains: np.ndarray, crossed: bool, sums: np.ndarray
) -> None:
    """Add to `sums[k, l, j]` the terms of `trains[:, k] @ P_j @ trains[:, l]` with l's frame first,
    and half of those within one frame. Unless `crossed`, only l = k, which goes to `sums[k, 0]`.
    """
    frames, chains = carry.shape
    count = trains.shape[1]
    earlier, weighted = np.zeros((count, chains)), np.empty((count, chains))
    flat_sums, flat_weighted = sums.reshape(count, -1), weighted.reshape(-1)
    for t in range(frames):
        for k in range(count):
            size = trains[t, k]
            for j in range(chains):
                weighted[k, j] = curvature[t, j] * (earlier[k, j] + 0.5 * size)
            for j in range(chains):
                earlier[k, j] = carry[t, j] * (earlier[k, j] + size + _TINY)
        for k in range(count):
            size = trains[t, k]
            if size != 0.0 and crossed:
                for i in range(count * chains):
                    flat_sums[k, i] += size * flat_weighted[i]
            elif size != 0.0:
                for j in range(chains):
                    flat_sums[k, j] += size * weighted[k, j]


@inline
def _best_site(
    pull: float, stiffness: float, odds: float, precision: float
) -> tuple[float, float, float, float]:
    """q(z, a) for one cell and frame: log odds, chance, and the amplitude's mean and variance."""
    variance = 1.0 / (stiffness + precision)
    mean = (pull + precision) * variance
    odds += 0.5 * (mean * mean / variance - precision + np.log(precision * variance))
    return odds, 1.0 / (1.0 + np.exp(-odds)), mean, variance


@inline
def _site_value(
    site: tuple[float, ...], pull: float, stiffness: float, odds: float, precision: float
) -> float:
    """The terms of the bound that hold one site."""
    _, chance, mean, variance = site
    if chance == 0.0:
        return 0.0
    fit = pull * mean - 0.5 * stiffness * (mean * mean + variance)
    cost = 0.5 * (precision * ((mean - 1.0) ** 2 + variance) - 1.0 - np.log(precision * variance))
    value = chance * (fit - cost + odds - np.log(chance))
    return float(value - (1.0 - chance) * np.log(max(1.0 - chance, _TINY)))


@kernel
def sweep_spikes(
    carry: np.ndarray,
    curvature: np.ndarray,
    marks: np.ndarray,
    doubt: np.ndarray,
    gradient: np.ndarray,
    stiffness: np.ndarray,
    odds: np.ndarray,
    precision: np.ndarray,
    chance: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """One pass of coordinate ascent on q(z, a), with `marks` and `doubt` as (chains, cells).

    Single updates cannot move a clear spike, since both halves of the move lower the bound. So a
    spike is also offered to the neighbouring frames and to the other cells, as one step.
    """
    frames, cells = chance.shape
    chains = carry.shape[1]
    # The gradient comes without the part that the marks' variance adds; that part's later frames:
    past = np.zeros((chains, cells))
    for t in range(frames - 1, -1, -1):
        for j in range(chains):
            for k in range(cells):
                size = chance[t, k] * mean[t, k] + _TINY
                past[j, k] = carry[t, j] * past[j, k] + curvature[t, j] * size
                gradient[t, k] -= doubt[j, k] * past[j, k]
    past[:] = 0.0  # from here on, each cell's earlier events as the filter remembers them
    changed = np.zeros(chains)  # likewise, this pass's changes to the jumps
    links = np.empty(cells)

    def link(early: int, late: int, k: int) -> None:
        """The coupling of cell k in one of the two frames with each cell in the other."""
        links[:] = 0.0
        for j in range(chains):
            weight = curvature[late, j] * (carry[early, j] if early < late else 1.0)
            for other in range(cells):
                links[other] += weight * marks[j, k] * marks[j, other]
            links[k] += weight * doubt[j, k]

    def pull_at(t: int, k: int) -> float:
        return float(gradient[t, k] + stiffness[t, k] * chance[t, k] * mean[t, k])

    def store(now: int, t: int, k: int, site: tuple[float, ...]) -> None:
        step = site[1] * site[2] - chance[t, k] * mean[t, k]
        chance[t, k], mean[t, k], variance[t, k] = site[1], site[2], site[3]
        for frame in range(max(now - 1, 0), now + 1):
            link(min(t, frame), max(t, frame), k)
            for other in range(cells):
                gradient[frame, other] -= step * links[other]
        for j in range(chains):
            changed[j] += step * marks[j, k] * (carry[t, j] if t < now else 1.0)
            if t < now:
                past[j, k] += step * carry[t, j]

    def held(t: int, k: int, pull: float) -> float:
        site = (0.0, chance[t, k], mean[t, k], variance[t, k])
        return _site_value(site, pull, stiffness[t, k], odds[t, k], precision[k])

    for now in range(frames):
        for j in range(chains):
            for k in range(cells):
                shift = marks[j, k] * changed[j] + doubt[j, k] * past[j, k]
                gradient[now, k] -= curvature[now, j] * shift
        for k in range(cells):
            pull, stiff = pull_at(now, k), stiffness[now, k]
            ceiling = 0.5 * ((pull + precision[k]) ** 2 / (stiff + precision[k]) - precision[k])
            if chance[now, k] == 0.0 and odds[now, k] + ceiling < _NEGLIGIBLE_LOG_ODDS:
                continue
            site = _best_site(pull, stiff, odds[now, k], precision[k])
            if site[0] < _NEGLIGIBLE_LOG_ODDS and held(now, k, pull) <= 0.0:
                site = (0.0, 0.0, 1.0, site[3])
            store(now, now, k, site)
        for t in range(max(now - 1, 0), now + 1):
            for k in range(cells):
                for to in range(max(now - 1, 0), now + 1):
                    if chance[t, k] < 0.5 or (t < now and to < now):
                        continue
                    link(min(t, to), max(t, to), k)
                    size, loss = chance[t, k] * mean[t, k], held(t, k, pull_at(t, k))
                    best, taker, offer = 1e-9, -1, (0.0, 0.0, 1.0, 1.0)
                    for other in range(cells):
                        if (to == t and other == k) or links[other] < 0.3 * stiffness[t, k]:
                            continue
                        terms = (stiffness[to, other], odds[to, other], precision[other])
                        freed = pull_at(to, other) + size * links[other]
                        site = _best_site(freed, *terms)
                        gain = _site_value(site, freed, *terms) - held(to, other, freed) - loss
                        if gain > best:
                            best, taker, offer = gain, other, site
                    if taker >= 0:
                        store(now, t, k, (0.0, 0.0, 1.0, variance[t, k]))
                        store(now, to, taker, offer)
        for j in range(chains):
            changed[j] = changed[j] * carry[now, j] + _TINY
            for k in range(cells):
                past[j, k] = carry[now, j] * (past[j, k] + chance[now, k] * mean[now, k] + _TINY)
