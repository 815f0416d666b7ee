"""Routing by agreement on a CPU, where it is faster to build the votes than to avoid them.

Each round then reads the votes twice, in place of two matrix products. XLA vectorises a sum of
slices, but not a product that is reduced over a short axis, so those sums are written out.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops.fusion import unfused
from capsjax.ops.squashes import Squash

InputsLast = Float[Array, "batch input_dim inputs"]
VoteWeights = Float[Array, "outputs dim input_dim inputs"]
PerOutput = Float[Array, "outputs batch dim"]
PerPair = Float[Array, "outputs batch inputs"]

_Votes = Float[Array, "outputs batch dim inputs"]

_LANES = 8  # floats in a vector register
_MOST_WINDOWS = 64  # whose votes are held at once


def route_with_votes(
    inputs: InputsLast, weights: VoteWeights, rounds: int, squash: Squash
) -> tuple[PerOutput, PerOutput]:
    """Returns the last round's outputs, and the sum of the earlier rounds' outputs."""
    if (batch := len(inputs)) > _MOST_WINDOWS:
        count = -(-batch // _MOST_WINDOWS)
        parts = jnp.pad(inputs, [(0, -batch % count), (0, 0), (0, 0)])
        routed = lax.map(
            lambda part: route_with_votes(part, weights, rounds, squash),
            parts.reshape(count, -1, *inputs.shape[1:]),
        )
        return jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 1, 3)[:, :batch], routed)
    votes = _votes(_padded(inputs), _padded(weights))
    outputs = squash(votes.sum(axis=-1) / len(votes))
    output_sum = jnp.zeros_like(outputs)
    for _ in range(1, rounds):
        output_sum += outputs
        couplings = _softmax(jnp.einsum("jbdi,jbd->jbi", votes, output_sum))
        outputs = squash(jnp.einsum("jbdi,jbi->jbd", votes, couplings))
    return outputs, output_sum


def _padded(x: Array) -> Array:
    """Adds inputs that vote zero, up to a whole number of vectors.

    Rows that lie a multiple of 256 bytes apart would evict each other from the cache.
    """
    extra = -x.shape[-1] % _LANES
    extra += _LANES * ((x.shape[-1] + extra) % 64 == 0)
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)])


@jax.custom_vjp
def _votes(inputs: InputsLast, weights: VoteWeights) -> _Votes:
    return _sum_of_products(inputs[None, :, None], weights[:, None], axis=3)


def _votes_backward(saved: tuple, d_votes: _Votes) -> tuple[InputsLast, VoteWeights]:
    (inputs, weights), d_votes = saved, d_votes[:, :, :, None]
    per_output = _sum_of_products(d_votes, weights[:, None], axis=2)
    d_weights = _sum_of_products(d_votes, inputs[None, :, None], axis=1)
    return _over_outputs(per_output, combine=jnp.add)[0], d_weights


_votes.defvjp(lambda *arrays: (_votes(*arrays), arrays), _votes_backward)


@jax.custom_vjp
def _softmax(logits: PerPair) -> PerPair:
    exponentials = jnp.exp(logits - _over_outputs(logits, combine=jnp.maximum))
    return exponentials * (1 / _over_outputs(exponentials, combine=jnp.add))


def _softmax_backward(couplings: PerPair, d_couplings: PerPair) -> tuple[PerPair]:
    return (couplings * (d_couplings - _sum_of_products(couplings, d_couplings, axis=0)[None]),)


_softmax.defvjp(lambda logits: (_softmax(logits),) * 2, _softmax_backward)


@unfused
def _sum_of_products(first: Array, second: Array, *, axis: int) -> Array:
    pairs = zip(jnp.unstack(first, axis=axis), jnp.unstack(second, axis=axis), strict=True)
    return functools.reduce(lax.add, (lax.mul(*pair) for pair in pairs))


@unfused
def _over_outputs(x: Array, *, combine: Callable[[Array, Array], Array]) -> Array:
    return functools.reduce(combine, jnp.split(x, len(x)))
