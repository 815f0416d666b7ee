"""Routing: how the votes of one capsule layer become the capsules of the next.

The `inputs` axis is by far the longest, so it comes last, where it vectorises.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops import squashes

Votes = Float[Array, "outputs batch dim inputs"]
Outputs = Float[Array, "batch outputs dim"]
Couplings = Float[Array, "batch outputs inputs"]


def capsule_votes(
    capsules: Float[Array, "batch inputs input_dim"],
    weights: Float[Array, "outputs inputs input_dim dim"],
) -> Votes:
    """Each input capsule's prediction of each output capsule."""
    return jnp.einsum("bid,jide->jbei", capsules, weights)


def routing_by_agreement(
    votes: Votes, rounds: int = 3, squash: squashes.Squash = squashes.squash
) -> tuple[Outputs, Couplings]:
    """Dynamic routing (Sabour et al., 2017). Gradients flow through every round."""
    outputs, batch, _, inputs = votes.shape

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A logit is the vote's agreement summed over rounds, so summing the outputs is enough.
        earlier, latest, _ = carry
        earlier = earlier + latest
        couplings = jax.nn.softmax(jnp.einsum("jbe,jbei->jbi", earlier, votes), axis=0)
        return earlier, squash(jnp.einsum("jbi,jbei->jbe", couplings, votes)), couplings

    uniform = jnp.full((outputs, batch, inputs), 1 / outputs, votes.dtype)
    first = squash(votes.sum(axis=-1) / outputs)
    start = (jnp.zeros_like(first), first, uniform)
    _, capsules, couplings = lax.fori_loop(1, rounds, refine, start, unroll=True)
    return capsules.swapaxes(0, 1), couplings.swapaxes(0, 1)


def attention_routing(
    votes: Votes,
    prior: Float[Array, "outputs inputs"],
    squash: squashes.Squash = squashes.squash,
) -> tuple[Outputs, Couplings]:
    """One-pass self-attention routing (Mazzia et al., 2021), with a learned `prior`."""
    scores = jnp.einsum("jbe,jbei->jbi", votes.sum(axis=-1), votes) / math.sqrt(votes.shape[2])
    couplings = jax.nn.softmax(scores, axis=0) + prior[:, None, :]
    return squash(jnp.einsum("jbi,jbei->bje", couplings, votes)), couplings.swapaxes(0, 1)
