"""Networks over (time, row, column) of electrode grids, from Tyacke et al.'s study of dropout."""

from typing import Any

import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax.errors import InputError
from capsjax.models.base import Scored, SignalNetwork, WindowBatch
from capsjax.models.efficient_capsnet import ConvolutionalCapsNet
from capsjax.models.layers import Convolution, ConvolutionBlock, DenseHead
from capsjax.signal import to_samples


class GridNetwork(SignalNetwork):
    """The base of networks that read the channels arranged as electrode grids.

    Each grid is one of the first convolution's input features.

    Attributes:
        grids: `grids[grid][row][column]` is a channel. With none, the channels form one column.
    """

    grids: tuple[tuple[tuple[int, ...], ...], ...] = ()

    @nn.nowrap
    def layout_settings(self, grids: tuple[Any, ...], rings: int) -> dict[str, Any]:
        return {"grids": grids} if grids else {}

    @nn.nowrap
    def on_grids(self, windows: WindowBatch) -> Float[Array, "batch time rows columns grids"]:
        if not self.grids:
            return windows[..., None, None]
        channels = np.moveaxis(np.array(self.grids), 0, -1)
        if channels.min() < 0 or channels.max() >= windows.shape[-1]:
            raise InputError(f"The model's grids need other channels than {windows.shape[-1]}.")
        return windows[..., channels]


class CapsNet3D(GridNetwork, ConvolutionalCapsNet):
    """The 3D Dilated Efficient CapsNet. As in 2D, every block but the first is padded.

    Attributes:
        dilations: Along time, block by block; 1 for any that are not listed.
    """

    primary_dim: int = 8
    dilations: tuple[int, ...] = (1, 4, 16, 64)

    def convolved(self, windows: WindowBatch, train: bool) -> Array:
        self.require_sizes(dilations=(1, *self.dilations))
        x, dilations = self.on_grids(windows), (*self.dilations, *[1] * len(self.filters))
        if x.shape[1] < (least := 3 + 2 * dilations[0]):
            raise InputError(f"The 3D CapsNet needs {least} samples a window, not {x.shape[1]}.")
        kernel = _clipped_kernel((3, 2, 2), x)
        for depth, features in enumerate(self.filters):
            dilation, padding = (dilations[depth], 1, 1), "SAME" if depth else "VALID"
            name = f"block_{depth + 1}"
            block = self.block_cls(features, dilation, padding, self.dropout, kernel, name=name)
            x = block(x, train=train)
        return Convolution(self.primary_features(), (3, 1, 1), stride=2, name="primary")(x)


class CNN3D(GridNetwork):
    """Unpadded convolution blocks, then dense layers. The defaults are the paper's.

    Attributes:
        kernel_ms: The length of every kernel but the last: 100 samples at 2048 Hz.
    """

    filters: tuple[int, ...] = (8, 16, 32, 64, 128)
    kernel_ms: float = 48.8
    dense: tuple[int, ...] = (128, 96)

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        self.require_sizes(filters=self.filters)
        x = self.on_grids(self.pooled(windows))
        taps = max(to_samples(self.kernel_ms, self.rate) * x.shape[1] // windows.shape[1], 1)
        for depth, features in enumerate(self.filters, start=1):
            kernel = _clipped_kernel((taps if depth < len(self.filters) else 4, 2, 2), x)
            block = ConvolutionBlock(features, 1, "VALID", 0.0, kernel, name=f"block_{depth}")
            x = block(x, train=train)
        return DenseHead(self.dense, self.classes, name="head")(x.reshape(len(x), -1)), {"maps": x}


def _clipped_kernel(
    kernel: tuple[int, ...], x: Float[Array, "batch *space features"]
) -> tuple[int, ...]:
    """The kernel, cut down to an input that is smaller than the paper's."""
    return tuple(map(min, kernel, x.shape[1:-1]))
