"""The two simulations of Stern et al. 2020, appendix G. Arrays are (frames, traces)."""

import numpy as np
from scipy.signal import lfilter

DECAY = 0.95
FRAMES, BURN_IN = 600, 600
_UNITS, _UNITS_READ = 1000, 100


def stepwise_rates(traces: int, rng: np.random.Generator) -> np.ndarray:
    """G.1: levels from N(0, 10^2), each held for up to 50 frames."""
    frames = BURN_IN + FRAMES
    held = rng.integers(0, 51, (traces, frames))
    rates = np.stack([np.repeat(rng.normal(0, 10, frames), each)[:frames] for each in held], axis=1)
    return rates - rates.min(axis=0)


def chaotic_rates(traces: int, rng: np.random.Generator) -> np.ndarray:
    """G.2: dx/dt = -x + J tanh(x), sampled every 0.5. Each network gives 100 traces, not one."""
    rates = np.hstack([_network(rng) for _ in range(0, traces, _UNITS_READ)])[:, :traces]
    return rates - rates.min(axis=0)


def _network(rng: np.random.Generator, substeps: int = 5) -> np.ndarray:
    coupling = rng.normal(0, 2 / np.sqrt(_UNITS), (_UNITS, _UNITS)).astype(np.float32)
    state = rng.standard_normal(_UNITS, np.float32)
    samples = np.empty((BURN_IN + FRAMES, _UNITS_READ))
    for sample in samples:
        for _ in range(substeps):
            state += 0.5 / substeps * (coupling @ np.tanh(state) - state)
        sample[:] = state[:_UNITS_READ]
    return samples


def observe(rates: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The last 600 frames of rate, calcium and fluorescence; the noise's SD is 0.1 of the range."""
    calcium = lfilter([1], [1, -DECAY], rates, axis=0)[BURN_IN:]
    noisy = calcium + 0.1 * np.ptp(calcium, axis=0) * rng.standard_normal(calcium.shape)
    intercept = rng.uniform(0, 0.1 * np.ptp(noisy, axis=0)) - noisy.mean(axis=0)
    return rates[BURN_IN:], calcium, noisy + intercept


def rate_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Eq. 23, after removing the means."""
    difference = estimate[1:] - truth[1:]
    return float(np.abs(difference - difference.mean(axis=0)).mean())
