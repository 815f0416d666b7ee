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
    """The base of every model: a Flax module that maps windows to one score per class.

    A subclass declares its settings as fields and defines `__call__`. It also overrides `loss`,
    unless its scores are logits.

    Attributes:
        classes: The number of gestures to tell apart.
        rate: The windows' sampling rate in Hz, for models with settings in Hz or ms.
        loss_reads_features: Set it in a subclass of a model that computes its features once, such
            as CovCaps, if `training_loss` can take `(batch, 1, features)` in place of windows.
            That is faster, since the features are otherwise computed at every step.
    """

    classes: int
    rate: float = 1000.0  # in Hz, for models that speak of frequencies
    loss_reads_features = False  # unannotated, since it is no setting

    @abc.abstractmethod
    def __call__(
        self, windows: Float[Array, "batch time channels"], *, train: bool = False
    ) -> tuple[Float[Array, "batch classes"], dict[str, Array]]:
        """Scores a batch of windows.

        Args:
            windows: The preprocessed signal, `(batch, time, channels)`.
            train: Whether dropout is on, and batch norm uses the batch's statistics.

        Returns:
            The scores, `(batch, classes)`, of which the highest is the decision, and a dictionary
            of named intermediate arrays, which may be empty.
        """

    def loss(
        self, scores: Float[Array, "batch classes"], labels: Int[Array, "batch"]
    ) -> Float[Array, "batch"]:
        """Computes each example's loss: by default, the cross-entropy of logits.

        Args:
            scores: The model's scores, `(batch, classes)`.
            labels: The true classes, `(batch,)`, counted from 0.

        Returns:
            The losses, `(batch,)`.
        """
        return optax.softmax_cross_entropy(scores, jax.nn.one_hot(labels, self.classes))

    def training_loss(
        self, windows: Float[Array, "batch time channels"], labels: Int[Array, "batch"]
    ) -> tuple[Float[Array, "batch"], Float[Array, "batch classes"]]:
        """Runs the model in training mode, and computes the loss that training minimises.

        Override it where the loss needs more than the scores, such as a reconstruction. An
        override is also given any of these that it names as arguments:

        - `subjects`, `sessions`: each window's, `(batch,)`, counted from 0 in the training set.
        - `key`: a random key, new at each step.
        - `progress`: the share of the steps that have been taken, from 0 to 1.

        Args:
            windows: The preprocessed signal, `(batch, time, channels)`.
            labels: The true classes, `(batch,)`, counted from 0.

        Returns:
            The losses, `(batch,)`, and the scores, `(batch, classes)`.
        """
        scores, _ = self(windows, train=True)
        return self.loss(scores, labels), scores

    @nn.nowrap
    def require_sizes(self, **sizes: int | tuple[int, ...]) -> None:
        """Checks that settings such as layer widths are 1 or more.

        Args:
            **sizes: Each setting under its name, as a number or a tuple of numbers.

        Raises:
            InputError: If a number is below 1, or a tuple is empty.
        """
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
    reads_signs = False  # whether it must never be given a rectified signal

    @nn.nowrap
    def pooled(
        self, windows: Float[Array, "batch time channels"]
    ) -> Float[Array, "batch shorter channels"]:
        """Averages stretches of `pool_ms`, dropping the earliest samples that do not fill one."""
        batch, time, channels = windows.shape
        size = min(to_samples(self.pool_ms, self.rate), time)
        if size < 2:
            return windows
        return windows[:, time % size :].reshape(batch, -1, size, channels).mean(axis=2)


def may_be_rectified(model: object) -> bool:
    return isinstance(model, SignalNetwork) and not model.reads_signs
