"""Farouj et al. 2020: where block beats spike (figure 3), and amplitude by firing rate (4)."""

import numpy as np

from streamdeconv import deconvolve
from streamdeconv.batch.result import Result
from tools.benchmarks.timing import show
from tools.papers.figures import panels, save

# Table I, read as section II-B has it: tau is the half decay / ln 2, and tau_rise the peak time.
KINETICS = {
    name: (half_decay / np.log(2), peak)
    for name, peak, half_decay in (
        ("GCaMP6f", 0.15, 0.4),
        ("GCaMP6m", 0.25, 0.8),
        ("GCaMP6s", 0.4, 1),
    )
}
SECONDS, BURSTS = 150, ((15, 25), (45, 65), (90, 130))  # the paper gives only the bursts' lengths
SNR_DB, REPEATS = 5.0, 16
INTERVALS = np.geomspace(0.1, 4, 17)
PERIODS = np.linspace(0.1, 0.5, 9)


def simulate(indicator: str, period: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Times, and clean and noisy fluorescence of (frames, intervals, repeats).

    Each repeat has its own noise, and its own phase of the spikes against the frames.
    """
    tau, rise = KINETICS[indicator]
    times = np.arange(0, SECONDS, period)
    shifted = times[:, None, None] - period * rng.random((len(INTERVALS), REPEATS))
    gap = INTERVALS[:, None]
    clean = np.zeros(shifted.shape)
    for start, stop in BURSTS:
        spikes = np.clip((shifted - start) // gap + 1, 0, np.ceil((stop - start) / gap))
        since_last = np.maximum(shifted - start - (spikes - 1) * gap, 0)
        for sign, time in (1, tau), (-1, rise):  # eq. 3, summed as a geometric series
            earlier = np.expm1(-spikes * gap / time) / np.expm1(-gap / time)
            clean += sign * np.exp(-since_last / time) * earlier
    noise = np.sqrt((clean**2).mean(axis=0) / 10 ** (SNR_DB / 10))
    return times, clean, clean + noise * rng.standard_normal(clean.shape)


def fit(y: np.ndarray, indicator: str, period: float, method: str) -> Result:
    tau, rise = KINETICS[indicator]
    return deconvolve(y, 1 / period, method, tau=tau, tau_rise=rise, baseline=0.0)


def snr_gain(indicator: str, period: float, rng: np.random.Generator) -> np.ndarray:
    """Eq. 10 for block, less that for spike, at each interval."""
    _, clean, y = simulate(indicator, period, rng)
    block, spike = (
        10 * np.log10((f**2).sum(axis=0) / ((clean - f) ** 2).sum(axis=0)).mean(axis=1)
        for f in (fit(y, indicator, period, method).calcium for method in ("block", "spike"))
    )
    return block - spike


def crossing(gain: np.ndarray) -> float:
    """The interval at which block first falls behind; inf if it never does."""
    if (gain > 0).all():
        return np.inf
    at = np.argmax(gain <= 0)
    return float(np.interp(0, gain[[at, at - 1]], INTERVALS[[at, at - 1]]))


def figure_3(rng: np.random.Generator) -> None:
    figure, grid = panels(1, 3)
    rows = []
    for axes, indicator in zip(grid, KINETICS, strict=True):
        gain = np.array([snr_gain(indicator, period, rng) for period in PERIODS])
        axes.set(xscale="log", xlabel="seconds between spikes", title=indicator)
        axes.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
        axes.minorticks_off()
        levels = np.arange(-10, 10.5, 1)
        image = axes.contourf(INTERVALS, PERIODS, gain, levels, cmap="RdBu_r", extend="both")
        axes.contour(INTERVALS, PERIODS, gain, [0], colors="black")
        crossings = [crossing(each) for each in gain[::4]]
        rows.append((indicator, 100 * (gain > 0).mean(), *crossings, gain.max(), gain.min()))
    grid[0].set_ylabel("seconds between frames")
    figure.colorbar(image, label="SNR of block less that of spike, dB")
    save(figure, "farouj2020-figure3")
    columns = ["indicator", "block ahead, % of grid"]
    columns += [f"crossing at {period:g} s a frame" for period in PERIODS[::4]]
    show("Figure 3", [*columns, "most dB", "least dB"], rows)


def figure_4(rng: np.random.Generator, period: float = 0.2) -> None:
    figure, (example, added, held) = panels(1, 3)
    firing, rows = 1 / INTERVALS, []
    for indicator, (tau, rise) in KINETICS.items():
        times, _, y = simulate(indicator, period, rng)
        rate = fit(y, indicator, period, "block").rate
        bursting = np.any([(start < times) & (times <= stop) for start, stop in BURSTS], axis=0)
        amplitude = rate[bursting].mean(axis=(0, 2))
        # The rate that holds calcium at 1. A spike's fluorescence has an area of tau - rise.
        steady = np.expm1(-period / tau) * np.expm1(-period / rise)
        per_hz = amplitude / firing
        example.plot(times, rate[:, 7, 0], linewidth=1)
        (line,) = added.loglog(firing, amplitude, "o", markersize=4)
        added.loglog(firing, firing * steady * (tau - rise), color=line.get_color(), linewidth=1)
        held.plot(INTERVALS, amplitude / steady, ".-", label=indicator)
        share = per_hz / (steady * (tau - rise))
        exponent = np.polyfit(np.log(firing), np.log(amplitude), 1)[0]
        span = f"{share.min():.2f} to {share.max():.2f}"
        rows.append((indicator, exponent, per_hz.mean(), per_hz.mean() / steady, span))
    example.set(xlabel="seconds", ylabel="rate", title=f"bursts at {firing[7]:.1f} Hz")
    held.legend(fontsize="small")
    added.set(xlabel="spikes a second", ylabel="mean rate in bursts", title="lines are the truth")
    held.set(xlabel="seconds between spikes", ylabel="calcium", title="the level that it sustains")
    save(figure, "farouj2020-figure4")
    columns = ["indicator", "log-log slope", "rate per Hz", "level per Hz", "share of the truth"]
    show("Figure 4", columns, rows)


def main() -> None:
    rng = np.random.default_rng(0)
    figure_3(rng)
    figure_4(rng)


if __name__ == "__main__":
    main()
