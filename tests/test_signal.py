import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.lib.stride_tricks import sliding_window_view

from capsjax import signal


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_z_score_equals_scipys_in_any_unit(unit):
    x = (unit * np.random.default_rng(0).normal(3, [1, 5, 20], (500, 3))).astype(np.float32)
    np.testing.assert_allclose(signal.fit_z_score(x)(x), scipy.stats.zscore(x), atol=1e-4)


def test_a_channel_flat_in_training_is_zero_even_if_it_wakes_later():
    train = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    train[:, 1] = 0.1
    later = signal.fit_z_score(train)(train + 50)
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
