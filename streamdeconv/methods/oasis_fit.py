"""One weighted OASIS problem for each pixel, and the choice of the kernel that solves it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.lanes import LANES
from streamdeconv.kernels.oasis_exact import solve_exactly
from streamdeconv.kernels.oasis_pools import solve_pools
from streamdeconv.kernels.oasis_sums import pool_sums
from streamdeconv.kernels.oasis_sweeps import solve_tiles
from streamdeconv.kernels.tiles import aligned_empty
from streamdeconv.methods.contract import PerPixel, Traces
from streamdeconv.methods.estimation import read_only

Flags = NDArray[np.bool_]

LEAST_POLE = 1e-9
# The sweeps hold a whole tile even for one trace: too much memory for longer recordings.
_MOST_SWEPT_FRAMES = 200_000


class Sums(NamedTuple):
    """Weighted sums over each trace. "Unexplained" is what the pools, refitted freely, leave."""

    mass: PerPixel  # of the weights
    error: PerPixel  # of the residuals
    squares: PerPixel  # of the squared residuals
    xx: PerPixel  # of products of the unexplained data (x) and the unexplained constant 1 (u)
    xu: PerPixel
    uu: PerPixel
    uk: PerPixel  # how fast `error` grows with lam
    kk: PerPixel  # how fast `squares` grows with lam squared
    xk: PerPixel  # the sum of the rates at lam = 0


@dataclass
class Fit:
    """min sum(weights * (x - offset - calcium)^2) / 2 + lam * sum(rate), with rate >= 0."""

    x: Traces
    weights: Traces | None
    decay: PerPixel
    rise: PerPixel  # the second pole; all 0 for AR(1)
    lam: PerPixel
    offset: PerPixel
    order: int
    exact: bool
    rate: Traces = field(init=False)
    calcium: Traces = field(init=False)
    converged: Flags = field(init=False)

    def __post_init__(self) -> None:
        self.rate, self.calcium = (
            aligned_empty(self.x.size, self.x.dtype).reshape(self.x.shape) for _ in range(2)
        )
        self.converged = np.ones(self.x.shape[1], bool)

    @property
    def is_greedy(self) -> bool:
        return self.order == 2 and not self.exact

    def everywhere(self) -> Flags:
        return np.ones(self.x.shape[1], bool)

    def solve(self, wanted: Flags, smallest: float = 0.0) -> None:
        """Bring `rate` and `calcium` up to date for the `wanted` pixels, and maybe for others."""
        if self.order == 2 and self.exact and not smallest:
            self._solve_exactly(wanted)
        elif self.order == 2 or smallest or len(self.x) > _MOST_SWEPT_FRAMES:
            x, weights = self._data()
            solve_pools(x, weights, self._settings(), smallest, wanted, self.rate, self.calcium)
        else:
            x, weights = self._data()
            scratch = aligned_empty(3 * len(x) * LANES, x.dtype).reshape(3, -1, LANES)
            settings = self._settings().astype(x.dtype)
            rate, calcium = self.rate.ravel(), self.calcium.ravel()
            solve_tiles(x.ravel(), weights.ravel(), settings, wanted, rate, calcium, scratch)

    def sums(self, wanted: Flags, poles: tuple[PerPixel, PerPixel] | None = None) -> Sums:
        """The sums over the present pools, with other `poles` if given; maybe 0 unless `wanted`."""
        settings, (x, weights) = self._settings(), self._data()
        if poles is not None:
            settings[:2] = poles
        out = np.zeros((len(Sums._fields), len(wanted)))
        rate, calcium = self.rate.ravel(), self.calcium.ravel()
        pool_sums(x.ravel(), weights.ravel(), settings, self.order, wanted, rate, calcium, out)
        return Sums(*out)

    def _settings(self) -> NDArray[np.float64]:
        return np.array([np.maximum(self.decay, LEAST_POLE), self.rise, self.lam, self.offset])

    def _data(self) -> tuple[Traces, Traces]:
        return read_only(self.x), read_only(self.x[:0] if self.weights is None else self.weights)

    def _solve_exactly(self, wanted: Flags) -> None:
        out = np.empty((2, len(self.x)))
        settings = self._settings()
        for pixel in np.flatnonzero(wanted):
            decay, rise, lam, offset = settings[:, pixel]
            x = self.x[:, pixel].astype(float) - offset
            seen = np.isfinite(x)
            weights = seen * (1.0 if self.weights is None else self.weights[:, pixel].astype(float))
            x[~seen] = 0
            self.converged[pixel] = solve_exactly(x, weights, decay, rise, lam, out)
            self.rate[:, pixel], self.calcium[:, pixel] = out
