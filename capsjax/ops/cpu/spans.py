"""The LSTM with one matrix product a step, and a backward pass that stays in the cache."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops.cpu.fusion import unfused
from capsjax.ops.cpu.gradients import with_backward

InputSequence = Float[Array, "time batch features"]
GateWeights = Float[Array, "units_and_features gates"]  # input, forget, candidate, output
Hidden = Float[Array, "time batch units"]

_SPAN = 2**16  # about how many outputs the backward pass prepares at a time


def lstm_in_spans(inputs: InputSequence, kernel: Array, recurrent: Array, bias: Array) -> Hidden:
    """Computes `lstm`."""
    # sigmoid(x) = (1 + tanh(x / 2)) / 2, so with halved weights one tanh serves all four gates.
    halves = jnp.repeat(jnp.array([0.5, 0.5, 1.0, 0.5], kernel.dtype), len(recurrent))[None]
    with_one = jnp.pad(inputs, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    weights = jnp.vstack([recurrent, kernel, bias]) * halves
    return with_backward(_forward, _backward)(with_one, weights)


def _gates(tanhs: Array) -> tuple[Array, Array, Array, Array]:
    input_gate, forget_gate, candidate, output_gate = jnp.split(tanhs, 4, axis=-1)
    return (1 + input_gate) / 2, (1 + forget_gate) / 2, candidate, (1 + output_gate) / 2


def _forward(inputs: InputSequence, weights: GateWeights) -> tuple[Hidden, tuple]:
    def step(state: tuple[Array, Array], step_input: Array) -> tuple[tuple[Array, Array], tuple]:
        hidden, previous_cell = state
        joined = jnp.hstack([hidden.astype(inputs.dtype), step_input])
        tanhs = jnp.tanh(jnp.dot(joined, cast_weights, preferred_element_type=weights.dtype))
        input_gate, forget_gate, candidate, output_gate = _gates(tanhs)
        cell = forget_gate * previous_cell + input_gate * candidate
        hidden = output_gate * jnp.tanh(cell)
        return (hidden, cell), (hidden, (joined, previous_cell, tanhs))

    cast_weights = weights.astype(inputs.dtype)
    zeros = jnp.zeros((inputs.shape[1], weights.shape[1] // 4), weights.dtype)
    (_, last_cell), (hidden, steps) = lax.scan(step, (zeros, zeros), inputs)
    return hidden, (cast_weights, last_cell, *steps)


def _backward(saved: Sequence, d_outputs: Hidden) -> tuple[InputSequence, GateWeights]:
    """Backpropagation through time, a span of steps at a time.

    Starting an operation costs as much as running one this small, so the inner loop holds only what
    depends on the step after. All else is computed for a whole span, which fits in a CPU's cache.
    """
    weights, last_cell, *steps = saved
    time, batch, units = d_outputs.shape
    dot = functools.partial(jnp.dot, preferred_element_type=last_cell.dtype)
    recurrent, kernel = jnp.split(weights.T, [units], axis=1)

    def step(later: tuple[Array, Array], this_step: tuple) -> tuple[tuple[Array, Array], Array]:
        (d_gates, d_cell), (d_output, forget_gate, cell_slope, gate_slope) = later, this_step
        d_hidden = d_output + dot(d_gates.reshape(batch, -1), recurrent)
        d_cell = d_cell + d_hidden * cell_slope
        d_gates = (_by_gate(d_cell, d_hidden) * gate_slope).astype(weights.dtype)
        return (d_gates, d_cell * forget_gate), d_gates

    def span(carry: tuple, this_span: tuple) -> tuple[tuple, Array]:
        (later, d_weights), (d_outputs, (joined, previous_cells, tanhs)) = carry, this_span
        slopes = (d_outputs, *_slopes(previous_cells, tanhs))
        later, d_gates = lax.scan(step, later, slopes, reverse=True)
        d_gates = d_gates.reshape(-1, 4 * units)
        d_weights += dot(lax.collapse(joined, 0, 2).T, d_gates)
        return (later, d_weights), dot(d_gates, kernel).astype(weights.dtype)

    most = max(_SPAN // (batch * units), 1)
    length = max(length for length in range(1, most + 1) if time % length == 0)
    spans = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), (d_outputs, steps))
    end = jnp.zeros((batch, 4, units), weights.dtype), jnp.zeros_like(last_cell)
    start = end, jnp.zeros(weights.shape, last_cell.dtype)
    (_, d_weights), d_inputs = lax.scan(span, start, spans, reverse=True)
    return d_inputs.reshape(time, batch, -1), d_weights


@unfused
def _slopes(previous_cells: Array, tanhs: Array) -> tuple[Array, Array, Array]:
    """The slopes of a cell in the one before, an output in its cell, and both in the gates."""
    input_gate, forget_gate, candidate, output_gate = _gates(tanhs)
    cell_tanhs = jnp.tanh(forget_gate * previous_cells + input_gate * candidate)
    factors = _by_gate(candidate / 2, previous_cells / 2, input_gate, cell_tanhs / 2)
    gate_slopes = (1 - tanhs.reshape(factors.shape) ** 2) * factors
    return forget_gate, output_gate * (1 - cell_tanhs**2), gate_slopes


def _by_gate(*values: Float[Array, "*batch units"]) -> Float[Array, "*batch 4 units"]:
    """Stacks a value for each gate, of which the first serves all the gates that have none.

    Unlike `jnp.stack`, selecting fuses with what follows.
    """
    first, *others = (value[..., None, :] for value in values)
    for gate, value in enumerate(others, start=4 - len(others)):
        first = jnp.where(jnp.arange(4)[:, None] == gate, value, first)
    return first
