"""The LSTM, and the temporal dilation of Sun et al. (2021). Time is the leading axis."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Gates = Float[Array, "time batch gates"]  # input, forget, candidate and output, side by side
Recurrent = Float[Array, "units gates"]
Hidden = Float[Array, "time batch units"]


def dilate(sequence: Float[Array, "time *rest"], order: int) -> Float[Array, "kept *rest"]:
    """Every 2^order-th step, counting back from the last, which holds the most memory."""
    stride = 2**order
    return sequence[(len(sequence) - 1) % stride :: stride]


def lstm(
    inputs: Float[Array, "time batch features"],
    kernel: Float[Array, "features gates"],
    recurrent: Recurrent,
    bias: Float[Array, "gates"],
) -> Hidden:
    """Every step's output, from a state of zeros. The inputs are projected before the loop."""
    # sigmoid(x) = (1 + tanh(x / 2)) / 2, so with halved weights one tanh serves all four gates.
    halves = jnp.repeat(jnp.array([0.5, 0.5, 1.0, 0.5], kernel.dtype), len(recurrent))[None]
    projected = inputs.reshape(-1, len(kernel)) @ (kernel * halves) + bias[None] * halves
    return _recur(projected.reshape(*inputs.shape[:2], -1), recurrent * halves)


def _gates(tanhs: Array) -> tuple[Array, Array, Array, Array]:
    write, keep, candidate, show = jnp.split(tanhs, 4, axis=-1)
    return (1 + write) / 2, (1 + keep) / 2, candidate, (1 + show) / 2


def _forward(projected: Gates, recurrent: Recurrent) -> tuple[Hidden, tuple]:
    def step(state: tuple[Array, Array], arriving: Array) -> tuple[tuple[Array, Array], tuple]:
        hidden, previous = state
        tanhs = jnp.tanh(arriving + hidden @ recurrent)
        write, keep, candidate, show = _gates(tanhs)
        cell = keep * previous + write * candidate
        hidden = show * jnp.tanh(cell)
        return (hidden, cell), (hidden, previous, tanhs)

    zeros = jnp.zeros((projected.shape[1], len(recurrent)), projected.dtype)
    (_, last), (hidden, previous, tanhs) = lax.scan(step, (zeros, zeros), projected)
    return hidden, (recurrent, hidden, previous, last, tanhs)


def _backward(saved: tuple, d_outputs: Hidden) -> tuple[Gates, Recurrent]:
    """Backpropagation through time, with the weights' gradient as one product after the loop."""
    recurrent, hidden, previous, last, tanhs = saved
    transposed = recurrent.T

    def step(carry: tuple, at: tuple) -> tuple[tuple, Array]:
        (d_hidden, d_cell, cell), (d_output, previous, tanhs) = carry, at
        write, keep, candidate, show = _gates(tanhs)
        d_hidden, squashed = d_hidden + d_output, jnp.tanh(cell)
        d_cell = d_cell + d_hidden * show * (1 - squashed**2)
        d_tanhs = (
            d_cell * candidate / 2,
            d_cell * previous / 2,
            d_cell * write,
            d_hidden * squashed / 2,
        )
        d_gates = jnp.concatenate(d_tanhs, axis=-1) * (1 - tanhs**2)
        return (d_gates @ transposed, d_cell * keep, previous), d_gates

    zeros = jnp.zeros_like(last)
    _, d_gates = lax.scan(step, (zeros, zeros, last), (d_outputs, previous, tanhs), reverse=True)
    return d_gates, jnp.einsum("tbu,tbg->ug", hidden[:-1], d_gates[1:])


@jax.custom_vjp
def _recur(projected: Gates, recurrent: Recurrent) -> Hidden:
    return _forward(projected, recurrent)[0]


_recur.defvjp(_forward, _backward)
