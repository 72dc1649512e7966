"""Batch OASIS (Friedrich et al. 2017): what to estimate, and in which order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdeconv.errors import InputError
from streamdeconv.kernels.lanes import LANES
from streamdeconv.kernels.threads import for_blocks
from streamdeconv.methods import oasis_tuning as tuning
from streamdeconv.methods.contract import PerPixel, Problem, Solution, Traces
from streamdeconv.methods.estimation import estimate_noise
from streamdeconv.methods.oasis_fit import Fit
from streamdeconv.methods.oasis_newton import (
    gradient_noise,
    gradient_noise_at_events,
    solve_nonlinear,
)
from streamdeconv.methods.observations import Observations, is_linear, observations_of
from streamdeconv.model.kinetics import DEFAULT_TAU, pole

_BLOCK_SAMPLES = 400_000  # a block of pixels is solved many times over, so it should stay in cache
_FIRST_RISE_S = 0.05
_NONLINEAR_ROUNDS = 3
# Bursts lengthen the decay of the autocovariance, and overlapping events shorten the fitted one.
_AUTOCOVARIANCE_SHARE = 1 / 3


@dataclass(frozen=True)
class _Plan:
    order: int
    fit_rise: bool
    model: Observations
    noise: PerPixel  # 0 where nothing needs it
    estimates: bool


def solve(problem: Problem) -> Solution:
    plan = _plan(problem)
    frames, pixels = problem.x.shape
    rate, calcium = np.empty_like(problem.x), np.empty_like(problem.x)
    decay, rise, lam, offset = np.empty((4, pixels))
    converged = np.empty(pixels, bool)
    width = max(_BLOCK_SAMPLES // (frames * LANES), 1) * LANES

    def solve_blocks(start: int, stop: int) -> None:
        for first in range(start, stop, width):
            block = slice(first, min(first + width, stop))
            fit = _solve_block(problem, plan, block)
            rate[:, block], calcium[:, block] = fit.rate, fit.calcium
            decay[block], rise[block], lam[block] = fit.decay, fit.rise, fit.lam
            offset[block], converged[block] = fit.offset, fit.converged

    cost = 3 if plan.order == 1 and not plan.estimates else 50
    for_blocks(solve_blocks, pixels, cost * problem.x.size, LANES)
    _drop_initial_calcium(rate, problem.x)

    params: dict[str, Any] = {"lam": lam, "order": plan.order, "converged": converged}
    if problem.options.lam is not None:
        params["lam"] = problem.options.lam
    if plan.estimates:
        params["noise"] = plan.noise
    if problem.tau_is_estimate:
        params["tau"] = _time(decay, problem.fs)
        params["tau_fallback"] = problem.tau == DEFAULT_TAU
    if plan.fit_rise:
        params["tau_rise"] = _time(rise, problem.fs)
    elif plan.order == 2 and problem.tau_rise is not None:
        params["tau_rise"] = float(problem.tau_rise[0])
    return Solution(rate, calcium, params, offset if offset.any() else None)


def _plan(problem: Problem) -> _Plan:
    options = problem.options
    if options.order == 1 and options.tau_rise is not None:
        raise InputError("tau_rise makes the model AR(2), but order is 1; drop one of the two")
    order = options.order or (1 if problem.tau_rise is None else 2)
    if options.exact and options.s_min:
        raise InputError("with s_min the problem is not convex and has no exact solve; drop one")
    model = observations_of(problem)
    fit_rise = order == 2 and problem.tau_rise is None
    estimates = problem.lam is None or problem.tau_is_estimate or fit_rise or not is_linear(model)
    if not estimates:
        noise = np.zeros_like(problem.tau)
    elif problem.weights is not None and options.noise is None:
        noise = estimate_noise(problem.x, problem.weights)
    else:
        noise = problem.noise
    return _Plan(order, fit_rise, model, noise, estimates)


def _solve_block(problem: Problem, plan: _Plan, block: slice) -> Fit:
    options, noise = problem.options, plan.noise[block]
    fit = _first_guess(problem, plan, block)
    free_offset = options.baseline is None and problem.lam is None
    weighted_noise = noise * _mean_weight(fit)
    if problem.tau_is_estimate or plan.fit_rise:
        first_decay = fit.decay
        tuning.refine_kinetics(
            fit, weighted_noise, problem.tau_is_estimate, plan.fit_rise, free_offset
        )
        if plan.order == 1:  # the autocovariance would take a rise for a slower decay
            fit.decay = _between(fit.decay, first_decay)
    fit.exact = options.exact

    if problem.lam is None:
        unit = tuning.lam_unit(fit.decay, fit.rise, weighted_noise)
        bounds = tuning.THRESHOLD_RANGE if options.noise is None else tuning.ANY_THRESHOLD
        tuning.match_noise(fit, noise**2, unit, bounds, free_offset)
    else:
        fit.lam = problem.lam[block]
    if not is_linear(plan.model):
        fit = _solve_nonlinear(problem, plan, block, fit)
    elif options.s_min or problem.lam is not None:
        fit.solve(fit.everywhere(), options.s_min or 0.0)
    return fit


def _first_guess(problem: Problem, plan: _Plan, block: slice) -> Fit:
    tau = problem.tau[block]
    tau_rise = np.zeros_like(tau)
    if plan.fit_rise:
        tau_rise = np.minimum(max(_FIRST_RISE_S, 0.3 / problem.fs), tuning.LONGEST_RISE * tau)
    elif plan.order == 2 and problem.tau_rise is not None:
        tau_rise = problem.tau_rise[block]
        if problem.tau_is_estimate:
            tau = np.maximum(tau, tau_rise / tuning.LONGEST_RISE)
    return Fit(
        np.ascontiguousarray(problem.x[:, block]),
        None if problem.weights is None else np.ascontiguousarray(problem.weights[:, block]),
        pole(tau, problem.fs),
        pole(tau_rise, problem.fs),
        lam=np.zeros_like(tau),
        offset=np.zeros_like(tau),
        order=plan.order,
        exact=False,
    )


def _solve_nonlinear(problem: Problem, plan: _Plan, block: slice, linear: Fit) -> Fit:
    """Start from the linear fit, and mend what the true likelihood sees differently."""
    model, noise = plan.model, plan.noise[block]
    baseline = np.broadcast_to(problem.baseline, problem.x.shape)[:, block]
    spread = gradient_noise(model, linear.x, baseline, noise) * _mean_weight(linear)
    fit_kinetics = bool(model.hill_max) and (problem.tau_is_estimate or plan.fit_rise)
    fit_offset = not model.hill_max and problem.options.baseline is None and problem.lam is None
    if not fit_offset:  # a linear fit lowers the baseline to make up for saturation
        linear.offset = np.zeros_like(noise)
    for rounds_left in range(_NONLINEAR_ROUNDS * (fit_kinetics or fit_offset), -1, -1):
        if fit_offset:  # counts cannot rest below zero
            linear.offset = np.maximum(linear.offset, -0.99 * np.maximum(baseline.min(axis=0), 0))
        if problem.lam is None:
            linear.lam = tuning.USUAL_THRESHOLD * tuning.lam_unit(linear.decay, linear.rise, spread)
        fit = solve_nonlinear(linear, model, baseline, noise)
        if rounds_left and fit_offset:
            linear.offset = linear.offset + tuning.offset_step(fit.sums(fit.everywhere()))
        elif rounds_left:
            at_events = gradient_noise_at_events(fit, model, noise)
            tuning.refine_kinetics(fit, at_events, problem.tau_is_estimate, plan.fit_rise, False)
            linear.decay, linear.rise = fit.decay, fit.rise
    if problem.options.s_min:
        fit.solve(fit.everywhere(), problem.options.s_min)
    fit.offset = linear.offset
    return fit


def _mean_weight(fit: Fit) -> PerPixel | float:
    if fit.weights is None:
        return 1.0
    seen = np.isfinite(fit.x)
    total = fit.weights.sum(axis=0, dtype=float, where=seen)
    return np.asarray(total / np.maximum(seen.sum(axis=0), 1))


def _between(fitted: PerPixel, first: PerPixel) -> PerPixel:
    """The pole whose time constant is a weighted geometric mean of these two's."""
    share = _AUTOCOVARIANCE_SHARE
    return np.asarray(pole(_time(fitted, 1) ** (1 - share) * _time(first, 1) ** share, 1))


def _time(poles: PerPixel, fs: float) -> PerPixel:
    return np.asarray(-1 / (fs * np.log(np.clip(poles, 1e-300, 1 - 1e-15))))


def _drop_initial_calcium(rate: Traces, x: Traces) -> None:
    """What a trace holds when it is first seen is not a spike, even if that is after frame 0."""
    late = np.flatnonzero(~np.isfinite(x[0]))
    rate[np.isfinite(x[:, late]).argmax(axis=0), late] = 0
