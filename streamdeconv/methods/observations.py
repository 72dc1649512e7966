"""Saturation and photon counts: the likelihood that `oasis` and `fansi` share.

Kernels call `kernels.likelihood.terms` for one sample; `likelihood` does so for arrays.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamdeconv.errors import InputError, warn
from streamdeconv.kernels.likelihood import Observations, fill_terms
from streamdeconv.methods.contract import Problem

__all__ = ["Observations", "inverse_response", "is_linear", "likelihood", "observations_of"]

_NEARLY_SATURATED = 0.99


def observations_of(problem: Problem) -> Observations:
    """The model that the options state, checked against each other and against the data."""
    options = problem.options
    if (options.hill_max is None) != (options.hill_half is None) or (
        options.hill_max is None and options.hill_n is not None
    ):
        raise InputError("a Hill curve needs both hill_max and hill_half; hill_n is optional")
    model = Observations(
        options.observations == "poisson",
        float(options.hill_max or 0),
        float(options.hill_half or 1),
        float(options.hill_n or 1),
    )
    if not is_linear(model) and options.exponent not in (None, 1):
        raise InputError("exponent does not combine with a Hill curve or Poisson counts; drop it")
    if model.poisson:
        _check_counts(problem)
    if model.hill_max:
        _warn_of_excess(problem, model.hill_max)
    return model


def is_linear(model: Observations) -> bool:
    """Whether the problem is plain least squares."""
    return not (model.poisson or model.hill_max)


def likelihood(
    model: Observations, calcium: ArrayLike, x: ArrayLike, baseline: ArrayLike = 0.0
) -> NDArray[np.float64]:
    """Each sample's loss, gradient and expected curvature, stacked on a new first axis.

    `x` has the baseline removed; only Poisson counts need to know what that was.
    """
    arrays = np.broadcast_arrays(calcium, x, baseline)
    out = np.empty((3, arrays[0].size))
    flat = [np.array(each, np.float64, order="C").ravel() for each in arrays]
    fill_terms(model, flat[0], flat[1], flat[2], out)
    return out.reshape(3, *arrays[0].shape)


def inverse_response(model: Observations, signal: NDArray[Any]) -> NDArray[Any]:
    """The calcium that gives `signal`, kept finite and not negative: a start for Newton's steps."""
    if not model.hill_max:
        return np.asarray(np.maximum(signal, 0))
    bound = np.clip(signal / model.hill_max, 0, _NEARLY_SATURATED)
    return np.asarray(model.hill_half * (bound / (1 - bound)) ** (1 / model.hill_n))


def _check_counts(problem: Problem) -> None:
    if problem.options.dff:
        raise InputError("observations=poisson needs photon counts, so leave dff off")
    counts = problem.x + problem.baseline
    rounding = 1e-5 * np.abs(problem.baseline)
    if (problem.options.baseline or 0) < 0 or (np.isfinite(counts) & (counts < -rounding)).any():
        raise InputError(
            "observations=poisson needs photon counts, but the data or the baseline are negative;"
            " check `dark`, or use observations=gaussian"
        )


def _warn_of_excess(problem: Problem, hill_max: float) -> None:
    beyond = np.isfinite(problem.x) & (problem.x > hill_max + 5 * problem.noise)
    if pixels := np.count_nonzero(beyond.any(axis=0)):
        warn(
            f"{pixels} of {beyond.shape[1]} pixels rise well above hill_max ({hill_max:g}), which"
            " no calcium can explain; it is the signal above baseline at saturation, so raise it"
        )
