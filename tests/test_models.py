import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import InputError
from capsjax.config import load_config
from capsjax.models import build_model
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


def test_too_few_channels_for_the_undilated_model():
    with pytest.raises(InputError, match=r"at least 11 samples and 11 channels.* 10 channels"):
        shapes(build_model("eff_caps", 11), 300, 10)


@pytest.mark.slow
def test_the_paper_size_model_takes_training_steps():
    signal = np.abs(np.random.default_rng(0).normal(size=(600, 12)))
    windows = Windows.of(signal, np.array([0]), np.array([4]))
    cohort = Cohort(Recipe(build_model("dilated_eff_caps", 17), 600, batch_size=1))
    (outcome,) = cohort.train([Member("one", 1, windows, steps=3, test=windows)])
    assert (outcome.steps, outcome.diverged) == (3, False)
    assert outcome.scores.argmax() == 4
