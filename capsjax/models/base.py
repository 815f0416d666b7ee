"""What every model offers the trainer."""

import abc

import jax
import optax
from flax import linen as nn
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError
from capsjax.signal import to_samples

FITTED = "fitted"  # the collection of variables that no gradient moves


class Classifier(nn.Module, abc.ABC):
    """Maps a batch of windows to one score per class, plus named intermediates."""

    classes: int
    rate: float = 1000.0  # in Hz, for models that speak of frequencies

    @abc.abstractmethod
    def __call__(
        self, windows: Float[Array, "batch time channels"], *, train: bool = False
    ) -> tuple[Float[Array, "batch classes"], dict[str, Array]]: ...

    def loss(
        self, scores: Float[Array, "batch classes"], labels: Int[Array, "batch"]
    ) -> Float[Array, "batch"]:
        """Cross-entropy, for scores that are logits."""
        return optax.softmax_cross_entropy(scores, jax.nn.one_hot(labels, self.classes))

    def training_loss(
        self, windows: Float[Array, "batch time channels"], labels: Int[Array, "batch"]
    ) -> tuple[Float[Array, "batch"], Float[Array, "batch classes"]]:
        """What training lowers, and the scores. Override it where the loss needs more than them."""
        scores, _ = self(windows, train=True)
        return self.loss(scores, labels), scores

    @nn.nowrap
    def require_sizes(self, **sizes: int | tuple[int, ...]) -> None:
        for name, size in sizes.items():
            if min(size if isinstance(size, tuple) else (size,), default=0) < 1:
                raise InputError(f"The model's {name} must be 1 or more, not {size}.")


class SignalNetwork(Classifier):
    """A network that reads the samples themselves.

    Attributes:
        pool_ms: Above 0, it reads the means of stretches this long, at a fraction of the cost.
            That suits a rectified signal only.
    """

    pool_ms: float = 0.0

    @nn.nowrap
    def pooled(
        self, windows: Float[Array, "batch time channels"]
    ) -> Float[Array, "batch shorter channels"]:
        batch, time, channels = windows.shape
        size = min(to_samples(self.pool_ms, self.rate), time)
        if size < 2:
            return windows
        return windows[:, time % size :].reshape(batch, -1, size, channels).mean(axis=2)
