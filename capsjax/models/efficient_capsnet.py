"""The (Dilated) Efficient CapsNet of Tyacke et al., IEEE RA-L 7(4), 2022.

`DilatedEffCaps` and `EffCaps` are this model, with options for armbands from `ours/armband.py`.
"""

import abc

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array

from capsjax.errors import InputError
from capsjax.models.base import Scored, SignalNetwork, WindowBatch
from capsjax.models.capsules import CapsuleNetwork
from capsjax.models.layers import Convolution, ConvolutionBlock, SquashChoice, chosen_squash


class ConvolutionalCapsNet(CapsuleNetwork, SignalNetwork):
    """Convolution blocks, primary capsules, then one capsule per class.

    Attributes:
        block_cls: A subclass may set it to its own kind of `ConvolutionBlock`.
    """

    filters: tuple[int, ...] = (128, 128, 256, 256)
    dropout: float = 0.5
    class_dim: int = 8
    routing: str = "agreement"
    squash: SquashChoice = "sabour"
    block_cls = ConvolutionBlock

    @abc.abstractmethod
    def convolved(self, windows: WindowBatch, train: bool) -> Array:
        """The primary convolution's output, whose features are whole capsules."""

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        if not 0 <= self.dropout < 1:
            raise InputError(f"Dropout must be at least 0 and below 1, not {self.dropout}.")
        self.require_sizes(filters=self.filters)
        x = self.convolved(self.pooled(windows), train)
        primary = chosen_squash(self.squash)(self.as_capsules(x))
        return self.routed(primary, self.squash)


class EfficientCapsNet(ConvolutionalCapsNet):
    """The Efficient CapsNet, convolving over (time, electrode). The defaults are the paper's size.

    Attributes:
        dilated: Whether the blocks dilate by 1, 2, 4, 8. A block that dilates is padded.
    """

    dilated: bool = True

    def convolved(self, windows: WindowBatch, train: bool) -> Array:
        self.require_window(*windows.shape[1:])
        x = windows[..., None]
        for depth, features in enumerate(self.filters):
            dilation = 2**depth if self.dilated else 1
            padding = "SAME" if dilation > 1 else "VALID"
            if padding == "VALID" and x.shape[2] < 5:  # the electrodes would run out
                x = jnp.pad(x, [(0, 0), (0, 0), (1, 1), (0, 0)])
            name = f"block_{depth + 1}"
            x = self.block_cls(features, dilation, padding, self.dropout, name=name)(x, train=train)
        return Convolution(self.primary_features(), stride=2, name="primary")(x)

    def require_window(self, samples: int, channels: int) -> None:
        # Each unpadded 3x3 layer takes two off both axes, and the primary layer needs three.
        least = 3 + 2 * (1 if self.dilated else len(self.filters))
        if samples < least or channels < 5:
            raise InputError(
                f"The {'dilated' if self.dilated else 'undilated'} Efficient CapsNet needs windows"
                f" of at least {least} samples and 5 channels, but these have {samples}"
                f" samples and {channels} channels."
            )
