"""Routing: how one layer of capsules becomes the next.

Input i's vote for output j is `weights[j, :, :, i] @ capsules[i]`. The votes are never built:
routing only takes weighted sums of them and dot products with them, and both are matrix products
with the weights. The long axis of the inputs comes last, where it vectorises.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops import squashes

Inputs = Float[Array, "batch inputs input_dim"]
Weights = Float[Array, "outputs dim input_dim inputs"]
Outputs = Float[Array, "batch outputs dim"]
Couplings = Float[Array, "batch outputs inputs"]

_Turned = Float[Array, "batch input_dim inputs"]
_Vectors = Float[Array, "outputs batch dim"]
_Pairs = Float[Array, "outputs batch inputs"]

_LOOP_FROM = 4096  # numbers in a batch of inputs


def routing_by_agreement(
    capsules: Inputs, weights: Weights, rounds: int = 3, squash: squashes.Squash = squashes.squash
) -> tuple[Outputs, Couplings]:
    """Dynamic routing (Sabour et al., 2017). Gradients flow through every round."""
    inputs = capsules.mT
    outputs = squash(_sum_of_votes(inputs, weights) / len(weights))
    # A logit is a vote's agreement summed over rounds, so summing the outputs is enough.
    earlier = jnp.zeros_like(outputs)
    for _ in range(1, rounds):
        earlier += outputs
        outputs = squash(_round(inputs, weights, earlier))
    couplings = _softmax(_agreement(inputs, weights, earlier))  # computed only if it is used
    return outputs.swapaxes(0, 1), couplings.swapaxes(0, 1)


def attention_routing(
    capsules: Inputs,
    weights: Weights,
    prior: Float[Array, "outputs inputs"],
    squash: squashes.Squash = squashes.squash,
) -> tuple[Outputs, Couplings]:
    """One-pass self-attention routing (Mazzia et al., 2021), with a learned `prior`."""
    inputs = capsules.mT
    scores = _agreement(inputs, weights, _sum_of_votes(inputs, weights))
    couplings = _softmax(scores / math.sqrt(weights.shape[1])) + prior[:, None, :]
    outputs = squash(_weighted_sum(inputs, weights, couplings))
    return outputs.swapaxes(0, 1), couplings.swapaxes(0, 1)


def _round(inputs: _Turned, weights: Weights, earlier: _Vectors) -> _Vectors:
    if inputs.size < _LOOP_FROM:
        return plain_round(inputs, weights, earlier)
    return lax.platform_dependent(inputs, weights, earlier, cpu=looped_round, default=plain_round)


def plain_round(inputs: _Turned, weights: Weights, earlier: _Vectors) -> _Vectors:
    return _weighted_sum(inputs, weights, _softmax(_agreement(inputs, weights, earlier)))


@jax.custom_vjp
def looped_round(inputs: _Turned, weights: Weights, earlier: _Vectors) -> _Vectors:
    """The same an output at a time, so that what it works on stays in a CPU's cache."""
    return _looped_forward(inputs, weights, earlier)[0]


def _looped_forward(inputs: Array, weights: Array, earlier: Array) -> tuple[Array, tuple]:
    def logit(highest: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        logits = _agreement(inputs, *own)
        return jnp.maximum(highest, logits), logits

    highest, logits = lax.scan(logit, jnp.full_like(inputs[:, 0], -jnp.inf), (weights, earlier))
    odds = jnp.exp(logits - highest[None])
    couplings = odds * (1 / _total(odds))
    sums = lax.map(lambda own: _weighted_sum(inputs, *own), (weights, couplings))
    return sums, (inputs, weights, earlier, couplings)


def _looped_backward(saved: tuple, d_sums: Array) -> tuple[Array, Array, Array]:
    """Two passes, since the softmax's gradient needs a total over all the outputs."""
    inputs, weights, earlier, couplings = saved

    def through_sum(carry: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], Array]:
        (d_inputs, total), (weights, coupling, d_sum) = carry, own
        asked = _asked_of_inputs(weights, d_sum)
        pull = coupling * _dot(asked, inputs)
        return (d_inputs + coupling[:, None] * asked, total + pull), pull

    start = jnp.zeros_like(inputs), jnp.zeros_like(inputs[:, 0])
    (d_inputs, total), pulls = lax.scan(through_sum, start, (weights, couplings, d_sums))

    def through_logits(d_inputs: Array, own: tuple) -> tuple[Array, Any]:
        weights, coupling, d_sum, earlier, pull = own
        d_logits = pull - coupling * total
        d_weights = d_sum.T @ _scaled(inputs, coupling) + earlier.T @ _scaled(inputs, d_logits)
        d_inputs += d_logits[:, None] * _asked_of_inputs(weights, earlier)
        d_earlier = _weighted_sum(inputs, weights, d_logits)
        return d_inputs, (d_weights.reshape(weights.shape), d_earlier)

    each = (weights, couplings, d_sums, earlier, pulls)
    d_inputs, (d_weights, d_earlier) = lax.scan(through_logits, d_inputs, each)
    return d_inputs, d_weights, d_earlier


looped_round.defvjp(_looped_forward, _looped_backward)


def _sum_of_votes(inputs: _Turned, weights: Weights) -> _Vectors:
    sums = weights.reshape(-1, inputs[0].size) @ inputs.reshape(len(inputs), -1).T
    return sums.reshape(*weights.shape[:2], -1).mT


# These take every output's weights and values, or one output's.


def _weighted_sum(inputs: _Turned, weights: Array, couplings: Array) -> Array:
    return _scaled(inputs, couplings) @ lax.collapse(weights, -2).mT


def _agreement(inputs: _Turned, weights: Array, vectors: Array) -> Array:
    """Each vote's dot product with its output's vector."""
    return _dot(_asked_of_inputs(weights, vectors), inputs)


def _asked_of_inputs(weights: Array, vectors: Array) -> Array:
    return (vectors @ lax.collapse(weights, -2)).reshape(*vectors.shape[:-1], *weights.shape[-2:])


def _scaled(inputs: _Turned, couplings: Array) -> Array:
    return lax.collapse(couplings[..., None, :] * _like(inputs, couplings.ndim + 1), -2)


def _dot(asked: Array, inputs: _Turned) -> Array:
    # Written out, since XLA fuses sums of slices, and not reductions over a short axis.
    products = asked * _like(inputs, asked.ndim)
    return functools.reduce(jnp.add, jnp.unstack(products, axis=-2))


def _like(inputs: _Turned, axes: int) -> Array:
    return inputs[None] if axes > inputs.ndim else inputs


def _total(pairs: _Pairs) -> Float[Array, "1 batch inputs"]:
    """Over the outputs. As a product, it is many times faster on a CPU than as a reduction."""
    return jnp.tensordot(jnp.ones((1, len(pairs)), pairs.dtype), pairs, 1)


def _softmax(logits: _Pairs) -> _Pairs:
    # Flattened, because JAX 0.10 reduces a three-axis array's first axis many times slower on CPUs.
    return jax.nn.softmax(logits.reshape(len(logits), -1), axis=0).reshape(logits.shape)
