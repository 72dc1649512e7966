"""Live binned (Stern et al. 2020), block and spike (Farouj et al. 2020)."""

from typing import Any

import numba
import numpy as np
from scipy.signal import lfilter

from streamdeconv.errors import InputError
from streamdeconv.kernels import lasso_live
from streamdeconv.kernels.lanes import LANES
from streamdeconv.kernels.threads import run_threaded
from streamdeconv.kernels.tiles import new_state
from streamdeconv.kernels.tracking import Step, Tracking
from streamdeconv.methods.contract import LiveProblem, LiveSolver
from streamdeconv.methods.filters import (
    WEIGHT_PER_LAM,
    penalty_poles,
    rate_filter,
    rate_poles,
    rise_time,
)

DEFAULT_ITERATIONS = 6
DEFAULT_PAST = 27  # frames of the window that are not lag


class _Lasso:
    def __init__(self, problem: LiveProblem) -> None:
        options, method = problem.options, problem.options.method
        window = options.window or problem.lag + DEFAULT_PAST
        if window <= problem.lag:
            raise InputError(
                f"window ({window} frames) includes the lag, so it must be more than {problem.lag}"
            )
        iterations = options.iterations or DEFAULT_ITERATIONS
        poles = penalty_poles(method, rate_poles(method, problem.fs, problem.tau, problem.tau_rise))
        self.params: dict[str, Any] = {"window": window, "iterations": iterations}
        per_noise = 0.0
        if options.lam is None:
            response = lfilter(
                [1], rate_filter(poles), np.eye(1, max(round(0.2 * problem.fs), 2))[0]
            )
            per_noise = float(np.linalg.norm(response))
            self.params["lam_per_noise"] = per_noise / WEIGHT_PER_LAM[method]
        if (rise := rise_time(method, problem.tau, problem.tau_rise)) is not None:
            self.params["tau_rise"] = rise
        state = new_state(problem.pixels, lasso_live.RING + window * lasso_live.FRAME_ROWS)
        self._lasso = lasso_live.Lasso(
            state,
            new_state(LANES * numba.config.NUMBA_NUM_THREADS, window * lasso_live.WORK_ROWS),
            np.array([*poles, 0][:3], np.float32),
            len(poles) == 3,
            method == "spike",
            problem.lag,
            iterations,
            (options.lam or 0.0) * WEIGHT_PER_LAM[method],
            per_noise,
        )
        self._work = problem.pixels * window * iterations // 2
        self.nbytes = state.nbytes

    def advance(self, step: Step, how: Tracking, past_end: int) -> None:
        run_threaded(lasso_live.advance, self._work, step, how, self._lasso)


def start(problem: LiveProblem) -> LiveSolver:
    return _Lasso(problem)
