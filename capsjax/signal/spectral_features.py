"""Features of a window's spectrum."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from capsjax.signal.time_features import WindowBatch

_BAND_TOPS = (0, 5, 10, 20, 30, 50)  # in percent of the sampling rate


def fourier(windows: WindowBatch) -> Float[Array, "batch 6 channels"]:
    """Magnitudes summed in six bands, of which the first holds the constant term alone."""
    spectrum, time = _magnitudes(windows), windows.shape[1]
    edges = [0, *(time * top // 100 + 1 for top in _BAND_TOPS)]
    bands = [spectrum[:, low:high].sum(axis=1) for low, high in itertools.pairwise(edges)]
    return jnp.stack(bands, axis=1)


def spectral_shape(windows: WindowBatch, rate: float) -> Float[Array, "batch 5 channels"]:
    """The mean, median and peak frequency of the power, its spread, and the mean magnitude."""
    spectrum = _magnitudes(windows)
    bins, spacing = spectrum.shape[1], rate / windows.shape[1]
    power = spectrum**2
    shares = power / jnp.maximum(power.sum(axis=1, keepdims=True), 1e-30)
    hz = spacing * jnp.arange(bins)[None, :, None]
    mean = (shares * hz).sum(axis=1)
    spread = jnp.sqrt((shares * (hz - mean[:, None]) ** 2).sum(axis=1))
    # On a CPU, `cumsum` and `argmax` would cost more than the transform.
    below = jnp.matmul(jnp.tri(bins), shares, precision="highest")
    median = spacing * ((below < 0.5) & (below[:, -1:] > 0.5)).sum(axis=1)
    peak = jnp.where(power == power.max(axis=1, keepdims=True), hz, rate / 2).min(axis=1)
    return jnp.stack([mean, median, peak, spread, spectrum.mean(axis=1)], axis=1)


def moments(windows: WindowBatch, rate: float) -> Float[Array, "batch 16 channels"]:
    """Mean, variance, skewness and excess kurtosis: of the samples, then of three bands' spectra.

    From Sun et al. (2021), whose bands start at 0.5, 12 and 35 Hz. A band with no bin gives zeros.
    """
    spectrum = _magnitudes(windows)
    edges = np.searchsorted(np.fft.rfftfreq(windows.shape[1], 1 / rate), [0.5, 12, 35, np.inf])
    bands = [spectrum[:, low:high] for low, high in itertools.pairwise(edges)]
    return jnp.concatenate([_four_moments(values) for values in (windows, *bands)], axis=1)


def _four_moments(values: Float[Array, "batch count channels"]) -> Float[Array, "batch 4 channels"]:
    batch, count, channels = values.shape
    if not count:
        return jnp.zeros((batch, 4, channels))
    mean, variance = values.mean(axis=1), values.var(axis=1)
    # Standardising would blow rounding errors up into features. They are all that varies in the
    # shape of a constant, the skewness of two values, and the kurtosis of three.
    varies = variance > (1e-5 * mean) ** 2
    scores = (values - mean[:, None]) / jnp.sqrt(jnp.where(varies, variance, 1))[:, None]
    skewness = jnp.where(varies & (count > 2), (scores**3).mean(axis=1), 0)
    kurtosis = jnp.where(varies & (count > 3), (scores**4).mean(axis=1) - 3, 0)
    return jnp.stack([mean, variance, skewness, kurtosis], axis=1)


def _magnitudes(windows: WindowBatch) -> Float[Array, "batch bins channels"]:
    return jnp.abs(jnp.fft.rfft(windows, axis=1, norm="ortho"))
