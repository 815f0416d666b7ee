import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn

from capsjax import InputError
from capsjax.config import load_config
from capsjax.models import build_model
from capsjax.ops.cpu.folded_norm import FoldedBatchNorm
from capsjax.training import Cohort, Member, Recipe, Windows


def shapes(model, samples, channels):
    return jax.eval_shape(model.init, jax.random.key(0), jnp.zeros((1, samples, channels)))


@pytest.mark.parametrize(
    ("name", "parameters"), [("eff_caps", 1_714_448), ("dilated_eff_caps", 3_666_320)]
)
def test_paper_size_has_the_papers_parameter_count(name, parameters):
    configured = load_config("db2_top5", {"model.name": name}).model
    for model in (build_model(name, 17), build_model(classes=17, **configured)):
        params = shapes(model, 600, 12)["params"]
        assert sum(leaf.size for leaf in jax.tree.leaves(params)) == parameters


@pytest.mark.parametrize("routing", ["agreement", "attention"])
def test_silence_gives_finite_gradients_and_examples_do_not_mix(routing):
    model = build_model("dilated_eff_caps", 3, filters=(2, 2), routing=routing)
    x = jax.random.normal(jax.random.key(0), (3, 12, 6))
    variables = jax.jit(model.init)(jax.random.key(1), x)

    @jax.jit
    @jax.grad
    def gradient(variables):
        return model.loss(model.apply(variables, 0 * x)[0], jnp.arange(3)).sum()

    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(variables)))
    apply = jax.jit(model.apply)
    scores, intermediates = apply(variables, x)
    np.testing.assert_allclose(apply(variables, x.at[1:].mul(9))[0][0], scores[0], rtol=1e-5)
    np.testing.assert_allclose(intermediates["couplings"].sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize(("samples", "classes"), [(20, 3), (400, 17)])
def test_capsules_start_neither_vanished_nor_saturated(samples, classes):
    model = build_model("dilated_eff_caps", classes, filters=(8, 8))
    x = jnp.abs(jax.random.normal(jax.random.key(0), (4, samples, 8)))
    start = jax.jit(lambda key: model.init_with_output(key, x, train=True)[0][0])
    assert 0.01 < start(jax.random.key(1)).mean() < 0.6


def test_the_undilated_model_pads_few_channels_and_refuses_short_windows():
    weights = shapes(build_model("eff_caps", 11), 300, 10)["params"]["capsules"]["weights"]
    assert weights.shape[-1] == 145 * 1 * 4
    with pytest.raises(InputError, match=r"at least 11 samples and 5 channels.* 10 samples"):
        shapes(build_model("eff_caps", 11), 10, 10)


def test_the_transfer_papers_cnn_has_its_size():
    params = shapes(build_model("cnn", 17), 600, 12)["params"]
    assert round(sum(leaf.size for leaf in jax.tree.leaves(params)), -5) == 1_700_000


def test_pooling_takes_means_that_end_with_the_window():
    x = np.random.default_rng(0).normal(size=(2, 11, 3)).astype(np.float32)
    pooled = build_model("mlp", 2, rate=2000.0, pool_ms=2.0).pooled(jnp.asarray(x))
    np.testing.assert_allclose(
        pooled, np.stack([x[:, 3:7].mean(1), x[:, 7:].mean(1)], 1), atol=1e-6
    )


def test_the_capsnet_decodes_the_true_class_in_training_and_adds_its_error():
    model = build_model("capsnet", 3, filters=2, decoder=(), routing_rounds=1)
    x, labels = jax.random.normal(jax.random.key(0), (3, 8, 5)), jnp.array([2, 0, 1])
    variables = jax.jit(model.init)(jax.random.key(1), x)
    lengths, intermediates = jax.jit(model.apply)(variables, x)
    losses, _ = jax.jit(lambda v: model.apply(v, x, labels, method="training_loss"))(variables)
    kernel = np.asarray(variables["params"]["decoder"]["output"]["kernel"]).reshape(3, 16, -1)
    drawn = [np.asarray(intermediates["capsules"])[i, c] @ kernel[c] for i, c in enumerate(labels)]
    error = np.mean((np.array(drawn) - np.reshape(x, (3, -1))) ** 2, axis=1)
    np.testing.assert_allclose(losses - model.loss(lengths, labels), 0.392 * error, rtol=1e-4)


@pytest.mark.slow
def test_the_paper_size_model_takes_training_steps():
    signal = np.abs(np.random.default_rng(0).normal(size=(600, 12)))
    windows = Windows.of(signal, np.array([0]), np.array([4]))
    cohort = Cohort(Recipe(build_model("dilated_eff_caps", 17), 600, batch_size=1))
    (outcome,) = cohort.train([Member("one", 1, windows, steps=3, test=windows)])
    assert (outcome.steps, outcome.diverged) == (3, False)
    assert outcome.scores.argmax() == 4


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_folded_batch_norm_equals_flaxs(dtype):
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.normal(2, 3, (4, 5, 6, 3)), dtype)
    start = nn.BatchNorm().init(jax.random.key(0), x, False)
    start = jax.tree.map(lambda leaf: leaf + rng.random(3, "f"), start)

    def outputs(kind):
        def loss(params, x):
            variables = {**start, "params": params}
            y, moved = kind(momentum=0.9).apply(variables, x, False, mutable=["batch_stats"])
            return jnp.sin(y).sum(), (y, moved)

        gradients, results = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(start["params"], x)
        return jax.tree.leaves((gradients, results))

    for ours, flaxs in zip(outputs(FoldedBatchNorm), outputs(nn.BatchNorm), strict=True):
        assert ours.dtype == flaxs.dtype
        tolerance = 1e-4 if ours.dtype == "float32" else 1e-2
        np.testing.assert_allclose(np.float32(ours), np.float32(flaxs), tolerance, tolerance)
