"""Convolution over any number of axes, channels last."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from capsjax.ops.cpu.products import convolve_by_products, ring_by_products
from capsjax.ops.cpu.switch import chosen_implementation, plain_or_fast
from capsjax.ops.taps import convolve_by_taps, convolve_natively, reaches


def convolve(
    x: Float[Array, "batch *space features_in"],
    kernel: Float[Array, "*taps features_in features_out"],
    stride: int | Sequence[int] = 1,
    dilation: int | Sequence[int] = 1,
    padding: str = "VALID",
) -> Float[Array, "batch *out_space features_out"]:
    """Cross-correlates `x` with `kernel`, as `lax.conv_general_dilated` does.

    Args:
        x: The input, `(batch, *space, features_in)`, with one or more spatial axes.
        kernel: The weights, `(*taps, features_in, features_out)`, with an axis of taps for each
            spatial axis.
        stride: The step between outputs: one number for all spatial axes, or one for each.
        dilation: The step between a kernel's taps, given in the same way.
        padding: "VALID" for none, or "SAME" for zeros that leave `ceil(size / stride)` outputs.

    Returns:
        The output, `(batch, *out_space, features_out)`.

    Raises:
        ValueError: If the dilated kernel is longer than an unpadded axis.
    """
    settings = _settings(x.shape[1:-1], kernel, stride, dilation, padding)
    return plain_or_fast(_convolve, convolve_by_products, x, kernel, **settings)


def _convolve(
    x: Array, kernel: Array, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Array:
    form = convolve_natively if chosen_implementation() == "native" else convolve_by_taps
    return form(x, kernel, strides, dilations, padding)


def ring_convolve(
    x: Float[Array, "batch time ring features_in"],
    kernel: Float[Array, "taps ring_taps features_in features_out"],
    stride: int | Sequence[int] = 1,
    dilation: int | Sequence[int] = 1,
    padding: str = "VALID",
) -> Float[Array, "batch out_time out_ring features_out"]:
    """Convolves as `convolve` does, but the second axis wraps round in place of being padded."""
    settings = _settings(x.shape[1:2], kernel, stride, dilation, padding)
    return plain_or_fast(_ring_convolve, ring_by_products, x, kernel, **settings)


def _ring_convolve(
    x: Array, kernel: Array, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Array:
    spans = reaches(kernel, dilations)
    in_time, _ = lax.padtype_to_pads(x.shape[1:3], spans, strides, padding)
    before = kernel.shape[1] // 2 * dilations[1]
    x = jnp.pad(x, [(0, 0), (0, 0), (before, spans[1] - 1 - before), (0, 0)], mode="wrap")
    x = jnp.pad(x, [(0, 0), in_time, (0, 0), (0, 0)])
    return _convolve(x, kernel, strides, dilations, "VALID")


def _settings(
    sizes: Sequence[int],
    kernel: Array,
    stride: int | Sequence[int],
    dilation: int | Sequence[int],
    padding: str,
) -> dict[str, Any]:
    """Gives each axis a stride and a dilation, and checks that the kernel fits these `sizes`."""
    strides, dilations = (
        (step,) * (kernel.ndim - 2) if isinstance(step, int) else tuple(step)
        for step in (stride, dilation)
    )
    for size, reach in zip(sizes, reaches(kernel, dilations), strict=False):
        if padding == "VALID" and reach > size:
            raise ValueError(f"A kernel that spans {reach} does not fit an axis of {size}.")
    return {"strides": strides, "dilations": dilations, "padding": padding}
