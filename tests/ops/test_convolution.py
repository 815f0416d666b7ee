import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import ops
from capsjax.ops.convolution import ring_convolve
from capsjax.ops.cpu import products


def loop_convolve(x, kernel, cotangent, stride, dilation, padding):
    """The value and both gradients, one output and one tap at a time."""
    sizes, taps = np.array(x.shape[1:-1]), np.array(kernel.shape[:-2])
    reach = (taps - 1) * dilation + 1
    outputs = -(-sizes // stride) if padding == "SAME" else (sizes - reach) // stride + 1
    low = np.maximum((outputs - 1) * stride + reach - sizes, 0) // 2
    y = np.zeros((len(x), *outputs, kernel.shape[-1]))
    dx, dkernel = np.zeros(x.shape), np.zeros(kernel.shape)
    for out, tap in itertools.product(np.ndindex(*outputs), np.ndindex(*taps)):
        source = np.array(out) * stride + np.array(tap) * dilation - low
        if np.all((source >= 0) & (source < sizes)):
            y[:, *out] += x[:, *source] @ kernel[tap]
            dx[:, *source] += cotangent[:, *out] @ kernel[tap].T
            dkernel[tap] += x[:, *source].T @ cotangent[:, *out]
    return y, dx, dkernel


@pytest.mark.parametrize(
    ("space", "taps", "features", "stride", "dilation", "padding"),
    [
        ((12, 7), (3, 3), (1, 4), 1, 1, "VALID"),
        ((12, 7), (3, 3), (3, 4), 1, 2, "SAME"),
        ((7, 7), (3, 3), (2, 2), 1, 1, "SAME"),  # one output short of whole pairs
        ((20, 6), (3, 3), (3, 2), 1, 8, "SAME"),  # two of three taps read only padding
        ((20, 10), (3, 3), (3, 2), 1, 8, "SAME"),
        ((27, 10), (3, 3), (3, 2), 1, 8, "SAME"),  # time folds into four rows, the last not whole
        ((15, 9), (2, 3), (2, 3), (1, 2), (3, 2), "VALID"),
        ((12, 8), (3, 3), (4, 3), 2, 1, "VALID"),
        ((11, 9), (2, 4), (2, 3), (3, 2), (2, 1), "SAME"),
        ((15,), (5,), (2, 3), 2, 2, "VALID"),
        ((7, 4, 5), (3, 2, 2), (2, 3), 1, (2, 1, 2), "SAME"),
        ((12, 6, 6), (3, 2, 2), (2, 8), 1, 1, "VALID"),  # the 3D CapsNet's layers
        ((20, 5, 5), (3, 2, 2), (3, 4), 1, (4, 1, 1), "SAME"),
        ((20, 3, 3), (3, 2, 2), (3, 4), 1, (64, 1, 1), "SAME"),
        ((9, 5, 5), (3, 1, 1), (4, 3), 2, 1, "VALID"),
        ((9, 6, 7), (3, 3, 2), (2, 3), 1, (2, 1, 1), "VALID"),  # a grid that is one tile
        ((7, 7), (5, 5), (2, 3), 1, 1, "SAME"),  # FFiCAPS' widest layer
        ((6, 2), (3, 2), (2, 2), 1, (1, 8), "SAME"),  # every tap reads only padding
    ],
)
@pytest.mark.parametrize(
    ("implementation", "wide"), [("plain", 64), ("native", 64), ("fast", 64), ("fast", 1)]
)
def test_values_and_gradients_equal_a_plain_loop(
    space, taps, features, stride, dilation, padding, implementation, wide, monkeypatch
):
    monkeypatch.setattr(products, "_WIDE", wide)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, *space, features[0])).astype(np.float32)
    kernel = rng.normal(size=(*taps, *features)).astype(np.float32)

    @jax.jit
    def value_and_gradients(x, kernel):
        y, backward = jax.vjp(lambda *a: ops.convolve(*a, stride, dilation, padding), x, kernel)
        return y, *backward(jnp.cos(y))

    with ops.implementation(implementation):
        ours = value_and_gradients(x, kernel)
    plain = loop_convolve(x, kernel, np.cos(ours[0]), np.array(stride), np.array(dilation), padding)
    for actual, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(actual, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(20))
def test_every_form_equals_xlas_on_random_shapes(seed, monkeypatch):
    monkeypatch.setattr(products, "_WIDE", 64 if seed < 8 else 1)
    rng = np.random.default_rng(seed)
    axes, padding = rng.integers(1, 4), ["VALID", "SAME"][seed % 2]
    taps, strides, dilations = rng.integers(1, 4, (3, axes)).tolist()
    least = (np.array(taps) - 1) * dilations + 1 if padding == "VALID" else 1
    x = rng.normal(size=(2, *(least + rng.integers(0, 5, axes)), 2)).astype(np.float32)
    kernel = rng.normal(size=(*taps, 2, rng.integers(1, 12))).astype(np.float32)
    convolve = jax.jit(lambda x, kernel: ops.convolve(x, kernel, strides, dilations, padding))
    space = "HWD"[:axes]
    layout = (f"N{space}C", f"{space}IO", f"N{space}C")
    expected = jax.lax.conv_general_dilated(x, kernel, strides, padding, None, dilations, layout)
    for implementation in ("fast", "plain", "native"):
        with ops.implementation(implementation):
            np.testing.assert_allclose(convolve(x, kernel), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_every_form_of_the_ring_agrees_even_if_the_kernel_laps_it(seed):
    rng = np.random.default_rng(seed)
    strides, dilations = rng.integers(1, 4, (2, 2)).tolist()
    x, kernel = rng.normal(size=(2, 9, 4, 2)), rng.normal(size=(3, 2 + seed, 2, 2 + 2 * seed))
    padding = ["VALID", "SAME"][seed % 2]
    convolve = jax.jit(lambda x, kernel: ring_convolve(x, kernel, strides, dilations, padding))
    fast = convolve(x, kernel)
    for implementation in ("plain", "native"):
        with ops.implementation(implementation):
            np.testing.assert_allclose(convolve(x, kernel), fast, atol=1e-4)


@pytest.mark.parametrize("implementation", ["plain", "fast"])
def test_a_kernel_that_does_not_fit_is_refused(implementation):
    with ops.implementation(implementation), pytest.raises(ValueError, match="spans 5"):
        ops.convolve(jnp.ones((1, 4, 1)), jnp.ones((3, 1, 1)), dilation=2)
