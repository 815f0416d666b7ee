"""Drawing a step's batch, which depends only on the member's key, the step and the windows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped, UInt32

from capsjax.signal import gather_windows
from capsjax.training.augmenting import augmented
from capsjax.training.recipe import Recipe
from capsjax.training.windows import Windows


class Batch(NamedTuple):
    """One step's windows with what is known of each, and a key for the model's random numbers."""

    inputs: Float[Array, "batch ..."]  # windows, or for a model with state, stretches of them
    targets: Shaped[Array, "batch ..."]
    subjects: Int[Array, "batch"]
    sessions: Int[Array, "batch"]
    key: PRNGKeyArray


def draw_batch(
    recipe: Recipe, member_key: UInt32[Array, "2"], step: Int[Array, ""], windows: Windows
) -> Batch:
    """Draws windows or stretches with replacement, or else an episode, and augments them."""
    rows_key, key = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(member_key), step))
    if recipe.model.carries_state:
        rows = _stretches(recipe, rows_key, windows)
    elif windows.episodes is None:
        rows = jax.random.randint(rows_key, (recipe.batch_size,), 0, windows.count)
    else:
        rows = jax.random.choice(rows_key, jnp.asarray(windows.episodes))
    # A stretch's windows lie end to end here, so that an augmentation changes them alike.
    inputs = gather(recipe, windows, rows.ravel()).reshape(len(rows), -1, *windows.signal.shape[1:])
    if recipe.augment:
        augment_key, key = jax.random.split(key)
        inputs = augmented(recipe.augment, windows.rings, augment_key, inputs)
    if windows.augmentation is not None:
        patches_key, key = jax.random.split(key)
        inputs = windows.augmentation(patches_key, inputs)
    inputs = inputs.reshape(*rows.shape, recipe.window, *windows.channels)
    subjects, sessions = (
        jnp.zeros_like(rows) if column is None else jnp.asarray(column)[rows]
        for column in (windows.subjects, windows.sessions)
    )
    return Batch(inputs, recipe.task.targets(windows)[rows], subjects, sessions, key)


def _stretches(recipe: Recipe, key: PRNGKeyArray, windows: Windows) -> Int[Array, "batch hops"]:
    shape, most = (recipe.batch_size, 1), recipe.pace_jitter
    paces = jnp.exp(jax.random.uniform(jax.random.fold_in(key, 1), shape, float, -most, most))
    hops = (paces * jnp.arange(recipe.stretch)[None]).astype(int)
    firsts = jax.random.randint(key, shape, 0, jnp.maximum(windows.count - hops[:, -1:], 1))
    return jnp.minimum(firsts + hops, windows.count - 1)


def gather(
    recipe: Recipe, windows: Windows, rows: Int[Array, "batch"]
) -> Float[Array, "batch window *channels"]:
    """Cuts the windows in `rows` of the table out of the signal."""
    starts = jnp.asarray(windows.starts)[rows]
    return gather_windows(jnp.asarray(windows.signal), starts, recipe.window)
