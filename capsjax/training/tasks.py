"""Tasks: what a model is asked for each window, and how well it answers."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from clu import metrics
from flax import struct
from jaxtyping import Array, Bool, Float, Shaped

from capsjax.errors import InputError
from capsjax.models.base import FITTED, Classifier, Model
from capsjax.training.windows import Windows

Report = dict[str, Float[Array, ""]]
Outputs = Float[Array, "*batch outputs"]
Targets = Shaped[Array, "batch ..."]

_EVENT_WEIGHT = 3.0  # of a window that holds an event, since most hold none


@dataclasses.dataclass(frozen=True)
class Task:
    """The base of the tasks. A subclass defines `admit`, `training_loss` and `validated`."""

    criteria = ("loss",)  # what early stopping can watch
    needs_targets = True
    # CovLSTM's settings for the task and how it trains, in the task's study and in a decoder.
    settings: ClassVar[dict[str, Any]] = {}
    training: ClassVar[dict[str, Any]] = {}

    @struct.dataclass
    class Metrics(metrics.Collection):
        loss: metrics.Average.from_output("loss")  # type: ignore[valid-type]

    def admit(self, model: Model, name: str) -> None:
        """Refuses a model that cannot do this task."""
        raise NotImplementedError

    def training_loss(self, model: Classifier, inputs: Array, targets: Targets, **_: Any) -> Any:
        """The losses and the outputs of a model that is bound to its variables."""
        raise NotImplementedError

    def validated(
        self, model: Classifier, outputs: Outputs, targets: Targets, real: Bool[Array, "windows"]
    ) -> Report:
        """Each of the `criteria`, over the windows that are `real` and not padding."""
        raise NotImplementedError

    def targets(self, windows: Windows) -> Targets:
        return jnp.asarray(windows.targets if self.needs_targets else windows.labels)

    def scaled(self, train: Windows) -> tuple[Windows, dict[str, Any]]:
        """The training windows as the loss wants them, and any statistics that undo that."""
        return train, {}

    def reported(self, model: Classifier, variables: dict[str, Any], scores: Outputs) -> Outputs:
        """A trained model's scores, as an outcome gives them."""
        return scores

    def measured(self, losses: Array, outputs: Outputs, targets: Targets) -> metrics.Collection:
        """One training batch's metrics, to be merged with the rest of its round."""
        return self.Metrics.single_from_model_output(loss=losses, logits=outputs, labels=targets)

    def error(self, report: Report, criterion: str) -> Float[Array, ""]:
        """One of the `criteria` from `validated`, turned so that lower is better."""
        return report["loss"] if criterion == "loss" else 1 - report[criterion]


class Classification(Task):
    """Telling which gesture a window holds. The outputs are one score for each class."""

    criteria = ("loss", "accuracy")  # type: ignore[assignment]
    needs_targets = False

    @struct.dataclass
    class Metrics(metrics.Collection):
        loss: metrics.Average.from_output("loss")  # type: ignore[valid-type]
        accuracy: metrics.Accuracy

    def admit(self, model: Model, name: str) -> None:
        if model.carries_state:
            raise InputError(f"{name} carries state, so it is for regression or events.")

    def training_loss(
        self, model: Classifier, inputs: Array, targets: Targets, **asked: Any
    ) -> Any:
        return model.training_loss(inputs, targets, **asked)

    def validated(
        self, model: Classifier, outputs: Outputs, targets: Targets, real: Bool[Array, "windows"]
    ) -> Report:
        return {
            "loss": model.loss(outputs, targets).mean(where=real),
            "accuracy": (outputs.argmax(axis=1) == targets).mean(where=real),
        }


class Regression(Task):
    """The task of estimating each window's `targets`, as in `Recipe(..., task=Regression())`.

    The loss is the squared error of targets that are z-scored by the training set. An outcome's
    scores are estimates in the targets' own units, and the validation loss is 1 - R2.
    """

    training: ClassVar[dict[str, Any]] = {
        **{"steps": 2500, "batch_size": 16, "stretch": 48, "pace_jitter": 0.3},
        **{"learning_rate": 6e-3, "weight_decay": 0.1},
        **{"augment": ("gain",), "augmented_copies": 4},
    }

    def admit(self, model: Model, name: str) -> None:
        if not model.regresses:
            raise InputError(f"{name} only tells gestures apart, so it cannot estimate targets.")

    def training_loss(self, model: Classifier, inputs: Array, targets: Targets, **_: Any) -> Any:
        estimates, known = model.as_z_scores(model(inputs, train=True)[0]), ~jnp.isnan(targets)
        errors = known * (estimates - jnp.nan_to_num(targets)) ** 2
        return errors.sum() / jnp.maximum(known.sum(), 1), estimates

    def validated(
        self, model: Classifier, outputs: Outputs, targets: Targets, real: Bool[Array, "windows"]
    ) -> Report:
        targets = jnp.where(real[:, None], targets, jnp.nan)
        variance = jnp.nansum((targets - jnp.nanmean(targets, axis=0, keepdims=True)) ** 2)
        return {"loss": ((outputs - targets) ** 2).sum(where=~jnp.isnan(targets)) / variance}

    def scaled(self, train: Windows) -> tuple[Windows, dict[str, Any]]:
        targets = np.ma.masked_invalid(np.asarray(train.targets))
        real = targets[: train.count].astype(np.float64)
        mean, deviation = (x.filled(0).astype("f4")[None] for x in (real.mean(0), real.std(0)))
        z_scores = ((targets - mean) / np.where(deviation, deviation, 1)).filled(np.nan)
        scale = {"targets": {"mean": mean, "deviation": deviation}}
        return dataclasses.replace(train, targets=z_scores), scale

    def reported(self, model: Classifier, variables: dict[str, Any], scores: Outputs) -> Outputs:
        scale = variables[FITTED]["targets"]
        return scale["mean"] + scale["deviation"] * model.as_z_scores(scores)


class Events(Task):
    """Telling when a brief gesture has just been made, and which.

    A window's one target is a class, of which the last is "no event", or NaN where nothing is
    asked. An outcome's scores are probabilities.
    """

    settings: ClassVar[dict[str, Any]] = {
        **{"units": 64, "postures": 0},
        **{"input_dropout": 0.0, "feature_drift": 0.3},
    }
    training: ClassVar[dict[str, Any]] = {
        **{"steps": 6000, "batch_size": 12, "stretch": 96, "pace_jitter": 0.4},
        **{"learning_rate": 6e-3, "weight_decay": 0.1},
        **{"augment": ("gain", "nudge"), "augmented_copies": 8},
    }
    tuning: ClassVar[dict[str, Any]] = training | {
        **{"steps": 600, "learning_rate": 3e-3, "tuned_layers": ("features", "lstm")}
    }

    def admit(self, model: Model, name: str) -> None:
        if not model.carries_state:
            raise InputError(f"{name} sees one window at a time, and events need a state.")

    def training_loss(self, model: Classifier, inputs: Array, targets: Targets, **_: Any) -> Any:
        logits, _ = model(inputs, train=True)
        return optax.softmax_cross_entropy(logits, self._weights(model, targets)), logits

    def validated(
        self, model: Classifier, outputs: Outputs, targets: Targets, real: Bool[Array, "windows"]
    ) -> Report:
        losses = -(self._weights(model, targets) * jnp.log(outputs + 1e-9)).sum(axis=1)
        return {"loss": losses.mean(where=real)}

    def reported(self, model: Classifier, variables: dict[str, Any], scores: Outputs) -> Outputs:
        return jax.nn.softmax(scores)

    def _weights(self, model: Classifier, targets: Targets) -> Outputs:
        classes = jnp.nan_to_num(targets[..., 0], nan=-1).astype(int)  # -1 has no hot entry
        weights = jnp.where(classes == model.classes - 1, 1, _EVENT_WEIGHT)
        return weights[..., None] * jax.nn.one_hot(classes, model.classes)
