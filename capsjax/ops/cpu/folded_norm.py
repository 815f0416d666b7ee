"""Batch norm with the mean folded into the bias while training.

The backward pass then needs no centred copy of the input, and half as many sums over it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array

from capsjax.ops.cpu.switch import chosen_implementation


def plain_or_folded_norm(**settings: Any) -> nn.BatchNorm:
    """Returns Flax's batch norm or, on a CPU's fast path, one with the same variables."""
    # A module cannot be a branch of `plain_or_fast`, so this goes by the default device.
    is_fast = chosen_implementation() == "fast" and jax.default_backend() == "cpu"
    return (FoldedBatchNorm if is_fast else nn.BatchNorm)(**settings)


class FoldedBatchNorm(nn.BatchNorm):
    @nn.compact
    def __call__(self, x: Array, use_running_average: bool | None = None, **_: Any) -> Array:
        if use_running_average or self.is_initializing():
            return super().__call__(x, use_running_average)
        x, axes = x.astype(jnp.promote_types(x.dtype, jnp.float32)), tuple(range(x.ndim - 1))
        mean = x.mean(axes)
        var = jnp.maximum(jnp.square(x).mean(axes) - mean**2, 0)
        for name, value in (("mean", mean), ("var", var)):
            running: Any = self.variable("batch_stats", name)
            running.value = self.momentum * running.value + (1 - self.momentum) * value
        scale, bias = self.variables["params"]["scale"], self.variables["params"]["bias"]
        gain = scale * jax.lax.rsqrt(var + self.epsilon)
        return x * jnp.expand_dims(gain, axes) + jnp.expand_dims(bias - mean * gain, axes)
