"""Batch OASIS (Friedrich et al. 2017)."""

import numpy as np

from streamdeconv.kernels.oasis_batch import solve_pixels
from streamdeconv.kernels.threads import for_blocks
from streamdeconv.methods.contract import Problem, Solution


def solve(problem: Problem) -> Solution:
    x, decay = problem.x, problem.decay
    lam = 2 * problem.noise / np.sqrt(1 - decay**2) if problem.lam is None else problem.lam
    rate, calcium = np.empty_like(x), np.empty_like(x)
    for_blocks(
        lambda start, stop: solve_pixels(x, decay, lam, rate, calcium, start, stop),
        x.shape[1],
        10 * x.size,
    )
    return Solution(rate, calcium, {"lam": lam})
