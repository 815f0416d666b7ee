"""Convolution over any number of axes, channels last, with a fast path for CPUs.

XLA's CPU gradient of a convolution with respect to its kernel is slow, and far slower inside a
loop or under `vmap`. Written as one matrix product, both gradients are matrix products too.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Input = Float[Array, "batch *space features_in"]
Kernel = Float[Array, "*taps features_in features_out"]
Output = Float[Array, "batch *out_space features_out"]


def convolve(
    x: Input,
    kernel: Kernel,
    stride: int | Sequence[int] = 1,
    dilation: int | Sequence[int] = 1,
    padding: str = "VALID",
) -> Output:
    """Cross-correlates like `lax.conv_general_dilated`. `padding` is "VALID" or "SAME"."""
    axes = x.ndim - 2
    strides = (stride,) * axes if isinstance(stride, int) else tuple(stride)
    dilations = (dilation,) * axes if isinstance(dilation, int) else tuple(dilation)
    cpu, default = (
        functools.partial(path, strides=strides, dilations=dilations, padding=padding)
        for path in (matmul_convolve, native_convolve)
    )
    return lax.platform_dependent(x, kernel, cpu=cpu, default=default)


def native_convolve(
    x: Input, kernel: Kernel, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Output:
    space = "HWDXYZ"[: x.ndim - 2]
    layout = (f"N{space}C", f"{space}IO", f"N{space}C")
    return lax.conv_general_dilated(
        x, kernel, strides, padding, rhs_dilation=dilations, dimension_numbers=layout
    )


def matmul_convolve(
    x: Input, kernel: Kernel, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Output:
    """Shifts along the first axis before the product, and along the others after it.

    A 3x3 kernel then moves three copies of the input and three of the output through memory,
    where a matrix of whole patches would be nine copies of the input.
    """
    axes = _plan_axes(x.shape[1:-1], kernel.shape[:-2], strides, dilations, padding)
    for axis in axes:
        kernel = jnp.take(kernel, jnp.array(axis.taps), axis=axis.position - 1, mode="clip")
    features_in, features_out = kernel.shape[-2:]
    # With few input features, whole patches are smaller than the copies of the output.
    count = len(axes) if 4 * features_in <= features_out else 1
    before, after = axes[:count], axes[count:]

    patches = jnp.concatenate([_shift(x, before, shift) for shift in _shifts(before)], axis=-1)
    weights = jnp.moveaxis(kernel, -2, count).reshape(patches.shape[-1], -1)
    products = patches.reshape(-1, patches.shape[-1]) @ weights
    parts = jnp.split(products.reshape(*patches.shape[:-1], -1), len(_shifts(after)), axis=-1)
    shifted = (_shift(part, after, s) for part, s in zip(parts, _shifts(after), strict=True))
    return functools.reduce(jnp.add, shifted)


class _Axis(NamedTuple):
    """Along one axis, output i of kernel tap `taps[k]` reads input `offsets[k] + i * stride`."""

    position: int
    outputs: int
    stride: int
    taps: list[int]
    offsets: list[int]


def _plan_axes(
    sizes: Sequence[int],
    kernel_sizes: Sequence[int],
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: str,
) -> list[_Axis]:
    reaches = [(taps - 1) * step + 1 for taps, step in zip(kernel_sizes, dilations, strict=True)]
    pads = lax.padtype_to_pads(sizes, reaches, strides, padding)
    axes = []
    for i, (size, stride, (low, high)) in enumerate(zip(sizes, strides, pads, strict=True)):
        outputs = (size + low + high - reaches[i]) // stride + 1
        if outputs < 1:
            raise ValueError(f"A kernel that spans {reaches[i]} does not fit an axis of {size}.")
        offsets = [tap * dilations[i] - low for tap in range(kernel_sizes[i])]
        # A wide dilation across few electrodes leaves taps that read nothing but padding.
        span = (outputs - 1) * stride
        taps = [tap for tap, offset in enumerate(offsets) if -span <= offset < size] or [0]
        axes.append(_Axis(i + 1, outputs, stride, taps, [offsets[tap] for tap in taps]))
    return axes


def _shifts(axes: Sequence[_Axis]) -> list[tuple[int, ...]]:
    return list(itertools.product(*(axis.offsets for axis in axes)))


def _shift(x: Array, axes: Sequence[_Axis], offsets: Sequence[int]) -> Array:
    """What one tap reads for every output, with zeros past the edges."""
    edges, strides = [(0, 0, 0)] * x.ndim, [1] * x.ndim
    for axis, offset in zip(axes, offsets, strict=True):
        end = offset + (axis.outputs - 1) * axis.stride + 1
        edges[axis.position] = (-offset, end - x.shape[axis.position], 0)  # negative padding crops
        strides[axis.position] = axis.stride
    x = lax.pad(x, jnp.zeros((), x.dtype), edges)
    return x[tuple(slice(None, None, stride) for stride in strides)]
