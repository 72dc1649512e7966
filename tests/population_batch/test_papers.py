"""The main findings of docs/papers.md, on fewer traces."""

import numpy as np
import pytest

from tools.papers import farouj2020, stern2020
from tools.papers.stern_simulations import DECAY, observe, rate_error, stepwise_rates


def test_binned_does_best_on_stepwise_rates_and_with_the_true_decay():
    rng = np.random.default_rng(0)
    rate, _, y = observe(stepwise_rates(32, rng), rng)

    def error(method, decay=DECAY):
        return rate_error(stern2020.fit(y, method, decay, None).rate, rate)

    assert sorted(stern2020.METHODS, key=error) == ["binned", "smooth", "lucy", "diff"]
    assert error("binned") < 0.8 * min(error("binned", 0.93), error("binned", 0.97))


def test_block_beats_spike_until_spikes_can_be_told_apart():
    gain = farouj2020.snr_gain("GCaMP6f", 0.2, np.random.default_rng(0))
    assert gain[0] > 5
    assert 1.5 < farouj2020.crossing(gain) < 3


def test_the_simulated_bursts_are_sums_of_single_responses():
    times, clean, _ = farouj2020.simulate("GCaMP6s", 0.25, np.random.default_rng(0))
    tau, rise = farouj2020.KINETICS["GCaMP6s"]
    spikes = sum(np.ceil((b - a) / farouj2020.INTERVALS) for a, b in farouj2020.BURSTS)
    assert clean.sum(axis=0).mean(axis=1) * times[1] == pytest.approx(spikes * (tau - rise), 0.01)
