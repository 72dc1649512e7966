"""Newton steps on calcium chains, in linear time (Vogelstein et al. 2009, section 2.3).

Each row of the arguments is a problem of its own. Within a row, sample t * cells + k belongs to
cell k, which keeps the Hessian of overlapping cells banded (section 3.5). The data term is
c'Qc / 2 - pull'c, where `curvature[i, j]` is Q[i, i - j]. The rates are n = Mc, with
n_t = c_t - taps[k, 0] c_{t-1} - taps[k, 1] c_{t-2}; AR(1) has a single tap.
"""

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.banded import factor, solve
from streamdeconv.kernels.jit import inline, kernel

Array = NDArray[np.float64]

MAX_STEPS = 100
_TO_BOUNDARY = 0.995
# The barrier's curvature is held below 1 / this, or rounding would hide the data's beside it.
_SOFTNESS = 1e-12
# Rates that no observation sees need some cost, or the barrier drives them to infinity.
_LEAST_PENALTY = 1e-8
_SURELY_ZERO = 100.0  # times the largest pull that the data can exert on a rate


@inline
def _spread(taps: Array, size: int) -> tuple[Array, Array]:
    """Both taps, for every sample."""
    cells, order = taps.shape
    g1, g2 = np.zeros(size), np.zeros(size)
    for k in range(cells):
        for i in range(k, size, cells):
            g1[i] = taps[k, 0]
            g2[i] = taps[k, 1] if order == 2 else 0.0
    return g1, g2


@inline
def _subtract_product(out: Array, a: Array, b: Array) -> None:
    for i in range(min(len(out), len(b))):
        out[i] -= a[i] * b[i]


@kernel
def _apply_m(g1: Array, g2: Array, taps: Array, transposed: bool, v: Array, out: Array) -> None:
    """out = Mv (eq. 13), or M'v."""
    cells, order = taps.shape
    for i in range(len(v)):
        out[i] = v[i]
    for lag in range(1, order + 1):
        to, source = (0, lag * cells) if transposed else (lag * cells, 0)
        _subtract_product(out[to:], g1 if lag == 1 else g2, v[source:])


@kernel
def _factor_hessian(curvature: Array, g1: Array, g2: Array, d: Array, band: Array) -> bool:
    """Factor Q + M' diag(d) M (eqs. 14d and 22). `d` ends in two frames of zeros."""
    size, cells = curvature.shape
    later, latest = d[cells:], d[2 * cells :]
    if cells > 1:
        for i in range(size):
            for j in range(1, band.shape[1]):
                band[i, j] = curvature[i, j] if j < cells else 0.0
    for i in range(size):
        band[i, 0] = curvature[i, 0] + d[i] + g1[i] ** 2 * later[i] + g2[i] ** 2 * latest[i]
        band[i, cells] = g1[i] * (g2[i] * later[i] - d[i])
    if band.shape[1] > 2 * cells:
        for i in range(size):
            band[i, 2 * cells] = -g2[i] * d[i]
    return factor(band)


@kernel
def _follow_barrier(
    curvature: Array, pull: Array, penalty: Array, taps: Array, gap: float, n: Array, c: Array
) -> bool:
    """Follow the minimisers of eq. 12 as z falls, for data and curvature of about unit size.

    The multipliers u = z / n are variables too, and a predictor step sets the next z (Mehrotra's
    rule). So z falls at every Newton step, and no line search is needed.
    """
    size, cells = curvature.shape
    g1, g2 = _spread(taps, size)
    band = np.zeros((size, taps.size + 1))
    d, u, dn, du = np.zeros(size + 2 * cells), np.zeros(size), np.zeros(size), np.zeros(size)
    dc, descent, slack, push = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    inverse = np.zeros(size)
    for i in range(size):
        leak = np.sqrt(max(1 - g1[i] - g2[i], 1e-12))
        u[i] = penalty[i] + 1 / leak
        c[i], n[i] = 0.0, 0.3 / u[i]
    softness, infeasible = _SOFTNESS, 1.0
    for _ in range(MAX_STEPS):
        z = 0.0
        for i in range(size):
            z += n[i] * u[i]
        z /= size
        if z <= gap and infeasible <= 100 * gap:
            for i in range(size):
                n[i] = n[i] if n[i] > u[i] else 0.0
            return True
        for i in range(size):
            inverse[i] = 1 / (n[i] + softness * u[i])
            d[i] = u[i] * inverse[i]
            descent[i] = pull[i] - curvature[i, 0] * c[i]
        if not _factor_hessian(curvature, g1, g2, d, band):
            softness *= 100
            continue
        for j in range(1, cells):
            for i in range(j, size):
                descent[i] -= curvature[i, j] * c[i - j]
                descent[i - j] -= curvature[i, j] * c[i]
        _apply_m(g1, g2, taps, False, c, slack)
        for i in range(size):
            slack[i] -= n[i]
            dn[i] = du[i] = 0.0

        target = step = 0.0
        for predicting in (True, False):
            for i in range(size):
                du[i] = (target - dn[i] * du[i] - u[i] * (n[i] + slack[i])) * inverse[i]
                push[i] = du[i] + u[i] - penalty[i]
            _apply_m(g1, g2, taps, True, push, dc)
            for i in range(size):
                dc[i] += descent[i]  # minus the gradient, eq. 14c
            solve(band, dc)
            _apply_m(g1, g2, taps, False, dc, dn)
            for i in range(size):
                du[i] -= d[i] * dn[i]
                dn[i] += slack[i] + softness * du[i]
            step = 1 / _TO_BOUNDARY
            for i in range(size):
                if min(n[i] + step * dn[i], u[i] + step * du[i]) < 0:
                    step = 1 / max(-dn[i] / n[i], -du[i] / u[i])
            step *= _TO_BOUNDARY
            if predicting:
                reached = 0.0
                for i in range(size):
                    reached += (n[i] + step * dn[i]) * (u[i] + step * du[i])
                target = max(z * (reached / size / z) ** 2, 0.1 * gap)
        for i in range(size):
            c[i] += step * dc[i]
            n[i] += step * dn[i]
            u[i] += step * du[i]
        infeasible *= 1 - step
    return False


@kernel
def minimise_sparse(
    curvature: Array,
    pull: Array,
    penalty: Array,
    taps: Array,
    gap: float,
    rate: Array,
    calcium: Array,
    converged: NDArray[np.bool_],
) -> None:
    """Minimise the data term plus penalty'n over n >= 0 (eq. 9), to a relative duality gap.

    An infinite penalty forbids a spike.
    """
    rows, size, cells = curvature.shape
    q, b, p = np.zeros((size, cells)), np.zeros(size), np.zeros(size)
    for row in range(rows):
        n, c = rate[row], calcium[row]
        weight = energy = strongest = 0.0
        for i in range(size):
            n[i] = c[i] = 0.0
            weight += curvature[row, i, 0]
            strongest = max(strongest, abs(pull[row, i]))
        converged[row] = True
        if weight == 0 or strongest == 0:
            continue
        for i in range(size):
            energy += (pull[row, i] / strongest) ** 2
        force, weight = strongest * np.sqrt(energy / size), weight / size
        g1, g2 = _spread(taps[row], size)
        for i in range(size):
            for j in range(cells):
                q[i, j] = curvature[row, i, j] / weight
            b[i] = pull[row, i] / force
            most = _SURELY_ZERO * strongest / max(1 - g1[i] - g2[i], 1e-12)
            p[i] = max(min(penalty[row, i], most) / force, _LEAST_PENALTY)
        converged[row] = _follow_barrier(q, b, p, taps[row], gap, n, c)
        for i in range(size):
            n[i] = n[i] * (force / weight) if n[i] > 0 else 0.0
            value = n[i]
            if i >= cells:
                value += g1[i] * c[i - cells]
            if i >= 2 * cells:
                value += g2[i] * c[i - 2 * cells]
            c[i] = value if value > 1e-200 else 0.0  # denormal numbers are slow


@kernel
def minimise_quadratic(
    curvature: Array, precision: Array, taps: Array, pulls: Array, log_det: Array
) -> None:
    """Overwrite each of `pulls[row]` with (Q + M' diag(precision) M)^-1 times it (eq. 40).

    `log_det` gets that of the matrix. Both are NaN if it is singular.
    """
    rows, size, cells = curvature.shape
    band, d = np.zeros((size, taps[0].size + 1)), np.zeros(size + 2 * cells)
    for row in range(rows):
        g1, g2 = _spread(taps[row], size)
        for i in range(size):
            d[i] = precision[row, i]
        definite = _factor_hessian(curvature[row], g1, g2, d, band)
        total, product = 0.0, 1.0
        for i in range(size):
            product *= band[i, 0]
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
        log_det[row] = -total - np.log(product) if definite else np.nan
        for pull in pulls[row]:
            if not definite:
                pull[0] = np.nan
            solve(band, pull)
