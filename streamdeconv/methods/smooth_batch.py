"""The continuously varying rate of Stern et al. 2020, solved exactly in two sweeps."""

from typing import Any

from streamdeconv.kernels.riccati import RICCATI_PLANES, fit_smooth
from streamdeconv.methods.contract import Problem, Solution
from streamdeconv.methods.penalised import solve_penalised


def solve(problem: Problem) -> Solution:
    def solver(*arguments: Any, final: bool) -> None:
        fit_smooth(*arguments)

    return solve_penalised(problem, solver, RICCATI_PLANES, cost=8)
