"""Layers that models share. Each holds parameters and leaves the arithmetic to `ops`."""

import math

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import InputError, look_up, unknown


class Convolution(nn.Module):
    """Like `nn.Conv`, on the convolution that has a fast CPU path."""

    features: int
    kernel_size: tuple[int, ...] = (3, 3)
    stride: int = 1
    dilation: int = 1
    padding: str = "VALID"

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch *space features_in"]
    ) -> Float[Array, "batch *out_space features"]:
        shape = (*self.kernel_size, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        y = ops.convolve(x, kernel, self.stride, self.dilation, self.padding)
        return y + jnp.broadcast_to(bias, y.shape)


class ConvolutionBlock(nn.Module):
    """Convolution, dropout, batch norm and ReLU, in that order."""

    features: int
    dilation: int
    padding: str
    dropout: float

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch *space features_in"], *, train: bool
    ) -> Float[Array, "batch *out_space features"]:
        x = Convolution(self.features, dilation=self.dilation, padding=self.padding, name="conv")(x)
        if train:
            x = ops.dropout(self.make_rng("dropout"), x, float(self.dropout))
        # Flax's momentum of 0.99 would leave the statistics stale after a few hundred steps.
        x = nn.BatchNorm(momentum=0.9, name="norm")(x, use_running_average=not train)
        return nn.relu(x)


class ClassCapsules(nn.Module):
    """One capsule per class, routed from all input capsules."""

    classes: int
    dim: int
    routing: str
    rounds: int
    squash: str

    @nn.compact
    def __call__(
        self, capsules: Float[Array, "batch inputs input_dim"]
    ) -> tuple[Float[Array, "batch classes dim"], Float[Array, "batch classes inputs"]]:
        _, inputs, input_dim = capsules.shape
        squash = look_up("squash", self.squash, ops.SQUASHES)
        # An output starts as a sum of `inputs` random votes over `classes`. This scale keeps its
        # length near a half of an input's at any size: neither vanishing nor saturated.
        scale = 0.5 * self.classes / math.sqrt(inputs * self.dim)
        shape = (self.classes, inputs, input_dim, self.dim)
        weights = self.param("weights", nn.initializers.normal(scale), shape)
        if self.routing == "attention":
            prior = self.param("prior", nn.initializers.zeros, (self.classes, inputs))
            return ops.attention_routing(capsules, weights, prior, squash)
        if self.routing != "agreement":
            raise unknown("routing", self.routing, ["agreement", "attention"])
        if self.rounds < 1:
            raise InputError(f"Routing needs at least one round, not {self.rounds}.")
        return ops.routing_by_agreement(capsules, weights, self.rounds, squash)
