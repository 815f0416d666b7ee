"""Training one subject, as pure functions. `Cohort` maps them over subjects and devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from clu import metrics
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from capsjax.errors import InputError, unknown
from capsjax.models import Classifier
from capsjax.models.featured import FeatureNetwork
from capsjax.signal import FEATURES, gather_windows
from capsjax.signal.features import Feature
from capsjax.training.arguments import asked_for
from capsjax.training.augmenting import augmented, functions_of
from capsjax.training.episodes import episode_loss
from capsjax.training.optimisers import (
    OPTIMISERS,
    SCHEDULES,
    Optimiser,
    Schedule,
    at_rate,
    scheduled,
)
from capsjax.training.precision import PRECISIONS, costly_layers_in, rematerialised
from capsjax.training.transfer import (
    LayerRates,
    frozen_as_in_testing,
    with_layer_rates,
    without_frozen_gradients,
)
from capsjax.training.window_table import Windows

Variables = dict[str, Any]  # Flax's: "params", and perhaps "batch_stats" or "fitted"

# What every section of training settings has, whether or not its config's file says so.
COMMON_SETTINGS = ("optimiser", "schedule", "augment", "augmented_copies")
AS_FUNCTION = "give the recipe a function of the learning rate, such as optax.adam"


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The model and training settings that a cohort's members share, and that are compiled in.

    Attributes:
        model: The Flax module to train.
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

    def __post_init__(self) -> None:
        is_one = isinstance(self.augment, str) or callable(self.augment)
        object.__setattr__(self, "augment", (self.augment,) if is_one else tuple(self.augment))
        functions_of(self.augment)
        if self.has_own_rate and (self.weight_decay or self.schedule not in ("cosine", "constant")):
            raise InputError(
                f"A finished optimiser takes no weight_decay or schedule; {AS_FUNCTION}."
            )
        choices: dict[str, Any] = {"stop_on": ("loss", "accuracy"), "precision": PRECISIONS}
        if not callable(self.schedule):
            choices["schedule"] = SCHEDULES
        if not (callable(self.optimiser) or self.has_own_rate):
            choices["optimiser"] = OPTIMISERS
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise unknown(name, str(getattr(self, name)), known)
        may_be_zero = ("patience", "settle_batches", "weight_decay")
        for name in ("window", "batch_size", "round_steps", "augmented_copies", *may_be_zero):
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


def optimiser_at(recipe: Recipe, rate: Float[Array, ""]) -> optax.GradientTransformationExtraArgs:
    """The recipe's optimiser on its tuned layers, at one step's learning rate."""
    optimiser = at_rate(recipe.optimiser, rate, recipe.weight_decay)
    if recipe.rates != ({}, 1):
        optimiser = with_layer_rates(optimiser, recipe.rates)
    return optax.with_extra_args_support(optimiser)


@struct.dataclass
class RoundMetrics(metrics.Collection):
    loss: metrics.Average.from_output("loss")  # type: ignore[valid-type]
    accuracy: metrics.Accuracy


@struct.dataclass
class State:
    """Everything about one member that a checkpoint must hold."""

    key: UInt32[Array, "2"]
    steps: Int[Array, ""]
    learning_rate: Float[Array, ""]
    step: Int[Array, ""]
    variables: Variables
    optimiser: optax.OptState
    metrics: RoundMetrics
    diverged: Bool[Array, ""]
    stopped: Bool[Array, ""]
    best: Variables | None  # only when stopping early
    best_step: Int[Array, ""]
    best_loss: Float[Array, ""]  # or the error rate, when stopping on accuracy

    @property
    def running(self) -> Bool[Array, ""]:
        return (self.step < self.steps) & ~self.diverged & ~self.stopped


def initial_state(
    recipe: Recipe,
    channels: tuple[int, ...],
    key: PRNGKeyArray,
    steps: int,
    learning_rate: float,
    variables: Variables | None = None,
) -> State:
    """Returns a member's state before any step, drawing weights unless `variables` has them."""
    init_key, train_key = jax.random.split(key)
    variables = variables or {}
    if "params" not in variables:
        silence = jnp.zeros((1, recipe.window, *channels))
        _, drawn = recipe.model.apply(variables, silence, rngs={"params": init_key}, mutable=True)
        variables = {"params": {}, **drawn}
    return State(
        key=jax.random.key_data(train_key),
        steps=jnp.int32(steps),
        learning_rate=jnp.float32(learning_rate),
        step=jnp.int32(0),
        variables=variables,
        optimiser=optimiser_at(recipe, jnp.float32(learning_rate)).init(variables["params"]),
        metrics=RoundMetrics.empty(),
        diverged=jnp.array(False),
        stopped=jnp.array(False),
        best=variables if recipe.patience else None,
        best_step=jnp.int32(0),
        best_loss=jnp.float32(jnp.inf),
    )


def batch_loss(
    recipe: Recipe, params: Any, state: State, windows: Windows
) -> tuple[Float[Array, ""], tuple[Variables, RoundMetrics]]:
    """The loss on a batch that depends only on the member's key, step and windows."""
    inputs, rows, dropout_key = _draw_batch(recipe, state, windows, state.step)
    labels, subjects, sessions = (
        jnp.zeros_like(rows) if column is None else jnp.asarray(column)[rows]
        for column in (windows.labels, windows.subjects, windows.sessions)
    )
    asked = asked_for(
        type(recipe.model).training_loss,
        subjects=subjects,
        sessions=sessions,
        key=jax.random.fold_in(dropout_key, 1),
        progress=state.step / state.steps,
    )

    def forward(params: Any) -> Any:
        with frozen_as_in_testing(recipe.rates), costly_layers_in(recipe.precision):
            return recipe.model.apply(
                {**state.variables, "params": params},
                inputs,
                labels,
                **asked,
                method="training_loss" if windows.episodes is None else episode_loss,
                rngs={"dropout": dropout_key},
                mutable=["batch_stats"],
            )

    forward = rematerialised(forward) if recipe.rematerialise else forward
    (losses, scores), statistics = forward(without_frozen_gradients(params, recipe.rates))
    batch = RoundMetrics.single_from_model_output(loss=losses, logits=scores, labels=labels)
    return losses.mean(), (dict(statistics), batch)


def train_step(recipe: Recipe, state: State, windows: Windows) -> State:
    """Takes one optimiser step on a random batch of `windows`."""
    params = state.variables["params"]
    (loss, (statistics, batch)), gradients = jax.value_and_grad(batch_loss, 1, has_aux=True)(
        recipe, params, state, windows
    )
    epoch = state.step // -(-windows.count // recipe.batch_size)
    rate = state.learning_rate * scheduled(recipe.schedule, state.step, state.steps, epoch)
    updates, optimiser = optimiser_at(recipe, rate).update(
        gradients, state.optimiser, params, value=loss
    )
    params = optax.apply_updates(params, updates)
    return dataclasses.replace(
        state,
        step=state.step + 1,
        variables={**state.variables, **statistics, "params": params},
        optimiser=optimiser,
        metrics=state.metrics.merge(batch),
        diverged=~jnp.isfinite(loss),
    )


def train_until(recipe: Recipe, state: State, windows: Windows, until: Int[Array, ""]) -> State:
    """Trains up to step `until`. Under `vmap`, a member that has ended is left untouched."""
    return lax.while_loop(
        lambda state: state.running & (state.step < until),
        lambda state: train_step(recipe, state, windows),
        state,
    )


def end_round(
    recipe: Recipe, state: State, validation: Windows | None, step: Int[Array, ""]
) -> tuple[State, dict[str, Float[Array, ""]]]:
    """Reports a round and applies early stopping, if the member has just arrived at `step`.

    Without the recipe's `patience`, validation is only reported, and changes nothing in the state.
    """
    arrived = (state.step == step) & (state.metrics.loss.count > 0)
    report = {f"train_{name}": value for name, value in state.metrics.compute().items()}
    ended = dataclasses.replace(state, metrics=RoundMetrics.empty())
    if validation is not None:
        scores = score_windows(recipe, state.variables, validation)
        labels = jnp.asarray(validation.labels)
        real = jnp.arange(len(labels)) < validation.count
        loss = report["validation_loss"] = recipe.model.loss(scores, labels).mean(where=real)
        accuracy = report["validation_accuracy"] = (scores.argmax(1) == labels).mean(where=real)
    if validation is not None and recipe.patience:
        criterion = loss if recipe.stop_on == "loss" else 1 - accuracy
        improved = dataclasses.replace(
            ended, best=state.variables, best_step=state.step, best_loss=criterion
        )
        ended = optax.tree.where(criterion < state.best_loss, improved, ended)
        ended = dataclasses.replace(
            ended,
            stopped=state.step - ended.best_step >= recipe.patience * recipe.round_steps,
            diverged=state.diverged | ~jnp.isfinite(loss),
        )
    return optax.tree.where(arrived, ended, state), {**report, "arrived": arrived}


def kept_variables(state: State) -> Variables:
    """Returns the best round's variables when stopping early, and otherwise the latest."""
    return state.variables if state.best is None else state.best


def settled_variables(recipe: Recipe, state: State, windows: Windows) -> Variables:
    """The variables to keep, with batch norm's statistics measured again without dropout.

    Dropout ahead of batch norm inflates the variance that training records, and at test time
    there is no dropout. The same goes for the recipe's `augment`.
    """
    recipe = dataclasses.replace(recipe, augment=())

    def settle(batch: Int[Array, ""], variables: Variables) -> Variables:
        inputs, *_ = _draw_batch(recipe, state, windows, batch)
        with frozen_as_in_testing(recipe.rates):
            _, statistics = recipe.model.apply(variables, inputs, mutable=["batch_stats"])
        return {**variables, **statistics}

    return lax.fori_loop(0, recipe.settle_batches, settle, kept_variables(state))


def score_windows(
    recipe: Recipe, variables: Variables, windows: Windows
) -> Float[Array, "windows classes"]:
    """Scores all windows, a batch at a time. Rows past `windows.count` mean nothing."""
    size, total = recipe.batch_size, len(windows.starts)

    def score_batch(batch: Int[Array, ""], scores: Array) -> Array:
        rows = jnp.minimum(batch * size + jnp.arange(size), total - 1)
        return scores.at[rows].set(recipe.model.apply(variables, _gather(recipe, windows, rows))[0])

    batches = (windows.count + size - 1) // size
    return lax.fori_loop(0, batches, score_batch, jnp.zeros((total, recipe.model.classes)))


def score(
    model: Classifier,
    variables: Variables,
    windows: Float[np.ndarray | Array, "batch window *channels"],
) -> Float[Array, "batch classes"]:
    """Returns the class scores of one batch of windows, from a compiled program."""
    feature = FEATURES.get(model.features) if isinstance(model, FeatureNetwork) else None
    return _score(model, feature, variables, windows)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _score(
    model: Classifier, feature: Feature | None, variables: Variables, windows: Array
) -> Float[Array, "batch classes"]:
    """`feature` only keys the compiled program, since a model holds no more than its name."""
    return model.apply(variables, windows)[0]


def _draw_batch(
    recipe: Recipe, state: State, windows: Windows, step: Int[Array, ""]
) -> tuple[Float[Array, "batch window *channels"], Int[Array, "batch"], PRNGKeyArray]:
    """A step's windows and their rows in the table, and a key for its other random numbers."""
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), step)
    rows_key, key = jax.random.split(key)
    if windows.episodes is None:
        rows = jax.random.randint(rows_key, (recipe.batch_size,), 0, windows.count)
    else:
        rows = jax.random.choice(rows_key, jnp.asarray(windows.episodes))
    inputs = _gather(recipe, windows, rows)
    if recipe.augment:
        augment_key, key = jax.random.split(key)
        inputs = augmented(recipe.augment, windows.rings, augment_key, inputs)
    if windows.augmentation is not None:
        augmentation_key, key = jax.random.split(key)
        inputs = windows.augmentation(augmentation_key, inputs)
    return inputs, rows, key


def _gather(
    recipe: Recipe, windows: Windows, rows: Int[Array, "batch"]
) -> Float[Array, "batch window *channels"]:
    starts = jnp.asarray(windows.starts)[rows]
    return gather_windows(jnp.asarray(windows.signal), starts, recipe.window)
