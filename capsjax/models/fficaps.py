"""FFiCAPS (Wang et al., 2022), and the networks on its maps that it is compared with."""

import abc

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import unknown
from capsjax.models.base import Scored, WindowBatch
from capsjax.models.capsules import CapsuleNetwork
from capsjax.models.featured import FeatureNetwork
from capsjax.models.layers import (
    RELU_GAIN,
    Convolution,
    DenseHead,
    SquashChoice,
    chosen_squash,
    max_pool,
    padded_to,
)
from capsjax.signal import maps

_SIDE = 7  # of every map, once it has been convolved
_MAP_POWER = 1 / 25  # roughly, of a map that spans -0.5 to 0.5
_INPUTS = ("fused", "features", "signal")

Maps = Float[Array, "batch 7 7 filters"]


class MapNetwork(FeatureNetwork):
    """The base of networks that read a window as 7x7 maps.

    Attributes:
        inputs: What the maps are made from: "features", the folded "signal", or both, "fused".
    """

    features: str = "fficaps"
    inputs: str = "fused"
    filters: int = 256

    @property
    def reads_signal(self) -> bool:
        return self.inputs != "features"

    def mapped(self, windows: WindowBatch) -> Maps:
        self.require_sizes(filters=self.filters)
        if self.inputs not in _INPUTS:
            raise unknown("kind of inputs named", self.inputs, _INPUTS)
        features, branches = self.measured(windows), []
        if self.inputs != "signal":
            branches.append(self._convolve_to_7x7(maps.feature_maps(features), "feature_conv"))
        if self.inputs != "features":
            branches.append(self._convolve_to_7x7(maps.folded(windows), "signal_conv"))
        return (
            self.layer(jnp.concatenate(branches, axis=-1), 1, "fuse")
            if branches[1:]
            else branches[0]
        )

    def layer(self, x: Array, kernel: int, name: str) -> Maps:
        size = (kernel, kernel)
        return nn.relu(Convolution(self.filters, size, 1, 1, "SAME", gain=RELU_GAIN, name=name)(x))

    def _convolve_to_7x7(
        self, picture: Float[Array, "batch rows columns channels"], name: str
    ) -> Maps:
        """Convolves a picture down to 7x7, with the kernel and strides that its size calls for.

        On the paper's 15x15 and 15x20 maps, those are its 3x3 and 3x8 kernels at stride 2.
        """
        x = padded_to(maps.min_max(picture) - 0.5, _SIDE, _SIDE)  # centred, it trains faster
        strides = tuple(size // _SIDE for size in x.shape[1:3])
        kernel = tuple(size - (_SIDE - 1) * (size // _SIDE) for size in x.shape[1:3])
        gain = RELU_GAIN / _MAP_POWER
        return nn.relu(Convolution(self.filters, kernel, strides, gain=gain, name=name)(x))


class MapCNN(MapNetwork):
    """The CNN baseline on the maps: one more convolution, max pooling, and dense layers."""

    dense: tuple[int, ...] = (256,)

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        x = max_pool(padded_to(self.layer(self.mapped(windows), 3, "conv"), 8, 8), 2)
        return DenseHead(self.dense, self.classes, name="head")(x.reshape(len(x), -1)), {"maps": x}


class MapCapsNet(CapsuleNetwork, MapNetwork):
    """Primary capsules on the `convolved` maps, then one capsule per class."""

    primary_capsules: int = 32
    primary_dim: int = 8
    squash: SquashChoice = "sabour"

    @abc.abstractmethod
    def convolved(self, x: Maps) -> Maps: ...

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        x = self.convolved(self.mapped(windows))
        x = Convolution(self.primary_features(), stride=2, gain=1.0, name="primary")(x)
        return self.routed(chosen_squash(self.squash)(self.as_capsules(x)), self.squash)


class PlainCaps(MapCapsNet):
    """The paper's CAPS: one convolution where FFiCAPS has several."""

    def convolved(self, x: Maps) -> Maps:
        return self.layer(x, 3, "conv")


class FFiCAPS(MapCapsNet):
    """FFiCAPS: 3x3 and 5x5 convolutions stacked with their input, a bottleneck, then capsules."""

    squash: SquashChoice = "e_squash"

    def convolved(self, x: Maps) -> Maps:
        levels = [x, self.layer(x, 3, "conv_3"), self.layer(x, 5, "conv_5")]
        return self.layer(jnp.concatenate(levels, axis=-1), 1, "bottleneck")


class TDACaps(MapCapsNet):
    """Feature maps under spatial attention, which looks at overlapping 3x3 pools."""

    inputs: str = "features"

    def convolved(self, x: Maps) -> Maps:
        x = self.layer(x, 3, "conv")
        activity = jnp.stack([x.mean(axis=-1), ops.length(x) / self.filters**0.5], axis=-1)
        pooled = ops.convolve(activity, jnp.tile(jnp.eye(2) / 9, (3, 3, 1, 1)), padding="SAME")
        return x * nn.sigmoid(Convolution(1, padding="SAME", name="attention")(pooled))
