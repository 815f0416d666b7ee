"""Convolution as its equation: a sum, over a kernel's taps, of a shifted input times a matrix.

For an accelerator XLA compiles `lax.conv_general_dilated` badly. A dilated kernel's gradient
becomes a convolution whose window is the whole input, and `vmap` makes grouped convolutions. Matrix
products have neither fault, and can skip the padding, which is 40% of Dilated Eff-Caps' arithmetic.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


class Axis(NamedTuple):
    """The indexing of a convolution along one spatial axis.

    Output i of kernel tap `taps[k]` reads input `offsets[k] + i * stride`.
    """

    position: int
    outputs: int
    stride: int
    taps: tuple[int, ...]
    offsets: tuple[int, ...]


@functools.partial(jax.jit, static_argnames=("strides", "dilations", "padding"))
def convolve_by_taps(
    x: Array, kernel: Array, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Array:
    """Computes `convolve` with matrix products alone.

    The taps along time share one product, so that fewer partial sums pass through memory. With few
    input features, all the taps do.
    """
    axes, kernel = plan(x, kernel, strides, dilations, padding)
    features_in, features_out = kernel.shape[-2:]
    count = len(axes) if 4 * features_in <= features_out else 1
    joined, apart = axes[:count], axes[count:]
    weights = jnp.moveaxis(lax.collapse(kernel, 0, count), 0, -3)

    @jax.checkpoint  # or the backward pass would keep a copy of the input for each tap
    def convolved(x: Array, weights: Array) -> Array:
        return sum_over_taps(lambda x, w: patches(x, axes=joined) @ w, x, weights, apart)

    return convolved(x, lax.collapse(weights, -3, -1))


def convolve_natively(
    x: Array, kernel: Array, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> Array:
    """Computes `convolve` with the device's own kernels, such as cuDNN's, but never dilates them.

    Dilated, it is a sum over the taps across electrodes of convolutions along time. Each of those
    is undilated, once time is folded into rows that are one dilation long.
    """
    (time, *others), used = plan(x, kernel, strides, dilations, padding)
    # XLA does not recognise a kernel's gradient where the output is no longer than the kernel.
    is_short, is_dilated = time.outputs <= len(kernel) * dilations[0], max(dilations) > 1
    if is_short or (is_dilated and time.stride > 1):
        return convolve_by_taps(x, kernel, strides, dilations, padding)
    if not is_dilated:
        return _undilated(x, kernel, strides, padding)
    rows = -(-time.outputs // dilations[0]) + len(used) - 1

    def along_time(x: Array, weights: Array) -> Array:
        padded = shifted(x, [time._replace(outputs=rows * dilations[0])], time.offsets[:1])
        folded = padded.reshape(len(x), rows, -1, x.shape[-1])
        y = _undilated(folded, weights.reshape(len(used), 1, x.shape[-1], -1), (1, 1), "VALID")
        return y.reshape(len(x), -1, *x.shape[2:-1], y.shape[-1])[:, : time.outputs]

    return sum_over_taps(along_time, x, lax.collapse(jnp.moveaxis(used, 0, -3), -3, -1), others)


def _undilated(x: Array, kernel: Array, strides: Sequence[int], padding: str) -> Array:
    space = "HWDXYZ"[: x.ndim - 2]
    layout = (f"N{space}C", f"{space}IO", f"N{space}C")
    return lax.conv_general_dilated(x, kernel, strides, padding, dimension_numbers=layout)


def sum_over_taps(
    product: Callable[[Array, Array], Array], x: Array, kernel: Array, axes: Sequence[Axis]
) -> Array:
    """Sums each tap's `product` of the input that it reads and its matrix, skipping the padding."""
    parts = []
    for offsets, weights in zip(tap_offsets(axes), lax.collapse(kernel, 0, -2), strict=True):
        read, edges = x, [(0, 0)] * x.ndim
        for axis, offset in zip(axes, offsets, strict=True):
            places = range(offset, offset + axis.outputs * axis.stride, axis.stride)
            real = [i for i, at in enumerate(places) if 0 <= at < x.shape[axis.position]] or [0]
            read = shifted(read, [axis._replace(outputs=len(real))], [places[real[0]]])
            edges[axis.position] = (real[0], axis.outputs - 1 - real[-1])
        parts.append(jnp.pad(product(read, weights), edges))
    return total(parts)


def patches(x: Array, *, axes: Sequence[Axis]) -> Array:
    """Joins what every tap along these axes reads, as the features of one input."""
    return jnp.concatenate([shifted(x, axes, offsets) for offsets in tap_offsets(axes)], axis=-1)


def plan(
    x: Array, kernel: Array, strides: Sequence[int], dilations: Sequence[int], padding: str
) -> tuple[tuple[Axis, ...], Array]:
    """Returns each axis's indexing, and the kernel without any taps that read only padding."""
    sizes, spans = x.shape[1:-1], reaches(kernel, dilations)
    # As Python numbers, which older versions of JAX do not give.
    pads = np.array(lax.padtype_to_pads(sizes, spans, strides, padding)).tolist()
    axes = []
    for i, (size, stride, (low, high)) in enumerate(zip(sizes, strides, pads, strict=True)):
        outputs = (size + low + high - spans[i]) // stride + 1
        offsets = [tap * dilations[i] - low for tap in range(kernel.shape[i])]
        last = (outputs - 1) * stride
        taps = [tap for tap, offset in enumerate(offsets) if -last <= offset < size] or [0]
        axes.append(Axis(i + 1, outputs, stride, tuple(taps), tuple(offsets[t] for t in taps)))
    return tuple(axes), kernel[tuple(slice(axis.taps[0], axis.taps[-1] + 1) for axis in axes)]


def reaches(kernel: Array, dilations: Sequence[int]) -> list[int]:
    """How many inputs a dilated kernel spans along each axis."""
    return [(taps - 1) * step + 1 for taps, step in zip(kernel.shape[:-2], dilations, strict=True)]


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def tap_offsets(axes: Sequence[Axis]) -> list[tuple[int, ...]]:
    return list(itertools.product(*(axis.offsets for axis in axes)))


def shifted(x: Array, axes: Sequence[Axis], offsets: Sequence[int]) -> Array:
    """Returns the input that one tap reads for every output, with zeros past the edges."""
    edges = [(0, 0, 0)] * x.ndim
    for axis, offset in zip(axes, offsets, strict=True):
        end = offset + axis.outputs * axis.stride
        edges[axis.position] = (-offset, end - x.shape[axis.position], 0)  # negative padding crops
    x = lax.pad(x, jnp.zeros((), x.dtype), edges)
    for axis in axes:
        if axis.stride > 1:  # the gradient of a strided slice is several times slower
            before, after = x.shape[: axis.position], x.shape[axis.position + 1 :]
            x = x.reshape(*before, axis.outputs, axis.stride, *after)
            x = lax.index_in_dim(x, 0, axis.position + 1, keepdims=False)
    return x
