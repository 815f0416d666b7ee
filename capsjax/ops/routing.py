"""Routing: how one layer of capsules becomes the next.

Input i's vote for output j is `weights[j, :, :, i] @ capsules[i]`. The votes need not be built:
routing only takes weighted sums of them and dot products with them, and both are matrix products
with the weights. A CPU builds them all the same, in `votes`. The long axis of the inputs comes
last, where it vectorises.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops import squashes
from capsjax.ops.votes import InputsLast, PerOutput, PerPair, VoteWeights, route_with_votes

InputCapsules = Float[Array, "batch inputs input_dim"]
OutputCapsules = Float[Array, "batch outputs dim"]
Couplings = Float[Array, "batch outputs inputs"]

_VOTES_ABOVE = 4096  # the size of a batch of inputs above which a CPU builds the votes


def routing_by_agreement(
    capsules: InputCapsules,
    weights: VoteWeights,
    rounds: int = 3,
    squash: squashes.Squash = squashes.squash,
) -> tuple[OutputCapsules, Couplings]:
    """Routes input capsules to output capsules by dynamic routing (Sabour et al., 2017).

    Gradients flow through every round.

    Args:
        capsules: The input capsules, `(batch, inputs, input_dim)`.
        weights: The matrices that turn each input into its vote for each output,
            `(outputs, dim, input_dim, inputs)`.
        rounds: The number of routing iterations, 1 or more. The first couples all pairs equally.
        squash: The function applied to each output's weighted sum of votes.

    Returns:
        The output capsules, `(batch, outputs, dim)`, and the last round's couplings,
        `(batch, outputs, inputs)`, which sum to 1 over the outputs.
    """
    inputs = capsules.mT
    cpu, default = (
        functools.partial(path, rounds=rounds, squash=squash)
        for path in (route_with_votes, route_without_votes)
    )
    if rounds > 1 and inputs.size > _VOTES_ABOVE:
        outputs, output_sum = lax.platform_dependent(inputs, weights, cpu=cpu, default=default)
    else:
        outputs, output_sum = default(inputs, weights)
    couplings = _softmax(_agreement(inputs, weights, output_sum))  # computed only if it is used
    return outputs.swapaxes(0, 1), couplings.swapaxes(0, 1)


def attention_routing(
    capsules: InputCapsules,
    weights: VoteWeights,
    prior: Float[Array, "outputs inputs"],
    squash: squashes.Squash = squashes.squash,
) -> tuple[OutputCapsules, Couplings]:
    """Routes input capsules to output capsules in one pass of self-attention (Mazzia et al., 2021).

    Args:
        capsules: The input capsules, `(batch, inputs, input_dim)`.
        weights: The matrices that turn each input into its vote for each output,
            `(outputs, dim, input_dim, inputs)`.
        prior: A learned term that is added to the couplings after their softmax over the outputs,
            `(outputs, inputs)`.
        squash: The function applied to each output's weighted sum of votes.

    Returns:
        The output capsules, `(batch, outputs, dim)`, and the couplings with the prior added,
        `(batch, outputs, inputs)`.
    """
    inputs = capsules.mT
    scores = _agreement(inputs, weights, _sum_of_votes(inputs, weights))
    couplings = _softmax(scores / math.sqrt(weights.shape[1])) + prior[:, None, :]
    outputs = squash(_weighted_sum(inputs, weights, couplings))
    return outputs.swapaxes(0, 1), couplings.swapaxes(0, 1)


def route_without_votes(
    inputs: InputsLast, weights: VoteWeights, rounds: int, squash: squashes.Squash
) -> tuple[PerOutput, PerOutput]:
    """Returns the last round's outputs, and the sum of the earlier rounds' outputs."""
    outputs = squash(_sum_of_votes(inputs, weights) / len(weights))
    # A logit is a vote's agreement summed over rounds, so summing the outputs is enough.
    output_sum = jnp.zeros_like(outputs)
    for _ in range(1, rounds):
        output_sum += outputs
        couplings = _softmax(_agreement(inputs, weights, output_sum))
        outputs = squash(_weighted_sum(inputs, weights, couplings))
    return outputs, output_sum


def _sum_of_votes(inputs: InputsLast, weights: VoteWeights) -> PerOutput:
    sums = weights.reshape(-1, inputs[0].size) @ inputs.reshape(len(inputs), -1).T
    return sums.reshape(*weights.shape[:2], -1).mT


def _weighted_sum(inputs: InputsLast, weights: VoteWeights, couplings: PerPair) -> PerOutput:
    return lax.collapse(couplings[:, :, None] * inputs[None], -2) @ lax.collapse(weights, -2).mT


def _agreement(inputs: InputsLast, weights: VoteWeights, vectors: PerOutput) -> PerPair:
    """Each vote's dot product with its output's vector."""
    projected = (vectors @ lax.collapse(weights, -2)).reshape(len(weights), *inputs.shape)
    # Written out, since XLA fuses sums of slices, and not reductions over a short axis.
    return functools.reduce(jnp.add, jnp.unstack(projected * inputs[None], axis=-2))


def _softmax(logits: PerPair) -> PerPair:
    # Flattened, because JAX 0.10 reduces a three-axis array's first axis many times slower on CPUs.
    return jax.nn.softmax(logits.reshape(len(logits), -1), axis=0).reshape(logits.shape)
