"""Training one subject, as pure functions. `Cohort` maps them over subjects and devices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from clu import metrics
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from capsjax.arguments import asked_for
from capsjax.errors import InputError
from capsjax.models import Classifier
from capsjax.ops import ROUTINGS, SQUASHES
from capsjax.signal import FEATURES
from capsjax.training.batches import draw_batch, gather
from capsjax.training.episodes import episode_loss
from capsjax.training.optimisers import at_rate, scheduled
from capsjax.training.precision import costly_layers_in, rematerialised
from capsjax.training.recipe import Recipe
from capsjax.training.transfer import (
    frozen_as_in_testing,
    measuring_batches,
    with_layer_rates,
    without_frozen_gradients,
)
from capsjax.training.windows import Windows

Variables = dict[str, Any]  # Flax's: "params", and perhaps "batch_stats" or "fitted"


def optimiser_at(recipe: Recipe, rate: Float[Array, ""]) -> optax.GradientTransformationExtraArgs:
    """The recipe's optimiser on its tuned layers, at one step's learning rate."""
    optimiser = at_rate(recipe.optimiser, rate, recipe.weight_decay)
    if recipe.rates != ({}, 1):
        optimiser = with_layer_rates(optimiser, recipe.rates)
    return optax.with_extra_args_support(optimiser)


@struct.dataclass
class State:
    """Everything about one member that a checkpoint must hold."""

    key: UInt32[Array, "2"]
    steps: Int[Array, ""]
    learning_rate: Float[Array, ""]
    step: Int[Array, ""]
    variables: Variables
    optimiser: optax.OptState
    metrics: Any  # the task's, over the round so far
    diverged: Bool[Array, ""]
    stopped: Bool[Array, ""]
    best: Variables | None  # only when stopping early
    best_step: Int[Array, ""]
    best_loss: Float[Array, ""]  # the error by the recipe's `stop_on`, which need not be the loss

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
    if not variables.get("params"):
        variables = drawn_variables(recipe, channels, init_key, variables)
    return State(
        key=jax.random.key_data(train_key),
        steps=jnp.int32(steps),
        learning_rate=jnp.float32(learning_rate),
        step=jnp.int32(0),
        variables=variables,
        optimiser=optimiser_at(recipe, jnp.float32(learning_rate)).init(variables["params"]),
        metrics=recipe.task.Metrics.empty(),
        diverged=jnp.array(False),
        stopped=jnp.array(False),
        best=variables if recipe.patience else None,
        best_step=jnp.int32(0),
        best_loss=jnp.float32(jnp.inf),
    )


def drawn_variables(
    recipe: Recipe, channels: tuple[int, ...], key: PRNGKeyArray, fitted: Variables
) -> Variables:
    """Draws the model's first weights, beside any `fitted` statistics."""
    model, one = recipe.model, (1, 1) if recipe.model.carries_state else (1,)
    silence = jnp.zeros((*one, recipe.window, *channels))
    result, drawn = model.apply(fitted, silence, rngs={"params": key}, mutable=True)
    shape = jnp.shape(result[0]) if isinstance(result, tuple | list) else None
    if shape != (*one, model.classes):
        axes = "batch, hops" if model.carries_state else "batch"
        found = "no such pair" if shape is None else f"scores of {shape} for one window"
        raise InputError(
            f"The model must return scores of ({axes}, {model.classes}) and a dictionary, as in"
            f" `return scores, {{}}`, but it gives {found}."
        )
    return {"params": {}, **drawn}


def batch_loss(
    recipe: Recipe, params: Any, state: State, windows: Windows
) -> tuple[Float[Array, ""], tuple[Variables, metrics.Collection]]:
    """The loss on this step's batch, with the new batch statistics and the task's metrics."""
    batch = draw_batch(recipe, state.key, state.step, windows)
    asked = asked_for(
        type(recipe.model).training_loss,
        subjects=batch.subjects,
        sessions=batch.sessions,
        key=jax.random.fold_in(batch.key, 1),
        progress=state.step / state.steps,
    )

    def forward(params: Any) -> Any:
        with frozen_as_in_testing(recipe.rates), costly_layers_in(recipe.precision):
            return recipe.model.apply(
                {**state.variables, "params": params},
                batch.inputs,
                batch.targets,
                **asked,
                method=recipe.task.training_loss if windows.episodes is None else episode_loss,
                rngs={"dropout": batch.key},
                mutable=["batch_stats"],
            )

    forward = rematerialised(forward) if recipe.rematerialise else forward
    (losses, outputs), statistics = forward(without_frozen_gradients(params, recipe.rates))
    return losses.mean(), (dict(statistics), recipe.task.measured(losses, outputs, batch.targets))


def train_step(recipe: Recipe, state: State, windows: Windows) -> State:
    """Takes one optimiser step on a random batch of `windows`."""
    params = state.variables["params"]
    (loss, (statistics, measured)), gradients = jax.value_and_grad(batch_loss, 1, has_aux=True)(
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
        metrics=state.metrics.merge(measured),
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
    task, arrived = recipe.task, (state.step == step) & (state.metrics.loss.count > 0)
    report = {f"train_{name}": value for name, value in state.metrics.compute().items()}
    ended = dataclasses.replace(state, metrics=task.Metrics.empty())
    if validation is not None:
        outputs = score_windows(recipe, state.variables, validation)
        real = jnp.arange(len(outputs)) < validation.count
        found = task.validated(recipe.model, outputs, task.targets(validation), real)
        report |= {f"validation_{name}": value for name, value in found.items()}
    if validation is not None and recipe.patience:
        error = task.error(found, recipe.stop_on)
        improved = dataclasses.replace(
            ended, best=state.variables, best_step=state.step, best_loss=error
        )
        ended = optax.tree.where(error < state.best_loss, improved, ended)
        ended = dataclasses.replace(
            ended,
            stopped=state.step - ended.best_step >= recipe.patience * recipe.round_steps,
            diverged=state.diverged | ~jnp.isfinite(found["loss"]),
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
        inputs = draw_batch(recipe, state.key, batch, windows).inputs
        with measuring_batches(recipe.rates):
            _, statistics = recipe.model.apply(variables, inputs, mutable=["batch_stats"])
        return {**variables, **statistics}

    return lax.fori_loop(0, recipe.settle_batches, settle, kept_variables(state))


def score_windows(
    recipe: Recipe, variables: Variables, windows: Windows
) -> Float[Array, "windows classes"]:
    """Scores all windows as one stream, a batch at a time. Rows past its count mean nothing."""
    model, size, total = recipe.model, recipe.batch_size, len(windows.starts)

    def score_batch(batch: Int[Array, ""], carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (scores, state), rows = carry, batch * size + jnp.arange(size)
        inputs = gather(recipe, windows, jnp.minimum(rows, total - 1))
        found, state = advance(model, variables, inputs, state)
        return scores.at[rows].set(found, mode="drop"), state

    batches = (windows.count + size - 1) // size
    state = fresh_state(model, variables, (recipe.window, *windows.channels))
    scores, _ = lax.fori_loop(0, batches, score_batch, (jnp.zeros((total, model.classes)), state))
    return recipe.task.reported(model, variables, scores)


def advance(
    model: Classifier, variables: Variables, windows: Float[Array, "hops ..."], state: Any = None
) -> tuple[Float[Array, "hops classes"], Any]:
    """Scores a stream's next windows. Also returns the state after them, if the model has one."""
    if not model.carries_state:
        return model.apply(variables, windows)[0], None
    scores, found = model.apply(variables, windows[None], state)
    if "state" not in found:
        raise InputError('A model with state must return it, as in `return x, {"state": state}`.')
    return scores[0], found["state"]


def fresh_state(model: Classifier, variables: Variables, window: tuple[int, ...]) -> Any:
    """The state of zeros from which a stream of windows of this shape starts."""
    if not model.carries_state:
        return None
    shapes = jax.eval_shape(functools.partial(advance, model), variables, jnp.zeros((1, *window)))
    return optax.tree.zeros_like(shapes[1])


def score(
    model: Classifier,
    variables: Variables,
    windows: Float[np.ndarray | Array, "batch window *channels"],
) -> Float[Array, "batch classes"]:
    """Returns the class scores of one batch of windows, from a compiled program."""
    registered = (*FEATURES.values(), *SQUASHES.values(), *ROUTINGS.values())
    return _score(model, registered, variables, windows)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _score(
    model: Classifier, registered: tuple[Any, ...], variables: Variables, windows: Array
) -> Float[Array, "batch classes"]:
    """`registered` only keys the program: a model holds names, which a user may register again."""
    return model.apply(variables, windows)[0]
