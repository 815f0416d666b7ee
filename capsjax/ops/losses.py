"""Losses, one value per example."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def margin_loss(
    lengths: Float[Array, "batch classes"],
    labels: Int[Array, "batch"],
    upper: float = 0.9,
    lower: float = 0.1,
    absent_weight: float = 0.5,
) -> Float[Array, "batch"]:
    """Pushes the true class's capsule above `upper` and all others below `lower`."""
    present = jax.nn.one_hot(labels, lengths.shape[-1])
    too_short = jnp.square(jax.nn.relu(upper - lengths))
    too_long = jnp.square(jax.nn.relu(lengths - lower))
    return jnp.sum(present * too_short + absent_weight * (1 - present) * too_long, axis=-1)
