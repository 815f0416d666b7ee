"""The LSTM, and the temporal dilation of Sun et al. (2021). Time is the leading axis."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import sigmoid
from jaxtyping import Array, Float

from capsjax.ops.cpu.spans import lstm_in_spans
from capsjax.ops.cpu.switch import plain_or_fast

LSTMState = tuple[Float[Any, "batch units"], ...]  # the last output, and the cell


def dilate(sequence: Float[Array, "time *rest"], order: int) -> Float[Array, "kept *rest"]:
    """Keeps every 2^order-th step of a sequence, counting back from the last.

    The last step is always kept, since a recurrent layer has seen the whole window by then.

    Args:
        sequence: The steps, `(time, ...)`.
        order: The base-2 logarithm of the stride; 0 keeps every step.

    Returns:
        The kept steps in their order, `(ceil(time / 2**order), ...)`.
    """
    stride = 2**order
    return sequence[(len(sequence) - 1) % stride :: stride]


def lstm(
    inputs: Float[Array, "time batch features"],
    kernel: Float[Array, "features gates"],
    recurrent: Float[Array, "units gates"],
    bias: Float[Array, "gates"],
    state: LSTMState | None = None,
) -> Any:
    """Runs one LSTM layer over a sequence, from `state` or else from zeros.

    The weights' last axis holds the input gate, the forget gate, the candidate and the output
    gate, in that order. Matrix products are in the precision of the inputs, and all else in that
    of the weights.

    Args:
        inputs: The sequence, `(time, batch, features)`.
        kernel: The weights on the inputs, `(features, 4 * units)`.
        recurrent: The weights on the previous output, `(units, 4 * units)`.
        bias: The gates' biases, `(4 * units,)`.
        state: The last output and the cell to go on from, each `(batch, units)`.

    Returns:
        Every step's output, `(time, batch, units)`. Given a `state`, it returns a pair: those
        outputs, and the state after the last step.
    """
    if state is not None:
        return _lstm(inputs, kernel, recurrent, bias, state)
    return plain_or_fast(_from_zeros, lstm_in_spans, inputs, kernel, recurrent, bias)


def _from_zeros(inputs: Array, kernel: Array, recurrent: Array, bias: Array) -> Array:
    zeros = jnp.zeros((inputs.shape[1], len(recurrent)), recurrent.dtype)
    return _lstm(inputs, kernel, recurrent, bias, (zeros, zeros))[0]


def _lstm(
    inputs: Array, kernel: Array, recurrent: Array, bias: Array, state: LSTMState
) -> tuple[Array, LSTMState]:
    def product(x: Array, weights: Array) -> Array:
        operands = x.astype(inputs.dtype), weights.astype(inputs.dtype)
        return jnp.dot(*operands, preferred_element_type=weights.dtype)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # storing each gate would take a kernel
    def update(gates: Array, cell: Array) -> tuple[Array, Array]:
        input_gate, forget_gate, candidate, output_gate = jnp.split(gates, 4, axis=-1)
        cell = sigmoid(forget_gate) * cell + sigmoid(input_gate) * jnp.tanh(candidate)
        return sigmoid(output_gate) * jnp.tanh(cell), cell

    def step(state: LSTMState, drive: Array) -> tuple[LSTMState, Array]:
        hidden, cell = update(drive + product(state[0], recurrent), state[1])
        return (hidden, cell), hidden

    # An accelerator's time goes on launching kernels, so a step holds only what needs the last one.
    drives = product(inputs, kernel) + bias[None, None]
    state, outputs = lax.scan(step, tuple(state), drives, unroll=4)
    return outputs, state
