import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.lib.stride_tricks import sliding_window_view

from capsjax import signal
from capsjax.signal.normalisation import fit_z_score
from capsjax.signal.spectral_features import moments


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_z_score_equals_scipys_in_any_unit(unit):
    x = (unit * np.random.default_rng(0).normal(3, [1, 5, 20], (500, 3))).astype(np.float32)
    np.testing.assert_allclose(fit_z_score(x)(x), scipy.stats.zscore(x), atol=1e-4)


def test_a_channel_flat_in_training_is_zero_even_if_it_wakes_later():
    train = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    train[:, 1] = 0.1
    later = fit_z_score(train)(train + 50)
    assert np.all(later[:, 1] == 0)
    assert np.all(later[:, 0] > 10)


@pytest.mark.parametrize(("samples", "window", "hop"), [(50, 7, 3), (7, 7, 1), (20, 4, 8)])
def test_windows_equal_numpys(samples, window, hop):
    x = np.random.default_rng(0).normal(size=(samples, 2)).astype(np.float32)
    starts = signal.window_starts(samples, window, hop)
    windows = signal.gather_windows(jnp.asarray(x), jnp.asarray(starts), window)
    np.testing.assert_array_equal(windows, sliding_window_view(x, window, 0)[::hop].swapaxes(1, 2))


def test_the_papers_windows():
    window, hop = signal.to_samples(300, 2000), signal.to_samples(10, 2000)
    assert (window, len(signal.window_starts(2000, window, hop))) == (600, 71)
    assert len(signal.window_starts(599, window, hop)) == 0


def test_moments_equal_scipys_and_are_zero_where_there_is_nothing_to_measure():
    x = np.random.default_rng(0).normal(1, 2, (2, 600, 12)).astype(np.float32)
    x[..., 0] = 0
    features = np.asarray(moments(jnp.asarray(x), 2000.0))
    assert features[0].size == 192 and not features[..., 0].any()
    spectrum, hz = np.abs(np.fft.rfft(x, axis=1)) / 600**0.5, np.arange(301) / 0.3
    bands = [(0.5 <= hz) & (hz < 12), (12 <= hz) & (hz < 35), 35 <= hz]  # noqa: SIM300
    parts = [x, *(spectrum[:, band] for band in bands)]
    expected = [scipy.stats.describe(part[..., 1:], axis=1, ddof=0)[2:] for part in parts]
    expected = np.concatenate(expected).swapaxes(0, 1)
    expected[:, 7] = 0  # the first band has three bins, whose kurtosis never varies
    np.testing.assert_allclose(features[..., 1:], expected, rtol=1e-3, atol=1e-3)
    assert not np.asarray(moments(jnp.asarray(x[:, :100]), 2000.0))[:, 4:8].any()
