"""Live OASIS at a fixed lag."""

from typing import Any

import numpy as np

from streamdeconv.kernels import oasis_live
from streamdeconv.kernels.threads import run_threaded
from streamdeconv.kernels.tiles import new_state
from streamdeconv.kernels.tracking import Step, Tracking
from streamdeconv.methods.contract import LiveProblem, LiveSolver
from streamdeconv.model.kinetics import pole

# Noise alone must lift a pool by this many of its standard deviations to count as a spike.
_THRESHOLD = 2.0


class _FirstOrder:
    def __init__(self, problem: LiveProblem) -> None:
        decay, lam = float(pole(problem.tau, problem.fs)), problem.options.lam
        per_noise = _THRESHOLD / float(np.sqrt(1 - decay**2)) if lam is None else 0.0
        state = new_state(problem.pixels, oasis_live.RING + problem.lag + 1, np.nan)
        state[:, oasis_live.CALCIUM] = 0
        window = oasis_live.window_table(decay, problem.lag + 1, ends_recording=False)
        self._pools = oasis_live.Pools(state, window, decay, lam or 0.0, per_noise)
        self._work = problem.pixels * (1 + problem.lag // 8)
        self.params: dict[str, Any] = {"lam_per_noise": per_noise} if lam is None else {}
        self.nbytes = state.nbytes

    def advance(self, step: Step, how: Tracking, past_end: int) -> None:
        pools = self._pools
        if past_end:
            frames = len(pools.window) - past_end
            window = oasis_live.window_table(pools.decay, frames, ends_recording=True)
            pools = pools._replace(window=window)
        run_threaded(oasis_live.advance, self._work, step, how, pools)


def start(problem: LiveProblem) -> LiveSolver:
    return _FirstOrder(problem)
