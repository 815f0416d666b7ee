"""Routing: how one layer of capsules becomes the next.

Input i's vote for output j is `capsules[i] @ weights[j, i]`. The votes are never built: routing
only takes weighted sums of them and dot products with them, and both are batched matrix products
with the weights.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops import squashes

Inputs = Float[Array, "batch inputs input_dim"]
Weights = Float[Array, "outputs inputs input_dim dim"]
Outputs = Float[Array, "batch outputs dim"]
Couplings = Float[Array, "batch outputs inputs"]


def routing_by_agreement(
    capsules: Inputs, weights: Weights, rounds: int = 3, squash: squashes.Squash = squashes.squash
) -> tuple[Outputs, Couplings]:
    """Dynamic routing (Sabour et al., 2017). Gradients flow through every round."""
    votes = _Votes(capsules, weights)

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A logit is a vote's agreement summed over rounds, so summing the outputs is enough.
        earlier, latest, _ = carry
        earlier = earlier + latest
        couplings = _softmax_over_outputs(votes.dot(earlier))
        return earlier, squash(votes.weighted_sum(couplings)), couplings

    count, inputs = weights.shape[:2]
    uniform = jnp.full((count, len(capsules), inputs), 1 / count, capsules.dtype)
    first = squash(votes.sum() / count)
    start = (jnp.zeros_like(first), first, uniform)
    _, outputs, couplings = lax.fori_loop(1, rounds, refine, start, unroll=True)
    return outputs.swapaxes(0, 1), couplings.swapaxes(0, 1)


def attention_routing(
    capsules: Inputs,
    weights: Weights,
    prior: Float[Array, "outputs inputs"],
    squash: squashes.Squash = squashes.squash,
) -> tuple[Outputs, Couplings]:
    """One-pass self-attention routing (Mazzia et al., 2021), with a learned `prior`."""
    votes = _Votes(capsules, weights)
    scores = votes.dot(votes.sum()) / math.sqrt(weights.shape[-1])
    couplings = _softmax_over_outputs(scores) + prior[:, None, :]
    return squash(votes.weighted_sum(couplings)).swapaxes(0, 1), couplings.swapaxes(0, 1)


class _Votes:
    """The votes, as one (batch, inputs) and one (outputs, dim, inputs) factor per input dimension.

    The long `inputs` axis comes last, where it vectorises.
    """

    def __init__(self, capsules: Inputs, weights: Weights) -> None:
        self._factors = list(
            zip(capsules.transpose(2, 0, 1), weights.transpose(2, 0, 3, 1), strict=True)
        )

    def sum(self) -> Float[Array, "outputs batch dim"]:
        return _add([jnp.einsum("bi,jei->jbe", u, w) for u, w in self._factors])

    def weighted_sum(
        self, couplings: Float[Array, "outputs batch inputs"]
    ) -> Float[Array, "outputs batch dim"]:
        return _add([jnp.einsum("jbi,jei->jbe", couplings * u[None], w) for u, w in self._factors])

    def dot(
        self, outputs: Float[Array, "outputs batch dim"]
    ) -> Float[Array, "outputs batch inputs"]:
        return _add([jnp.einsum("jbe,jei->jbi", outputs, w) * u[None] for u, w in self._factors])


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _softmax_over_outputs(
    logits: Float[Array, "outputs batch inputs"],
) -> Float[Array, "outputs batch inputs"]:
    # Flattened, because JAX 0.10 reduces a three-axis array's first axis many times slower on CPUs.
    return jax.nn.softmax(logits.reshape(len(logits), -1), axis=0).reshape(logits.shape)
