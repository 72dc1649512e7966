"""Saturation and photon counts, by Newton steps over weighted OASIS (Friedrich et al. 2017)."""

from dataclasses import replace

import numpy as np

from streamdeconv.methods.contract import PerPixel, Traces
from streamdeconv.methods.oasis_fit import Fit, Flags
from streamdeconv.methods.observations import Observations, inverse_response, likelihood

_TOLERANCE = 1e-8  # of the objective: the gain that one more step promises
_MOST_STEPS = 200
_MOST_HALVINGS = 30


def gradient_noise(model: Observations, x: Traces, baseline: Traces, noise: PerPixel) -> PerPixel:
    """The noise in the likelihood's gradient at a faint event, to which lam is scaled."""
    if model.poisson:
        seen = np.isfinite(x)
        counts = np.where(seen, x + baseline, 0).sum(axis=0, dtype=float)
        noise = np.sqrt(np.maximum(counts, 1) / np.maximum(seen.sum(axis=0), 1))
    faint = inverse_response(model, noise)
    slope = noise / np.where(faint > 0, faint, 1)
    return np.asarray(slope / noise if model.poisson else slope * noise)


def gradient_noise_at_events(fit: Fit, model: Observations, noise: PerPixel) -> PerPixel:
    """The same where the calcium of a solved `fit` is, which may be far up the curve."""
    total = fit.calcium.sum(axis=0)
    curvature = np.sum(fit.calcium * (1 if fit.weights is None else fit.weights), axis=0)
    return np.asarray(
        np.sqrt(curvature / np.where(total > 0, total, 1)) * (1 if model.poisson else noise)
    )


def solve_nonlinear(linear: Fit, model: Observations, baseline: Traces, noise: PerPixel) -> Fit:
    """Minimise the likelihood's loss in place of the squared error of `linear`.

    Returns the last of the weighted problems, in float64, with the solution in it.
    """
    x, rest = linear.x - linear.offset, baseline + linear.offset
    seen = np.isfinite(x)
    weights = 1.0 if linear.weights is None else linear.weights
    # The greedy method gives no direction of descent.
    fit = replace(linear, x=x, offset=np.zeros_like(noise), exact=True)

    def objective(terms: Traces, rate: Traces) -> PerPixel:
        return np.asarray(terms[0].sum(axis=0) + fit.lam * rate.sum(axis=0))

    def solve_around(calcium: Traces, terms: Traces, wanted: Flags) -> None:
        _, gradient, fit.weights = terms
        fit.x = calcium - gradient / np.where(fit.weights > 0, fit.weights, np.nan)
        fit.solve(wanted)

    # A Hill curve can be flat at zero, so the start lies above that.
    moving = fit.everywhere()
    start = inverse_response(model, np.maximum(np.where(seen, x, 0), noise))
    solve_around(start, weights * likelihood(model, start, x, rest), moving)
    rate, calcium = fit.rate.copy(), fit.calcium.copy()
    terms = weights * likelihood(model, calcium, x, rest)
    rounding = 1e-6 * (weights * likelihood(model, 0.0, x, rest)[0]).sum(axis=0)
    for _ in range(_MOST_STEPS):
        solve_around(calcium, terms, moving)
        rate_step, calcium_step = fit.rate - rate, fit.calcium - calcium
        value = objective(terms, rate)
        slope = (terms[1] * calcium_step).sum(axis=0) + fit.lam * rate_step.sum(axis=0)
        moving &= slope < -_TOLERANCE * (value + rounding)
        if not moving.any():
            break
        length = moving.astype(float)
        for _ in range(_MOST_HALVINGS):
            terms = weights * likelihood(model, calcium + length * calcium_step, x, rest)
            poor = moving & (
                objective(terms, rate + length * rate_step) > value + 0.1 * length * slope
            )
            if not poor.any():
                break
            length[poor] /= 2
        rate += length * rate_step
        calcium += length * calcium_step
    fit.rate, fit.calcium = rate, calcium
    fit.converged &= ~moving
    return fit
