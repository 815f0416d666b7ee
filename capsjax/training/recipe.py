"""`Recipe`: how a model is trained, and the checks on those settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import optax

from capsjax.errors import InputError, unknown
from capsjax.models import Classifier
from capsjax.models.registry import as_classifier
from capsjax.training.augmenting import functions_of
from capsjax.training.optimisers import OPTIMISERS, SCHEDULES, Optimiser, Schedule
from capsjax.training.precision import PRECISIONS
from capsjax.training.tasks import Classification, Task
from capsjax.training.transfer import LayerRates

# What every section of training settings has, whether or not its config's file says so.
COMMON_SETTINGS = ("optimiser", "schedule", "augment", "augmented_copies")
AS_FUNCTION = "give the recipe a function of the learning rate, such as optax.adam"


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The model and training settings that a cohort's members share, and that are compiled in.

    Attributes:
        model: A `Classifier`, or any Flax module that maps windows to logits and has a field named
            `classes` or `num_classes`.
        window: The length of a window, in samples.
        batch_size: The windows in each step's batch, which are drawn with replacement.
        weight_decay: Given to an optimiser that has an argument of that name. After any other,
            it is applied as AdamW's decoupled decay.
        round_steps: The steps in a round, which ends with a row of the learning curve and any
            validation.
        patience: Rounds without a better validation before stopping; 0 never stops early.
        settle_batches: Training batches on which batch norm's statistics are measured again
            after training, without dropout; 0 keeps those of training.
        tuned_layers: The names of the top-level layers to train; None for all.
        stop_on: What makes a validation better: a lower "loss", or a higher "accuracy".
        schedule: How the learning rate changes: "cosine" (after a short warm-up), "constant", or
            "epochs", which multiplies it by 0.9 after each pass over the training windows. Or
            another name in `SCHEDULES`, or an Optax schedule, whose values multiply the rate.
        precision: "float32" or "bfloat16", for the products in convolutions and LSTMs while
            training.
        rematerialise: Whether to save memory by computing activations again in the backward pass.
        layer_rates: Pairs of a top-level layer's name and a multiple of the learning rate for it,
            as in `(("block_1", 0.0), ("capsules", 3.0))`. 0 freezes the layer. Any other layer has
            1, or 0 if it is missing from `tuned_layers`.
        optimiser: A name in `OPTIMISERS`, or a function from the learning rate to an Optax
            transformation, such as `optax.lion`. A finished transformation holds its own rate,
            schedule and decay, so those of the recipe and its members must be left unset.
        augment: What each training batch passes through, in order: names in
            `capsjax.signal.AUGMENTATIONS`, or functions of a key and the batch.
        augmented_copies: A model whose features are computed once trains on its windows and on
            this many augmented copies of them.
        task: What the model is asked: by default each window's label, and with `Regression()` its
            targets. The model's `classes` is then the number of targets.
        stretch: A model with state trains on `batch_size` stretches of so many windows in a row.
        pace_jitter: Each stretch is played faster or slower, by skipping or repeating windows. The
            logarithm of its pace is at most this.
    """

    model: Classifier
    window: int
    batch_size: int = 32
    weight_decay: float = 0.0
    round_steps: int = 100
    patience: int = 0
    settle_batches: int = 0
    tuned_layers: tuple[str, ...] | None = None
    stop_on: str = "loss"
    schedule: str | Schedule = "cosine"
    precision: str = "float32"
    rematerialise: bool = False
    layer_rates: tuple[tuple[str, float], ...] = ()
    optimiser: str | Optimiser | optax.GradientTransformation = "adamw"
    augment: tuple[str | Callable[..., Any], ...] = ()
    augmented_copies: int = 4
    task: Task = dataclasses.field(default_factory=Classification)
    stretch: int = 48
    pace_jitter: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", as_classifier(self.model))
        self.task.admit(self.model, type(self.model).__name__)
        is_one = isinstance(self.augment, str) or callable(self.augment)
        object.__setattr__(self, "augment", (self.augment,) if is_one else tuple(self.augment))
        functions_of(self.augment)
        if self.has_own_rate and (self.weight_decay or self.schedule not in ("cosine", "constant")):
            raise InputError(
                f"A finished optimiser takes no weight_decay or schedule; {AS_FUNCTION}."
            )
        choices: dict[str, Any] = {"stop_on": self.task.criteria, "precision": PRECISIONS}
        if not callable(self.schedule):
            choices["schedule"] = SCHEDULES
        if not (callable(self.optimiser) or self.has_own_rate):
            choices["optimiser"] = OPTIMISERS
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise unknown(name, str(getattr(self, name)), known)
        may_be_zero = ("patience", "settle_batches", "weight_decay", "pace_jitter")
        sizes = ("window", "batch_size", "round_steps", "augmented_copies", "stretch")
        for name in (*sizes, *may_be_zero):
            least = 0 if name in may_be_zero else 1
            if not (value := getattr(self, name)) >= least:
                raise InputError(f"The setting {name} must be {least} or more, not {value}.")
        if not all(rate >= 0 for rate in dict(self.layer_rates).values()):
            raise InputError(f"Each of layer_rates must be 0 or more, not {self.layer_rates}.")

    @property
    def rates(self) -> LayerRates:
        """Each top-level layer's multiple of the learning rate."""
        named = dict.fromkeys(self.tuned_layers or (), 1.0) | dict(self.layer_rates)
        return LayerRates(named, others=float(self.tuned_layers is None))

    @property
    def has_own_rate(self) -> bool:
        """Whether the optimiser is a finished transformation, which no member's rate reaches."""
        return isinstance(self.optimiser, optax.GradientTransformation)
