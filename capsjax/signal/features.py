"""Features of windows, per channel."""

import jax.numpy as jnp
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
