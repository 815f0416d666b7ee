"""The LSTM, and the temporal dilation of Sun et al. (2021). Time is the leading axis."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Inputs = Float[Array, "time batch features"]
Weights = Float[Array, "units_and_features gates"]  # input, forget, candidate and output gates
Hidden = Float[Array, "time batch units"]


def dilate(sequence: Float[Array, "time *rest"], order: int) -> Float[Array, "kept *rest"]:
    """Every 2^order-th step, counting back from the last, which holds the most memory."""
    stride = 2**order
    return sequence[(len(sequence) - 1) % stride :: stride]


def lstm(
    inputs: Inputs,
    kernel: Float[Array, "features gates"],
    recurrent: Float[Array, "units gates"],
    bias: Float[Array, "gates"],
) -> Hidden:
    """Every step's output, from a state of zeros. A step is one matrix product.

    The products are in the precision of the inputs, and all else in that of the weights.
    """
    # sigmoid(x) = (1 + tanh(x / 2)) / 2, so with halved weights one tanh serves all four gates.
    halves = jnp.repeat(jnp.array([0.5, 0.5, 1.0, 0.5], kernel.dtype), len(recurrent))[None]
    with_one = jnp.pad(inputs, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    return _recur(with_one, jnp.vstack([recurrent, kernel, bias]) * halves)


def _gates(tanhs: Array) -> tuple[Array, Array, Array, Array]:
    write, keep, candidate, show = jnp.split(tanhs, 4, axis=-1)
    return (1 + write) / 2, (1 + keep) / 2, candidate, (1 + show) / 2


def _forward(inputs: Inputs, weights: Weights) -> tuple[Hidden, tuple]:
    def step(state: tuple[Array, Array], arriving: Array) -> tuple[tuple[Array, Array], tuple]:
        hidden, previous = state
        joined = jnp.hstack([hidden.astype(inputs.dtype), arriving])
        tanhs = jnp.tanh(jnp.dot(joined, factor, preferred_element_type=weights.dtype))
        write, keep, candidate, show = _gates(tanhs)
        cell = keep * previous + write * candidate
        hidden = show * jnp.tanh(cell)
        return (hidden, cell), (hidden, (joined, previous, tanhs))

    factor = weights.astype(inputs.dtype)
    zeros = jnp.zeros((inputs.shape[1], weights.shape[1] // 4), weights.dtype)
    (_, last), (hidden, steps) = lax.scan(step, (zeros, zeros), inputs)
    return hidden, (factor, last, steps)


def _backward(saved: tuple, d_outputs: Hidden) -> tuple[Inputs, Weights]:
    """Backpropagation through time. The gates' gradients are used at once, and never stored."""
    weights, last, steps = saved
    transposed, dot = weights.T, functools.partial(jnp.dot, preferred_element_type=last.dtype)

    def step(carry: tuple, at: tuple) -> tuple[tuple, Array]:
        (d_hidden, d_cell, cell, d_weights), (d_output, (joined, previous, tanhs)) = carry, at
        write, keep, candidate, show = _gates(tanhs)
        d_hidden, squashed = d_hidden + d_output, jnp.tanh(cell)
        d_cell = d_cell + d_hidden * show * (1 - squashed**2)
        d_tanhs = (
            d_cell * candidate / 2,
            d_cell * previous / 2,
            d_cell * write,
            d_hidden * squashed / 2,
        )
        d_gates = (jnp.hstack(d_tanhs) * (1 - tanhs**2)).astype(weights.dtype)
        d_hidden, d_input = jnp.split(dot(d_gates, transposed), [last.shape[1]], axis=1)
        return (d_hidden, d_cell * keep, previous, d_weights + dot(joined.T, d_gates)), d_input

    zeros = jnp.zeros_like(last)
    start = (zeros, zeros, last, jnp.zeros(weights.shape, last.dtype))
    (*_, d_weights), d_inputs = lax.scan(step, start, (d_outputs, steps), reverse=True)
    return d_inputs.astype(weights.dtype), d_weights


@jax.custom_vjp
def _recur(inputs: Inputs, weights: Weights) -> Hidden:
    return _forward(inputs, weights)[0]


_recur.defvjp(_forward, _backward)
