"""Inputs that broke other tools, through every route that a solve can take."""

import numpy as np
import pytest

from streamdeconv import deconvolve
from streamdeconv.errors import InputError, InputWarning
from streamdeconv.methods.estimation import estimate_noise, estimate_tau
from tests.oasis_batch.traces import FS, NOISE, TAU, TAU_RISE, assert_close, simulate

REST, GAIN = 60, 20
ROUTES = {
    "automatic": {},
    "sweeps": {"tau": TAU, "lam": 30.0},
    "noise given": {"noise": NOISE * GAIN},
    "AR(2)": {"order": 2},
    "exact": {"tau": TAU, "tau_rise": TAU_RISE, "exact": True},
    "s_min": {"s_min": 8.0},
    "s_min, AR(2)": {"tau": TAU, "tau_rise": TAU_RISE, "lam": 0.0, "s_min": 10.0},
    "weights": {"weights": None},
    "hill": {"hill_max": 500.0, "hill_half": 400.0, "hill_n": 1.2},
    "poisson": {"observations": "poisson"},
}
IN_INPUT_UNITS = ("lam", "noise", "s_min", "hill_max", "hill_half")
every_route = pytest.mark.parametrize("route", ROUTES)


def counts(frames=600, pixels=4):
    return np.round(REST + GAIN * simulate(frames, pixels).y)


def solve(y, route, scale=1.0, **more):
    options = {
        name: value * scale if name in IN_INPUT_UNITS else value
        for name, value in ROUTES[route].items()
    }
    if route == "weights":
        options["weights"] = 1 + np.arange(len(y)) % 3
    result = deconvolve(y, FS, **options, **more)
    assert np.isfinite([result.rate, result.calcium]).all()
    assert result.rate.min() >= 0
    return result


@every_route
@pytest.mark.parametrize("baseline", [None, REST])
def test_missing_data_is_bridged_and_stays_in_its_pixel(route, baseline):
    y = counts(pixels=7)
    whole = solve(y, route, baseline=baseline)
    y[0, 0] = y[200:230, 1] = y[:, 2] = y[::2, 3] = y[:350, 4] = np.nan
    y[[5, 300], 5] = np.inf, -np.inf
    result = solve(y, route, baseline=baseline)
    np.testing.assert_array_equal(result.rate[:, 6], whole.rate[:, 6])
    assert not result.rate[:, 2].any()
    assert not result.rate[:351, 4].any()
    assert result.calcium.max() < 1.5 * whole.calcium.max()
    for pixel in (0, 1, 3, 5):
        assert np.corrcoef(result.calcium[:, pixel], whole.calcium[:, pixel])[0, 1] > 0.85


@every_route
@pytest.mark.parametrize("baseline", [None, 0])
def test_flat_pixels(route, baseline):
    y = counts(pixels=5)
    y[:, 0], y[:, 1], y[:, 2], y[1:, 3] = 0, 255, np.nan, np.nan
    rate = solve(y, route, baseline=baseline).rate
    assert not rate[:, [0, 2, 3] if baseline == 0 else [0, 1, 2, 3]].any()
    assert rate[:, 4].any()


@every_route
def test_noise_alone_gives_almost_no_rate(route):
    rng, spread = np.random.default_rng(0), NOISE * GAIN
    y = rng.poisson(spread**2, (3000, 4)).astype(float)
    assert solve(y, route).rate.mean(axis=0).max() < 0.05 * spread


@every_route
def test_every_storage_gives_the_same_result(route):
    y = counts()
    expected, frozen = solve(y, route).rate, y.copy()
    frozen.flags.writeable = False
    for stored in (*(y.astype(each) for each in ("f4", "i2", "u1", ">f8")), y.T.copy().T, frozen):
        assert_close(solve(stored, route).rate, expected, 1e-3)


@pytest.mark.parametrize("route", [name for name in ROUTES if name != "poisson"])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_no_threshold_is_absolute(route, dtype):
    y = counts().astype(dtype)
    expected = solve(y, route).rate
    for scale in (1e-6, 1e6):
        assert_close(solve(y * scale, route, scale).rate / scale, expected, 1e-3)
    for shift in (1e4, -1e3):
        assert_close(solve(y + shift, route).rate, expected, 1e-2)


@every_route
@pytest.mark.parametrize("frames", [1, 2, 3, 10])
@pytest.mark.parametrize("baseline", [None, REST])
def test_short_recordings(route, frames, baseline):
    assert solve(counts(frames), route, baseline=baseline).rate.shape == (frames, 4)


@every_route
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_pixel_does_not_depend_on_the_others(route, dtype):
    y = counts(300, 35).astype(dtype)
    y[::2, 1] = y[40:50, 33] = np.nan
    together = solve(y, route)
    for part in (slice(0, 1), slice(1, 2), slice(30, 35)):
        alone = solve(y[:, part], route)
        np.testing.assert_array_equal(alone.rate, together.rate[:, part])
        np.testing.assert_array_equal(alone.baseline, together.baseline[:, part])


@pytest.mark.parametrize(("route", "pixels"), [("automatic", 10), ("sweeps", 70)])
def test_blocks_and_threads_do_not_show(route, pixels):
    y = counts(30_000, pixels)
    together = solve(y, route, baseline=REST)
    for pixel in (0, pixels // 2, pixels - 1):
        alone = solve(y[:, pixel], route, baseline=REST)
        np.testing.assert_array_equal(alone.rate, together.rate[:, pixel])


@pytest.mark.parametrize("route", ["automatic", "sweeps", "AR(2)"])
@pytest.mark.parametrize("drift", ["bleaching", "step"])
def test_drift_gives_no_false_rate(route, drift):
    t, (y, spikes, _) = np.arange(9000), simulate(9000, 4, hz=0.2)
    level = 100 * np.exp(-t / 6000) if drift == "bleaching" else 50.0 * (t > 3000)
    late = t > 3000 + 60 * FS
    ours = solve(GAIN * y + level[:, None], route).rate[late].sum()
    assert ours == pytest.approx(solve(GAIN * y, route).rate[late].sum(), rel=0.2)
    assert ours < 1.1 * GAIN * spikes[late].sum()


def test_estimators_skip_what_is_missing():
    y = simulate(6000).y
    damaged = y.copy()
    damaged[np.random.default_rng(0).random(y.shape) < 0.1] = damaged[1000:1300] = np.nan
    damaged[0], damaged[7] = np.inf, -np.inf
    np.testing.assert_allclose(estimate_noise(damaged), estimate_noise(y), rtol=0.05)
    np.testing.assert_allclose(estimate_tau(damaged, FS), estimate_tau(y, FS), rtol=0.2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("tau", "cause"), [(1e-4, "a frame or less"), (650, "milliseconds")])
@pytest.mark.parametrize("lam", [None, 1.0])
def test_an_odd_tau_is_solved_with_a_warning(order, tau, cause, lam):
    with pytest.warns(InputWarning, match=cause):
        result = deconvolve(counts(), FS, tau=tau, order=order, lam=lam)
    assert np.isfinite([result.rate, result.calcium]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 1, "tau_rise": 0.1}, "order is 1"),
        ({"tau": 0.5, "tau_rise": 0.5}, "shorter than tau"),
        ({"exact": True, "s_min": 1}, "no exact solve"),
        ({"hill_max": 3}, "both hill_max and hill_half"),
        ({"hill_n": 2}, "both hill_max and hill_half"),
        ({"observations": "poisson", "dff": True}, "leave dff off"),
        ({"observations": "poisson", "baseline": -1}, "negative"),
        ({"observations": "poisson", "exponent": 0.5}, "exponent"),
    ],
)
def test_options_that_conflict_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        deconvolve(counts(), FS, **options)


def test_a_signal_above_saturation_is_named():
    with pytest.warns(InputWarning) as caught:
        result = deconvolve(counts(), FS, tau=TAU, hill_max=10, hill_half=5)
    assert "above hill_max" in str(caught[0].message)
    assert np.isfinite(result.rate).all()
