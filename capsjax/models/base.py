"""What every model offers the trainer."""

import abc

from flax import linen as nn
from jaxtyping import Array, Float, Int


class Classifier(nn.Module, abc.ABC):
    """Maps a batch of windows to one score per class, plus named intermediates."""

    classes: int
    rate: float = 1000.0  # in Hz, for models that speak of frequencies

    @abc.abstractmethod
    def __call__(
        self, windows: Float[Array, "batch time channels"], *, train: bool = False
    ) -> tuple[Float[Array, "batch classes"], dict[str, Array]]: ...

    @abc.abstractmethod
    def loss(
        self, scores: Float[Array, "batch classes"], labels: Int[Array, "batch"]
    ) -> Float[Array, "batch"]: ...
