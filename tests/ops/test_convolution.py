import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import ops
from capsjax.ops import convolution
from capsjax.ops.convolution import matmul_convolve, native_convolve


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
@pytest.mark.parametrize("wide", [64, 1])
def test_values_and_gradients_equal_a_plain_loop(
    space, taps, features, stride, dilation, padding, wide, monkeypatch
):
    monkeypatch.setattr(convolution, "_WIDE", wide)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, *space, features[0])).astype(np.float32)
    kernel = rng.normal(size=(*taps, *features)).astype(np.float32)

    @jax.jit
    def value_and_gradients(x, kernel):
        y, backward = jax.vjp(lambda *a: ops.convolve(*a, stride, dilation, padding), x, kernel)
        return y, *backward(jnp.cos(y))

    ours = value_and_gradients(x, kernel)
    plain = loop_convolve(x, kernel, np.cos(ours[0]), np.array(stride), np.array(dilation), padding)
    for actual, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(actual, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("batch", [12, 13])  # in parts of three, and of one
def test_a_large_batch_is_convolved_in_parts(batch, monkeypatch):
    monkeypatch.setattr(convolution, "_PART", 3 * 12 * 7 * 2)
    rng = np.random.default_rng(0)
    x, kernel = (rng.normal(size=s).astype("f") for s in ((batch, 12, 7, 2), (3, 3, 2, 2)))

    def value_and_gradients(x, kernel):
        y, backward = jax.vjp(lambda *a: ops.convolve(*a, 1, 2, "SAME"), x, kernel)
        return y, *backward(jnp.cos(y))

    assert "scan" in str(jax.make_jaxpr(value_and_gradients)(x, kernel))
    ours = jax.jit(value_and_gradients)(x, kernel)
    plain = loop_convolve(x, kernel, np.cos(ours[0]), np.array(1), np.array(2), "SAME")
    for actual, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_cpu_path_equals_the_native_one_on_random_shapes(seed, monkeypatch):
    monkeypatch.setattr(convolution, "_WIDE", 64 if seed < 8 else 1)
    rng = np.random.default_rng(seed)
    axes, padding = rng.integers(1, 4), ["VALID", "SAME"][seed % 2]
    taps, strides, dilations = rng.integers(1, 4, (3, axes)).tolist()
    least = (np.array(taps) - 1) * dilations + 1 if padding == "VALID" else 1
    x = rng.normal(size=(2, *(least + rng.integers(0, 5, axes)), 2)).astype(np.float32)
    kernel = rng.normal(size=(*taps, 2, rng.integers(1, 12))).astype(np.float32)
    fast, native = (
        jax.jit(lambda x, k, path=path: path(x, k, strides, dilations, padding))(x, kernel)
        for path in (matmul_convolve, native_convolve)
    )
    np.testing.assert_allclose(fast, native, atol=1e-4)


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_only_accelerators_get_the_native_convolution(platform, native):
    gradient = jax.vmap(jax.grad(lambda k, x: ops.convolve(x, k, 1, 2, "SAME").sum()))
    traced = jax.jit(gradient).trace(jnp.ones((2, 3, 3, 2, 2)), jnp.ones((2, 1, 9, 9, 2)))
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("stablehlo.convolution" in program) == native
    assert ("stablehlo.dot_general" in program) != native
