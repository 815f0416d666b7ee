"""The temporally dilated LSTMs of Sun et al., IEEE RA-L, 2021, with and without a CNN on top."""

from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import InputError
from capsjax.models.base import Scored, Scores, SignalNetwork, WindowBatch
from capsjax.models.layers import DenseHead, PReluBlock


class LSTMLayer(nn.Module):
    """An LSTM layer with one bias per gate, as in Keras and the paper's parameter counts."""

    units: int

    @nn.compact
    def __call__(self, x: Float[Array, "time batch features"], state: Any = None) -> Any:
        """Takes and returns what `ops.lstm` does."""
        gates = 4 * self.units
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (x.shape[-1], gates))
        recurrent = self.param("recurrent", nn.initializers.glorot_uniform(), (self.units, gates))
        # A forget gate that starts open lets gradients reach the start of the window.
        bias = self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 1.0, 0.0, 0.0]), self.units))
        return ops.lstm(x, kernel, recurrent, bias, state)


class LSTM(SignalNetwork):
    """A stack of LSTM layers, whose last output is classified. The defaults are the paper's.

    Attributes:
        order: Each layer after the first reads every 2^order-th output of the one below.
    """

    layers: int = 4
    units: int = 64
    order: int = 3

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        self.require_sizes(layers=self.layers, units=self.units)
        if not 0 <= self.order < 31:
            raise InputError(f"The order of dilation must be from 0 to 30, not {self.order}.")
        x, sequences = self.pooled(windows).swapaxes(0, 1), {}
        for depth in range(self.layers):
            name = f"lstm_{depth + 1}"
            x = LSTMLayer(self.units, name=name)(ops.dilate(x, self.order) if depth else x)
            sequences[name] = x.swapaxes(0, 1)
        return self.classify(x.swapaxes(0, 1), train), sequences

    def classify(self, sequence: Float[Array, "batch time units"], train: bool) -> Scores:
        return DenseHead((), self.classes, name="head")(sequence[:, -1])


class HybridLSTM(LSTM):
    """A stack of LSTM layers, then convolution blocks over time, a mean, and dense layers.

    Attributes:
        dilations: Of the convolutions, block by block; 1 for any that are not listed.
    """

    units: int = 128
    filters: tuple[int, ...] = (32, 64, 64, 128, 128, 256, 256)
    kernel: int = 5
    dilations: tuple[int, ...] = (1,)
    dense: tuple[int, ...] = (64, 32)

    def classify(self, sequence: Float[Array, "batch time units"], train: bool) -> Scores:
        self.require_sizes(filters=self.filters, kernel=self.kernel, dilations=(1, *self.dilations))
        for depth, features in enumerate(self.filters):
            dilation = self.dilations[depth] if depth < len(self.dilations) else 1
            block = PReluBlock(features, (self.kernel,), dilation, name=f"block_{depth + 1}")
            sequence = block(sequence, train=train)
        return DenseHead(self.dense, self.classes, name="head")(sequence.mean(axis=1))


class UndilatedHybrid(HybridLSTM):
    """The hybrid that dilates its convolutions, and not its LSTM layers."""

    order: int = 0
    dilations: tuple[int, ...] = (1, 2, 2, 4, 8, 8, 8)
