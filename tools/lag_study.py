"""The error of each live method against its lag, on five simulated signals and one real one.

Only `fs` and the kinetics are given: baseline, noise and lam are all automatic.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from streamdeconv import Stream, deconvolve
from tools.benchmarks.timing import DECAY, FS, TAU, show
from tools.convergence import RECORDING, widefield
from tools.convergence import TAU as WIDEFIELD_TAU
from tools.papers import figures, stern_simulations

LAGS = (0, 1, 2, 3, 5, 10, 20, 50)
METHODS = ("oasis", "smooth", "binned", "block", "spike", "diff")
TRACES, RISE = 100, 0.1
SKIPPED = 150  # frames: the 5 s in which a stream is not settled


class Signal(NamedTuple):
    name: str
    rate: np.ndarray
    y: np.ndarray
    rise: float | None = None


def signals() -> list[Signal]:
    rng = np.random.default_rng(0)
    shape, rise = (stern_simulations.FRAMES, TRACES), np.exp(-1 / (FS * RISE))

    def seen(name: str, rate: np.ndarray, poles: list[float], noise: float) -> Signal:
        calcium = lfilter([1], np.poly(poles), rate, axis=0)
        y = calcium + noise * rng.standard_normal(shape)
        return Signal(name, rate, y, RISE if len(poles) == 2 else None)

    def stern(name: str, rates: np.ndarray) -> Signal:
        rate, _, y = stern_simulations.observe(rates, rng)
        return Signal(name, rate, y)

    spikes = 1.0 * (rng.random(shape) < 0.5 / FS)
    bursts = np.cumsum(rng.random(shape) < 1 / (2 * FS), axis=0) % 2 * 0.1
    return [
        stern("Continuous rate", stern_simulations.chaotic_rates(TRACES, rng)),
        stern("Stepwise rate", stern_simulations.stepwise_rates(TRACES, rng)),
        seen("Bursts, slow rise", bursts, [DECAY, rise], 0.7),
        seen("Spikes", spikes, [DECAY], 0.2),
        seen("Spikes, slow rise", spikes, [DECAY, rise], 0.4),
    ]


def live_rate(y: np.ndarray, fs: float, method: str, lag: int, **options: float) -> np.ndarray:
    stream = Stream(y.shape[1:], fs, method, lag, **options)
    estimates = [estimate for frame in y for estimate in stream.push(frame)] + stream.flush()
    return np.array([estimate.rate for estimate in estimates])


def error(found: np.ndarray, wanted: np.ndarray, skipped: int = SKIPPED) -> float:
    """RMS error over the SD, after the best offset for each trace and one scale for all.

    The scale is fitted because a model with a rise has another unit of rate than one without.
    """
    found, wanted = (each[skipped : -max(LAGS)] for each in (found, wanted))
    found, wanted = ((each - each.mean(axis=0)).ravel() for each in (found, wanted))
    return float(np.sqrt(max(1 - np.corrcoef(found, wanted)[0, 1] ** 2, 0)))


def errors(signal: Signal, method: str) -> list[float]:
    """At each lag, and then in batch."""
    rise = signal.rise if method in ("oasis", "block", "spike") else None
    options = {"tau": TAU, "tau_rise": rise}
    rates = [live_rate(signal.y, FS, method, lag, **options) for lag in LAGS]
    rates.append(deconvolve(signal.y, FS, method, **options).rate)
    return [error(rate, signal.rate) for rate in rates]


def distances(method: str) -> list[float]:
    """A recording has no truth, so each lag is set against the longest there is."""
    y = widefield(RECORDING, 40)
    *rates, last = (
        live_rate(y, 40, method, lag, tau=WIDEFIELD_TAU, baseline=0) for lag in (*LAGS, 256)
    )
    return [error(rate, last, skipped=40) for rate in rates]


def main() -> None:
    tables = {each.name: {method: errors(each, method) for method in METHODS} for each in signals()}
    if RECORDING.exists():
        tables["Recording, against lag 256"] = {method: distances(method) for method in METHODS}
    figure, axes = figures.panels(2, 3)
    for (name, table), panel in zip(tables.items(), axes.flat, strict=False):
        columns = [*map(str, LAGS), "batch"][: len(table["oasis"])]
        rows = [[method, *(f"{each:.2f}" for each in row)] for method, row in table.items()]
        show(name, ["lag", *columns], rows)
        for method, row in table.items():
            (line,) = panel.plot(row[: len(LAGS)], ".-", label=method)
            panel.plot(range(len(LAGS), len(row)), row[len(LAGS) :], "o", color=line.get_color())
        panel.set_xticks(range(len(columns)), columns)
        panel.set(title=name, xlabel="lag, frames", ylabel="RMS error / SD", ylim=(0, 1))
    axes.flat[0].legend(ncols=3, fontsize="small", loc="lower left")
    figures.save(figure, "lag")


if __name__ == "__main__":
    main()
