"""Squash functions: keep a capsule's direction and map its length r into [0, 1)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

Squash = Callable[[Float[Array, "*batch dim"]], Float[Array, "*batch dim"]]


def length(vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch"]:
    """Euclidean length, whose gradient at the zero vector is zero and not NaN."""
    squared = jnp.sum(jnp.square(vectors), axis=-1)
    is_zero = squared == 0
    # The inner `where` keeps the root's infinite slope out of the backward pass.
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, squared)))


def squash(vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """r -> r² / (1 + r²), from Sabour et al. (2017)."""
    r = length(vectors)[..., None]
    return vectors * (r / (1 + r**2))


def mazzia_squash(vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """r -> 1 - exp(-r), from Mazzia et al. (2021)."""
    return _rescale(vectors, lambda r: -jnp.expm1(-r))


def e_squash(vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """r -> 1 - exp(-r²): Sabour's curve near zero, and steeper later."""
    return _rescale(vectors, lambda r: -jnp.expm1(-(r**2)))


def _rescale(
    vectors: Float[Array, "*batch dim"], curve: Callable[[Array], Array]
) -> Float[Array, "*batch dim"]:
    r = jnp.maximum(length(vectors), 1e-9)[..., None]
    return vectors * (curve(r) / r)


SQUASHES: dict[str, Squash] = {"sabour": squash, "mazzia": mazzia_squash, "e_squash": e_squash}
