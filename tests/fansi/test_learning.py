"""Simulated parameters and spikes are recovered from the trace alone."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from streamdeconv import deconvolve
from tests.fansi.reference import FS, TAU, correlation, rate_matrix, rate_taps, simulate

CONSTANT = {"baseline_window": np.inf}


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_fansi_recovers_its_parameters(noise):
    spikes, _, y = simulate(10_000, noise=noise)
    result = deconvolve(y + 5, FS, "fansi", **CONSTANT)
    assert result.params["tau"] == pytest.approx(TAU, rel=0.15)
    assert result.params["noise"] == pytest.approx(noise, rel=0.05)
    assert result.baseline[0] == pytest.approx(5, abs=0.25 * noise)
    assert result.rate.sum() == pytest.approx(spikes.sum(), rel=0.15)
    assert correlation(result.rate, spikes) > 0.85


def test_learning_takes_the_spikes_out_of_the_noise():
    y = simulate(5000, hz=2, noise=0.05)[2]
    result = deconvolve(y, FS, "fansi", tau=TAU, baseline=0)
    assert np.diff(y).std() / np.sqrt(2) > 0.15
    assert result.params["noise"] == pytest.approx(0.05, rel=0.1)


def test_learned_prior_is_the_exponential_with_the_true_mean():
    spikes, _, y = simulate(5000, hz=10, noise=0.1)
    result = deconvolve(y, FS, "fansi", tau=TAU, baseline=0)
    assert FS / result.params["lam"] == pytest.approx(spikes.mean(), rel=0.02)


@pytest.mark.parametrize("model", [{}, {"observations": "poisson"}, {"hill_max": 200}])
def test_reported_parameters_give_the_same_result(model):
    model = model | ({"hill_half": 8} if "hill_max" in model else {})
    y = np.random.default_rng(0).poisson(50 + 30 * simulate(600)[1])
    learned = deconvolve(y, FS, "fansi", **CONSTANT, **model)
    given = {name: learned.params[name] for name in ("tau", "lam", "noise")}
    again = deconvolve(y, FS, "fansi", baseline=learned.baseline[0], **given, **model)
    np.testing.assert_allclose(again.rate, learned.rate, atol=1e-3 * learned.rate.max())


def test_slow_rise_puts_spikes_in_their_frames():
    spikes, _, y = simulate(3000, tau_rise=0.15)
    slow = deconvolve(y, FS, "fansi", tau=TAU, tau_rise=0.15)
    instant = deconvolve(y, FS, "fansi", tau=TAU)
    assert correlation(slow.rate, spikes) > 0.9 > 0.7 > correlation(instant.rate, spikes)


def test_saturation_is_undone():
    spikes, calcium, y = simulate(3000, hz=1.5, noise=0.01)
    y += calcium / (calcium + 1) - calcium
    curved = deconvolve(y, FS, "fansi", tau=TAU, baseline=0, hill_max=1, hill_half=1)
    linear = deconvolve(y, FS, "fansi", tau=TAU, baseline=0)
    assert correlation(curved.rate, spikes) > 0.97 > 0.9 > correlation(linear.rate, spikes)
    assert curved.rate.sum() == pytest.approx(spikes.sum(), rel=0.1)


def test_spikes_are_recovered_from_a_few_photons():
    spikes, calcium, _ = simulate(5000)
    counts = np.random.default_rng(1).poisson(0.5 + 10 * calcium)
    result = deconvolve(counts, FS, "fansi", tau=TAU, observations="poisson", **CONSTANT)
    assert correlation(result.rate, spikes) > 0.75
    assert result.baseline[0] == pytest.approx(0.5, abs=0.25)


def test_a_true_prior_helps():
    expected = np.where(np.arange(5000) % 30 < 2, 8, 0.1)
    spikes, _, y = simulate(5000, expected, noise=0.7)
    informed = deconvolve(y, FS, "fansi", tau=TAU, prior=expected)
    blind = deconvolve(y, FS, "fansi", tau=TAU)
    assert correlation(informed.rate, spikes) > correlation(blind.rate, spikes) + 0.1


def test_the_prior_is_of_spikes_and_not_of_their_delayed_fluorescence():
    spikes, _, y = simulate(600, noise=0.05)
    late = np.r_[np.zeros(2), y[:-2]]
    result = deconvolve(late, FS, "fansi", tau=TAU, prior=spikes, onset_delay=2 / FS)
    np.testing.assert_allclose(result.rate, spikes, atol=0.15)


def gaussian_trace(frames, mean=0.5, spread=0.2, noise=0.3):
    rng = np.random.default_rng(0)
    calcium = lfilter([1], rate_taps(), rng.normal(mean, spread, frames))
    return calcium + noise * rng.standard_normal(frames)


def test_wiener_recovers_its_parameters():
    params = deconvolve(gaussian_trace(10_000), FS, "wiener", tau=TAU, baseline=0).params
    assert params["noise"] == pytest.approx(0.3, rel=0.05)
    assert params["lam"] / FS == pytest.approx(0.2**2, rel=0.1)
    assert params["mean_rate"] == pytest.approx(0.5, rel=0.02)


def test_wiener_maximises_the_dense_marginal_likelihood():
    y = gaussian_trace(150)
    y[40:50] = np.nan
    params = deconvolve(y, FS, "wiener", tau=TAU, baseline=0).params
    seen = np.isfinite(y)
    response = np.linalg.inv(rate_matrix(len(y)).toarray())[seen]

    def evidence(noise, lam):
        covariance = lam / FS * response @ response.T + noise**2 * np.eye(seen.sum())
        mean = params["mean_rate"] * response.sum(axis=1)
        return multivariate_normal(mean, covariance).logpdf(y[seen])

    noise, lam = params["noise"], params["lam"]
    nearby = [(1.03, 1), (0.97, 1), (1, 1.05), (1, 0.95)]
    assert evidence(noise, lam) > max(evidence(a * noise, b * lam) for a, b in nearby)
