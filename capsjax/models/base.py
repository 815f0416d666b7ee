"""What every model offers the trainer."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import optax
from flax import linen as nn
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError
from capsjax.signal import to_samples

FITTED = "fitted"  # the collection of variables that no gradient moves

Statistics = dict[str, Any]  # a model's entry in that collection
WindowBatch = Float[Array, "batch time channels"]
Labels = Int[Array, "batch"]
Scores = Float[Array, "batch classes"]
Losses = Float[Array, "batch"]
Scored = tuple[Scores, dict[str, Array]]  # with any intermediates, by name
Loss = TypeVar("Loss", bound=Callable[..., Any])


class FeatureStage(NamedTuple):
    """How a model's features are fitted and computed on the host, before any training step.

    Attributes:
        fit: Gives the statistics, from any that the model starts with, a batch of training
            windows and, for whole movements, their lengths.
        encode: Gives the features, from the statistics, a batch of windows and any lengths.
        fit_readout: Gives further statistics, from any that the model starts with, all the
            training features and their labels.
        fitted_on: The windows in the batch for `fit`; 0 leaves that to the trainer.
        replaces_windows: Whether the model needs nothing but these features.
        takes_whole_movements: Whether `encode` can take lengths.
    """

    fit: Callable[..., Statistics]
    encode: Callable[..., Any]
    fit_readout: Callable[..., Statistics] | None = None
    fitted_on: int = 0
    replaces_windows: bool = True
    takes_whole_movements: bool = False


class Model:
    """What studies, the trainer and the decoder ask of any model, be it Flax's or scikit-learn's.

    Attributes:
        reads_samples: Whether it follows a config's `train_on_signal`, and trains under masks.
        has_capsules: Whether its intermediates hold "primary" capsules, which episodes need.
        has_discriminant: Whether it is an LDA with at most a few small layers. Its steps are then
            not worth optimising.
        carries_state: Whether it reads windows in their order, as a `StatefulNetwork` does.
    """

    # Unannotated, since they are no settings.
    reads_samples = False
    has_capsules = False
    has_discriminant = False
    carries_state = False

    @property
    def regresses(self) -> bool:
        """Whether it can estimate continuous targets, as well as tell gestures apart."""
        return not self.has_discriminant

    @property
    def takes_rectified(self) -> bool:
        """Whether it is given the signal's absolute value where a config says `rectify`."""
        return False

    @property
    def feature_stage(self) -> FeatureStage | None:
        """How its features are fitted and computed, if it has any."""
        return None

    def layout_settings(self, grids: tuple[Any, ...], rings: int) -> dict[str, Any]:
        """Returns the settings that it takes from the electrodes' layout.

        Args:
            grids: The channels of each grid, row by row.
            rings: How many equal rings the channels make; 0 for any other layout.
        """
        return {}


def accepts_features(training_loss: Loss) -> Loss:
    """Marks a `training_loss` that only passes its windows on, so features may stand for them."""
    vars(training_loss)["accepts_features"] = True
    return training_loss


class Classifier(nn.Module, Model, abc.ABC):
    """The base of every network: a Flax module that maps windows to one score per class.

    A subclass declares its settings as fields and defines `__call__`. It also overrides `loss`,
    unless its scores are logits. Its windows keep their signs, whatever a config's `rectify` says;
    subclass `SignalNetwork` to follow that.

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
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        """Scores a batch of windows.

        Args:
            windows: The preprocessed signal, `(batch, time, channels)`.
            train: Whether dropout is on, and batch norm uses the batch's statistics.

        Returns:
            The scores, `(batch, classes)`, of which the highest is the decision, and a dictionary
            of named intermediate arrays, which may be empty.
        """

    def loss(self, scores: Scores, labels: Labels) -> Losses:
        """Computes each example's loss: by default, the cross-entropy of logits.

        Args:
            scores: The model's scores, `(batch, classes)`.
            labels: The true classes, `(batch,)`, counted from 0.

        Returns:
            The losses, `(batch,)`.
        """
        return optax.softmax_cross_entropy(scores, jax.nn.one_hot(labels, self.classes))

    @nn.nowrap
    def as_z_scores(self, scores: Float[Array, "*batch outputs"]) -> Float[Array, "*batch outputs"]:
        """Reads its scores as estimates of z-scored targets, for regression.

        Args:
            scores: The model's scores, with one "class" for each target.
        """
        return scores

    @accepts_features
    def training_loss(self, windows: WindowBatch, labels: Labels) -> tuple[Losses, Scores]:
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

    @property
    def loss_needs_windows(self) -> bool:
        """Whether `training_loss` must be handed windows, even if features could be had."""
        is_marked = hasattr(type(self).training_loss, "accepts_features")
        return not (self.loss_reads_features or is_marked)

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


class StatefulNetwork(Classifier):
    """The base of networks that carry a state from each window to the next.

    They train on stretches of consecutive windows, for regression or for events. An output must
    depend on no later window, and a state of zeros must be the same as none.
    """

    carries_state = True

    @abc.abstractmethod
    def __call__(
        self,
        windows: Float[Array, "batch hops time channels"],
        state: Any = None,
        *,
        train: bool = False,
    ) -> tuple[Float[Array, "batch hops outputs"], dict[str, Any]]:
        """Follows a batch of stretches.

        Args:
            windows: Each stretch's windows in their order, `(batch, hops, time, channels)`.
            state: What an earlier call left, or None to start afresh. It is any tree of arrays.
            train: Whether dropout is on. Training always starts afresh, and reads no state.

        Returns:
            The outputs, `(batch, hops, classes)`, and a dictionary whose "state" is the state after
            the last window.
        """


class SignalNetwork(Classifier):
    """The base of networks that read the samples themselves, rectified if the config says so.

    Attributes:
        pool_ms: Above 0, it reads the means of stretches this long, at a fraction of the cost.
            That suits a rectified signal only. `__call__` gets them from `self.pooled(windows)`.
        reads_signs: Set it in a subclass that must never be given a rectified signal.
    """

    pool_ms: float = 0.0
    reads_samples = True
    reads_signs = False

    @property
    def takes_rectified(self) -> bool:
        """Whether it is given the signal's absolute value where a config says `rectify`."""
        return not self.reads_signs

    @nn.nowrap
    def pooled(self, windows: WindowBatch) -> Float[Array, "batch shorter channels"]:
        """Averages stretches of `pool_ms`, dropping the earliest samples that do not fill one.

        Args:
            windows: The preprocessed signal, `(batch, time, channels)`.

        Returns:
            The means, `(batch, stretches, channels)`.
        """
        batch, time, channels = windows.shape
        size = min(to_samples(self.pool_ms, self.rate), time)
        if size < 2:
            return windows
        return windows[:, time % size :].reshape(batch, -1, size, channels).mean(axis=2)
