"""`deconvolve`: all that comes before and after a batch method, once for all of them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamdeconv.batch.baseline import estimate_baseline
from streamdeconv.batch.response import linearise, undo_delay
from streamdeconv.batch.result import Result
from streamdeconv.errors import InputError, warn
from streamdeconv.methods import load_solver
from streamdeconv.methods.contract import Problem, Solution, Traces
from streamdeconv.methods.estimation import estimate_noise, estimate_tau
from streamdeconv.methods.guards import warn_of_dim_baseline
from streamdeconv.model.kinetics import resolve_kinetics
from streamdeconv.model.methods import find_method
from streamdeconv.model.options import LIVE_ONLY, Options, check_applies, rate_unit
from streamdeconv.model.validation import checked_fs, real_array


def deconvolve(
    y: ArrayLike,
    fs: float,
    method: str = "oasis",
    *,
    weights: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Deconvolve a whole recording, with time on axis 0, at `fs` frames a second.

    NaN is missing data. `options` are listed in docs/options.md; what is left out is estimated,
    and reported in the result's `params`. `weights` (oasis) and `prior` (fansi) hold a value for
    each frame, or for each sample.
    """
    fs = checked_fs(fs)
    settings = Options.parse({**options, "method": method})
    settings.check_mode(live=False)
    kinetics = resolve_kinetics(settings, fs)
    movie = real_array(y, "the recording")
    if movie.ndim == 0 or movie.size == 0:
        raise InputError(f"the recording has shape {movie.shape}; it needs at least one frame")
    dtype = np.float64 if movie.itemsize >= 8 or movie.dtype.name[-5:] == "int32" else np.float32
    traces: Traces = np.ascontiguousarray(movie, dtype).reshape(len(movie), -1)
    pixels = traces.shape[1]
    if settings.dark:
        traces = traces - settings.dark

    if settings.baseline is None:
        baseline = estimate_baseline(traces, fs, settings.baseline_window)
    else:
        baseline = np.full((1, pixels), settings.baseline, dtype)
    x = traces if settings.baseline == 0 else traces - baseline
    noise = None if settings.noise is None else np.full(pixels, settings.noise)
    divisor = np.ones((1, pixels), dtype)
    if settings.dff:
        spread = estimate_noise(x) if noise is None else noise
        warn_of_dim_baseline(baseline.min(axis=0), spread)
        divisor = np.maximum(baseline, spread).astype(dtype)
        divisor[divisor <= 0] = 1
        x = x / divisor
        noise = None if noise is None else noise / divisor.mean(axis=0)
    if kinetics.exponent != 1:
        noise = estimate_noise(x) if noise is None else noise
        x = linearise(x, noise, kinetics)

    problem = Problem(
        x,
        fs,
        settings,
        estimate_tau(x, fs) if kinetics.tau is None else np.full(pixels, kinetics.tau),
        None if kinetics.tau_rise is None else np.full(pixels, kinetics.tau_rise),
        kinetics.tau is None,
        baseline / divisor,
        noise,
        None if settings.lam is None else np.full(pixels, settings.lam),
        _per_sample("weights", weights, movie, x, settings),
        _per_sample("prior", prior, movie, x, settings),
    )
    solution: Solution = load_solver(find_method(settings.method).batch)(problem)

    delay = undo_delay(solution, problem.decay, fs, kinetics)
    solution.rate[0] = 0
    if settings.spike_amplitude:
        solution.rate *= fs / settings.spike_amplitude
    if solution.offset is not None:
        baseline = (baseline + solution.offset * divisor).astype(dtype)
    found: dict[str, Any] = {"tau": kinetics.tau or problem.tau, "delay_frames": delay}
    if "noise" in vars(problem):
        found["noise"] = problem.noise
    found.update(solution.params)
    if failed := np.count_nonzero(~np.asarray(found.get("converged", True))):
        warn(f"{failed} of {pixels} pixels did not converge; params['converged'] shows which")
    params = {
        **settings.model_dump(exclude_none=True, exclude=set(LIVE_ONLY)),
        "fs": fs,
        "unit": rate_unit(settings),
        **{k: v.reshape(movie.shape[1:])[()] if np.ndim(v) else v for k, v in found.items()},
    }
    changes = solution.change_points
    return Result(
        solution.rate.reshape(movie.shape),
        solution.calcium.reshape(movie.shape),
        np.broadcast_to(baseline.reshape(-1, *movie.shape[1:]), movie.shape),
        params,
        rate_unit(settings),
        None if changes is None else changes.reshape(movie.shape),
    )


def _per_sample(
    name: str, values: ArrayLike | None, movie: NDArray[Any], x: Traces, settings: Options
) -> Traces | None:
    if values is None:
        return None
    check_applies(name, settings.method)
    array = real_array(values, name)
    if array.shape not in (movie.shape, movie.shape[:1]):
        raise InputError(f"{name} has shape {array.shape}, but the recording {movie.shape}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} should be finite and not negative")
    return np.ascontiguousarray(np.broadcast_to(array.reshape(len(x), -1), x.shape), x.dtype)
