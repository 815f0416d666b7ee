import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import ops
from capsjax.config import load_config
from capsjax.models import build_model
from capsjax.ops.cpu import spans
from capsjax.studies.core.models import settings_of


@pytest.fixture(params=["plain", "fast"])
def each_implementation(request):
    with ops.implementation(request.param):
        yield


def plain_lstm(xp, inputs, kernel, recurrent, bias):
    """The textbook equations, a step at a time, in NumPy or in `jax.numpy`."""
    hidden = cell = xp.zeros((inputs.shape[1], len(recurrent)))
    outputs = []
    for x in inputs:
        i, f, g, o = xp.split(x @ kernel + hidden @ recurrent + bias[None], 4, axis=1)
        cell = cell / (1 + xp.exp(-f)) + xp.tanh(g) / (1 + xp.exp(-i))
        hidden = xp.tanh(cell) / (1 + xp.exp(-o))
        outputs.append(hidden)
    return xp.stack(outputs)


def plain_stack(xp, params, windows, order):
    x = windows.swapaxes(0, 1)
    for depth in range(3):
        x = x[::-1][:: 2**order][::-1] if depth else x
        x = plain_lstm(xp, x, **params[f"lstm_{depth + 1}"])
    return x[-1] @ params["head"]["output"]["kernel"] + params["head"]["output"]["bias"][None]


@pytest.mark.parametrize(
    ("time", "batch", "features", "units", "span"),
    [(1, 1, 1, 1, 1), (7, 3, 2, 4, 7), (6, 2, 2, 3, 2)],
)
@pytest.mark.usefixtures("each_implementation")
def test_values_and_gradients_equal_a_plain_loops(time, batch, features, units, span, monkeypatch):
    monkeypatch.setattr(spans, "_SPAN", span * batch * units)
    rng = np.random.default_rng(time)
    shapes = [(time, batch, features), (features, 4 * units), (units, 4 * units), (4 * units,)]
    arrays = [rng.normal(size=shape) for shape in shapes]
    weights = rng.normal(size=(time, batch, units))
    single = [jnp.asarray(array, jnp.float32) for array in arrays]
    np.testing.assert_allclose(ops.lstm(*single), plain_lstm(np, *arrays), atol=1e-5)

    gradients = jax.jit(jax.grad(lambda a: (ops.lstm(*a) * weights).sum()))(single)
    for array, gradient in zip(arrays, gradients, strict=True):
        for index in np.ndindex(array.shape):  # central differences, in double precision
            ends = []
            for nudge in (1e-6, -2e-6):
                array[index] += nudge
                ends.append((plain_lstm(np, *arrays) * weights).sum())
            array[index] += 1e-6
            slope = (ends[0] - ends[1]) / 2e-6
            assert np.asarray(gradient)[index] == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("order", [1, 3])
def test_a_dilated_stack_equals_plain_loops(order):
    model = build_model("lstm", 2, layers=3, units=3, order=order)
    windows = jnp.asarray(np.random.default_rng(0).normal(size=(2, 10, 2)), jnp.float32)
    params = jax.jit(model.init)(jax.random.key(0), windows)["params"]
    ours = jax.value_and_grad(lambda p: (model.apply({"params": p}, windows)[0] ** 2).sum())
    plain = jax.value_and_grad(lambda p: (plain_stack(jnp, p, windows, order) ** 2).sum())
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-7)  # noqa: E731
    jax.tree.map(close, jax.jit(ours)(params), jax.jit(plain)(params))


def test_dilation_keeps_the_last_step_and_even_spacing():
    rng = np.random.default_rng(0)
    for length, order in zip(rng.integers(1, 200, 12), rng.integers(0, 9, 12), strict=True):
        kept = ops.dilate(jnp.asarray(np.arange(length), jnp.float32), int(order))
        assert kept.tolist() == [t for t in range(length) if (length - 1 - t) % 2**order == 0]


@pytest.mark.parametrize(
    ("name", "lengths", "parameters"),
    [
        ("hybrid_4", [600] * 4, 466_944),
        ("hybrid_4_order_1", [600, 300, 150, 75], 466_944),
        ("hybrid_4_order_2", [600, 150, 38, 10], 466_944),
        ("hybrid_4_order_3", [600, 75, 10, 2], 466_944),
        ("hybrid_3", [600] * 3, 335_360),
        ("hybrid_3_order_2", [600, 150, 38], 335_360),
    ],
)
def test_table_twos_models_have_the_papers_lengths_and_parameters(name, lengths, parameters):
    model = build_model(classes=17, **settings_of(load_config("db2_dilated_lstm"), name))
    windows = jax.ShapeDtypeStruct((1, 600, 12), jnp.float32)
    (_, sequences), variables = jax.eval_shape(model.init_with_output, jax.random.key(0), windows)
    params = variables["params"]
    assert [sequence.shape[1] for sequence in sequences.values()] == lengths
    assert sum(leaf.size for leaf in jax.tree.leaves([params[n] for n in sequences])) == parameters
    assert sum(layer.startswith("block_") for layer in params) == 7
    assert [len(layer["bias"]) for layer in params["head"].values()] == [64, 32, 17]
