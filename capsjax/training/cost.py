"""What training will cost in memory and time."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from capsjax.training.step import Recipe, State, Variables, batch_loss, initial_state, train_step
from capsjax.training.windows import Windows


def abstract_state(recipe: Recipe, windows: Windows, variables: Variables | None = None) -> State:
    """A member's state as shapes. Tracing it also finds any fault in the model's settings."""
    initialise = functools.partial(initial_state, recipe, windows.channels)
    return jax.eval_shape(initialise, jax.random.key(0), 1, 0.0, variables)


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def training_bytes(recipe: Recipe, windows: Windows, variables: Variables | None = None) -> int:
    """One member's peak memory while it trains, erring high."""

    def backward_pass(state: State, windows: Windows) -> Any:
        def loss(params: Any) -> jax.Array:
            return batch_loss(recipe, params, state, windows)[0]

        return jax.vjp(loss, state.variables["params"])[1]

    state = abstract_state(recipe, windows, variables)
    # The backward pass is a tree of all the activations that it keeps, before XLA fuses any away.
    activations = tree_bytes(jax.eval_shape(backward_pass, state, windows))
    return activations + 3 * tree_bytes(state) + 2 * tree_bytes(windows)


def least_step_seconds(recipe: Recipe, windows: Windows) -> float:
    """A step's arithmetic at the speed at which this machine multiplies large matrices."""
    step = jax.jit(functools.partial(train_step, recipe))
    analysis: Any = step.lower(abstract_state(recipe, windows), windows).cost_analysis()
    size = 1536
    matrix = jnp.ones((size, size))
    return analysis["flops"] / (2 * size**3) * median_seconds(lambda: matrix @ matrix)


def median_seconds(work: Callable[[], Any], runs: int = 5) -> float:
    """The first run may compile, and is not counted."""
    seconds = []
    for _ in range(1 + runs):
        start = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])
