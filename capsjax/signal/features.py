"""Features of windows, per channel."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def hudgins(windows: Float[Array, "batch time channels"]) -> Float[Array, "batch 4 channels"]:
    """Mean absolute value, zero crossings, slope sign changes and waveform length, per sample.

    From Hudgins et al. (1993), without thresholds. The signal should have no offset.
    """
    slopes = jnp.diff(windows, axis=1)
    per_sample = (
        jnp.abs(windows),
        jnp.sign(windows[:, 1:]) * jnp.sign(windows[:, :-1]) < 0,
        jnp.sign(slopes[:, 1:]) * jnp.sign(slopes[:, :-1]) <= 0,
        jnp.abs(slopes),
    )
    return jnp.stack([values.mean(axis=1) for values in per_sample], axis=1)


def moments(
    windows: Float[Array, "batch time channels"], rate: float
) -> Float[Array, "batch 16 channels"]:
    """Mean, variance, skewness and excess kurtosis: of the samples, then of three bands' spectra.

    From Sun et al. (2021), whose bands start at 0.5, 12 and 35 Hz. A band with no bin gives zeros.
    """
    spectrum = jnp.abs(jnp.fft.rfft(windows, axis=1, norm="ortho"))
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
