"""The papers' conventional baselines. The defaults are those of Tyacke et al., 2022."""

from flax import linen as nn

from capsjax.errors import InputError
from capsjax.models.base import Scored, SignalNetwork, WindowBatch
from capsjax.models.layers import DenseHead, PReluBlock, max_pool, padded_to


class MLP(SignalNetwork):
    """Dense layers on the flattened window."""

    dense: tuple[int, ...] = (256, 128, 64, 32)

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        flat = self.pooled(windows).reshape(len(windows), -1)
        return DenseHead(self.dense, self.classes, name="head")(flat), {}


class CNN(SignalNetwork):
    """Convolution blocks over (time, electrode), max-pooled half-way, then dense layers.

    Attributes:
        padded: Whether the blocks keep their input's size. If not, only an input that is smaller
            than the kernel is padded.
    """

    filters: tuple[int, ...] = (32, 32, 64, 64)
    kernel: tuple[int, ...] = (3, 3)
    pool: int = 3
    dense: tuple[int, ...] = (32,)
    padded: bool = True

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        self.require_sizes(filters=self.filters, kernel=self.kernel, pool=self.pool)
        if len(self.kernel) != 2:
            raise InputError("The CNN's kernel needs two sizes: samples, then electrodes.")
        x = self.pooled(windows)[..., None]
        for depth, features in enumerate(self.filters):
            if depth == len(self.filters) // 2:
                x = max_pool(x, self.pool)
            x, padding = (x, "SAME") if self.padded else (padded_to(x, *self.kernel), "VALID")
            block = PReluBlock(features, self.kernel, 1, padding, name=f"block_{depth + 1}")
            x = block(x, train=train)
        logits = DenseHead(self.dense, self.classes, name="head")(x.reshape(len(x), -1))
        return logits, {"maps": x}
