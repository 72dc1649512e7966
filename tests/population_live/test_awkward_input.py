"""Inputs that have broken other tools."""

import numpy as np
import pytest

from streamdeconv import Stream
from streamdeconv.errors import InputError
from tests.population_live.streams import ALL, FS, LASSO, TAU, streamed, textbook, traces

every_method = pytest.mark.parametrize("method", ALL)


def noise(frames, count=4):
    return np.random.default_rng(0).standard_normal((frames, count))


@every_method
@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_missing_values_are_bridged_and_leave_other_pixels_alone(method, missing):
    y = traces(method, 300, 40)
    holed = y.copy()
    holed[0, 1] = holed[:100, 2] = holed[50:70, 3] = holed[:, 4] = holed[20:, 5] = missing
    holed[:, 32:] = missing
    whole, found = streamed(y, method), streamed(holed, method)
    assert np.isfinite(found).all()
    assert not found[:, :, 4].any() and not found[:, :, 32:].any()
    intact = np.isfinite(holed).all(axis=0)
    np.testing.assert_array_equal(found[..., intact], whole[..., intact])
    whole, found = (streamed(each, method, **textbook(method)) for each in (y, holed))
    np.testing.assert_allclose(found[:, 200:, 1:4], whole[:, 200:, 1:4], atol=0.02)


@every_method
def test_a_pixel_does_not_depend_on_the_gaps_of_its_neighbours(method):
    y = traces(method, 200, 3)
    y[:60, 0] = y[80:90, 1] = y[::3, 2] = np.nan
    together = streamed(y, method)
    for pixel in range(3):
        np.testing.assert_array_equal(streamed(y[:, pixel], method), together[..., pixel])


@pytest.mark.parametrize("method", ["smooth", *LASSO])
@pytest.mark.parametrize("lag", [0, 5, 256])
def test_a_trace_starts_at_its_first_sample(method, lag):
    y = 50 + traces(method, 200, 2)
    y[:100, 0] = y[:1, 1] = np.nan
    found = streamed(y, method, lag, baseline=0)
    for pixel, start in enumerate((100, 1)):
        wanted = streamed(y[start:, pixel], method, lag, baseline=0)
        assert not found[:, :start, pixel].any()
        np.testing.assert_allclose(found[1, start:, pixel], wanted[1], atol=1e-3)
        np.testing.assert_allclose(found[0, start + 1 :, pixel], wanted[0, 1:], atol=1e-3)


@every_method
def test_flat_pixels_have_no_rate(method):
    y = np.broadcast_to([0, 1234.5, 65535, -3, np.nan], (150, 5))
    assert not streamed(y, method).any()


@every_method
def test_noise_alone_gives_a_small_rate(method):
    rate = streamed(100 + noise(600), method)[0, 100:]
    assert abs(rate.mean()) < 0.05 and rate.std() < 0.3


@every_method
def test_type_and_layout_do_not_matter(method):
    y = np.clip(8 * traces(method, count=6), 0, 255).round().reshape(-1, 2, 3)
    read_only = y.copy()
    read_only.flags.writeable = False
    wanted = streamed(y, method)
    for same in (*map(y.astype, ("f4", "i2", "u1", ">u2", ">f8")), np.asfortranarray(y), read_only):
        np.testing.assert_array_equal(streamed(same, method), wanted)


@every_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4), (1, -50)])
def test_rate_follows_scale_and_ignores_offset(method, scale, offset):
    y = traces(method, 200)
    wanted = streamed(y, method)[0]
    found = streamed(scale * y + offset, method)[0] / scale
    np.testing.assert_allclose(found, wanted, atol=1e-3 * wanted.std())


@every_method
def test_dff_near_a_zero_baseline_is_guarded(method):
    with pytest.warns(UserWarning, match="dark"):
        assert np.isfinite(streamed(noise(150), method, dff=True)).all()


@every_method
def test_a_decay_far_shorter_than_a_frame_draws_a_warning(method):
    with pytest.warns(UserWarning, match="a frame or less"):
        found = streamed(traces(method), method, tau=1e-5, tau_rise=None)
    assert abs(found).max() < 100


@every_method
def test_a_decay_in_milliseconds_draws_a_warning(method):
    with pytest.warns(UserWarning, match="milliseconds"):
        found = streamed(traces(method), method, tau=600, tau_rise=None)
    assert abs(found).max() < 100


@every_method
@pytest.mark.parametrize("frames", [1, 2, 10])
@pytest.mark.parametrize("lag", [0, 5, 256])
def test_a_short_recording_gives_an_estimate_for_each_frame(method, frames, lag):
    y = 50 + traces(method, frames)
    rate, calcium = streamed(y, method, lag, **textbook(method))
    assert not rate[0].any()
    np.testing.assert_allclose(calcium, y, rtol=0.15)


@every_method
def test_later_frames_do_not_change_an_estimate(method):
    y = traces(method, 150)
    np.testing.assert_array_equal(streamed(y[:100], method)[:, :95], streamed(y, method)[:, :95])


@every_method
@pytest.mark.parametrize("step", [-500, 500])
def test_a_step_in_illumination_is_forgotten_within_the_baseline_window(method, step):
    y = 1000 + noise(700)
    y[200:] += step
    rate = streamed(y, method, baseline_window=10)[0, 200 + int(10 * FS) :]
    assert abs(rate.mean()) < 0.05 and abs(rate).max() < 2


@every_method
def test_bleaching_leaves_no_false_rate(method):
    y = 1000 * np.exp(-np.arange(900) / 50_000)[:, None] + noise(900)
    assert abs(streamed(y, method, baseline_window=10)[0, 200:].mean()) < 0.05


@every_method
def test_one_absurd_value_does_not_last(method):
    y = traces(method, 900)
    hit = y.copy()
    hit[50] = 9e29, -1e20, 1e9
    found = streamed(hit, method, **textbook(method))
    assert np.isfinite(found).all()
    wanted = streamed(y, method, **textbook(method))
    np.testing.assert_allclose(found[:, -30:], wanted[:, -30:], atol=0.02)


@pytest.mark.parametrize("method", ["smooth", *LASSO])
@pytest.mark.parametrize("lam", [1e-300, 1e300])
def test_extreme_lam_is_safe(method, lam):
    assert abs(streamed(traces(method), method, lam=lam)).max() < 100


@pytest.mark.parametrize("method", LASSO)
def test_the_window_must_hold_the_lag(method):
    with pytest.raises(InputError, match="window = 8 frames includes the lag"):
        Stream(1, FS, method, 8, tau=TAU, window=8)
    y = traces(method)
    calcium = streamed(y, method, 3, window=4, iterations=1, baseline=0)[1]
    assert np.corrcoef(calcium.ravel(), y.ravel())[0, 1] > 0.9


def test_smoothing_in_milliseconds_is_refused():
    with pytest.raises(InputError, match="smoothing = 300 is in seconds"):
        Stream(1, FS, "diff", tau=TAU, smoothing=300)
