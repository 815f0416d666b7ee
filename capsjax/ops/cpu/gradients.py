"""Hand-written backward passes that leave forward mode working, as `jax.custom_vjp` does not.

The function's derivative is a linear map, held in one primitive. Reverse mode transposes that, and
gets the hand-written pass. Anything else evaluates it, and gets JAX's own derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def with_backward(
    forward: Callable[..., tuple[Array, Sequence[Array]]],
    backward: Callable[[Sequence[Array], Array], Sequence[Array]],
) -> Callable[..., Array]:
    """Makes a function of arrays whose gradient is `backward`.

    Args:
        forward: Returns the function's value, and the arrays to save.
        backward: Maps those and the value's gradient to the gradient of each argument.
    """

    def value(*arrays: Array) -> Array:
        return forward(*arrays)[0]

    def value_and_tangent(arrays: tuple, tangents: tuple) -> tuple[Array, Array]:
        result, saved = forward(*arrays)
        return result, _linear.bind(
            *tangents,
            *arrays,
            *saved,
            result,
            count=len(arrays),
            apply=lambda d, known: jax.jvp(value, known[: len(d)], d)[1],
            transpose=lambda d, known: tuple(backward(known[len(arrays) : -1], d)),
        )

    function = jax.custom_jvp(value)
    function.defjvp(value_and_tangent)
    return function


# Linear in its first `count` operands. The rest are known, and the last has its result's shape.
_linear = Primitive("linear_map")


def _evaluate(*operands: Array, count: int, apply: Callable[..., Array], **_: Any) -> Array:
    return apply(operands[:count], operands[count:])


def _transpose(d: Array, *operands: Any, count: int, transpose: Callable, **_: Any) -> list:
    gradients = transpose(ad.instantiate_zeros(d), operands[count:])
    pairs = zip(operands[:count], gradients, strict=True)
    wanted = [gradient if ad.is_undefined_primal(x) else None for x, gradient in pairs]
    return wanted + [None] * (len(operands) - count)


def _differentiate(operands: Sequence, tangents: Sequence, **params: Any) -> tuple[Array, Array]:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluate, **params), tuple(operands), filled)


def _batch(operands: Sequence, axes: Sequence, **params: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    stacked = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    mapped = {name: jax.vmap(params[name]) for name in ("apply", "transpose")}
    return _linear.bind(*stacked, **params | mapped), 0


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *operands, **_: operands[-1])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch
