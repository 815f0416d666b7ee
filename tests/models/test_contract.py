"""What every registered model must do. One that `SMALL` does not name runs at its defaults."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax.data import Layout, Segment
from capsjax.decoder import fitting, storage
from capsjax.decoder.state import Network, Training
from capsjax.decoder.thresholds import Thresholds
from capsjax.models import MODELS, build_model
from capsjax.models.registry import model_settings
from capsjax.training import Cohort, Member, Recipe
from capsjax.training.step import score
from capsjax.windowing import Windowing
from tests.helpers.models import SMALL

CLASSES, WINDOW, CHANNELS = 3, 16, 6


# Those with state are in tests/training/test_state.py.
@pytest.fixture(scope="module", params=[n for n in MODELS if not MODELS[n].carries_state])
def fitted(request):
    """A model trained on twelve windows of noise, whose labels it can only learn by heart."""
    settings = {"name": request.param, **SMALL.get(request.param, {})}
    noise = np.random.default_rng(0).normal(size=(CLASSES, 4 * WINDOW, CHANNELS)).astype(np.float32)
    segments = [Segment(x, 1000, 1, "", g, 1, Layout.ring(CHANNELS)) for g, x in enumerate(noise)]
    table = Windowing(WINDOW, WINDOW, (0, 1, 2), rectify=False).fit(segments)(segments)
    model = build_model(classes=CLASSES, **settings)
    cohort = Cohort(Recipe(model, WINDOW, batch_size=24, round_steps=200))
    (outcome,) = cohort.train([Member("one", 1, table, steps=200, learning_rate=0.02)])
    windows = jnp.asarray(table.signal.reshape(-1, WINDOW, CHANNELS))
    return types.SimpleNamespace(
        settings=settings,
        segments=segments,
        model=model,
        variables=jax.tree.map(jnp.asarray, outcome.variables),
        windows=windows,
        labels=jnp.asarray(table.labels),
        scores=np.asarray(score(model, outcome.variables, windows)),
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_subclass_keeps_the_models_settings(name):
    class Mine(MODELS[name]):
        weight: float = 0.5

    assert model_settings(Mine(classes=2)) == model_settings(build_model(name, 2)) | {"weight": 0.5}


def test_shapes_under_jit(fitted):
    assert (fitted.scores.shape, fitted.scores.dtype) == ((12, CLASSES), np.float32)
    scores, intermediates = jax.eval_shape(fitted.model.apply, fitted.variables, fitted.windows[:5])
    assert all(len(value) == 5 for value in intermediates.values())
    assert jax.eval_shape(fitted.model.loss, scores, fitted.labels[:5]).shape == (5,)


def test_it_overfits_a_tiny_set(fitted):
    assert fitted.scores.argmax(axis=1).tolist() == fitted.labels.tolist()


def test_vmap_over_subjects_mixes_neither_them_nor_their_windows(fitted):
    both = jax.tree.map(lambda leaf: np.stack([leaf, 0.5 * leaf]), fitted.variables)
    apply = jax.jit(jax.vmap(functools.partial(score, fitted.model)))
    first, second = apply(both, jnp.stack([fitted.windows[:2]] * 2))
    np.testing.assert_allclose(first, fitted.scores[:2], rtol=1e-3, atol=1e-3)
    assert not np.allclose(second, first)


def test_silence_gives_a_finite_loss_and_gradients(fitted):
    def loss(params):
        (losses, _), _ = fitted.model.apply(
            {**fitted.variables, "params": params},
            0 * fitted.windows,
            fitted.labels,
            method="training_loss",
            rngs={"dropout": jax.random.key(0)},
            mutable=["batch_stats"],
        )
        return losses.mean()

    result = jax.jit(jax.value_and_grad(loss))(fitted.variables.get("params", {}))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_it_is_the_same_after_a_save_and_a_load(fitted, tmp_path):
    windowing = Windowing(WINDOW, WINDOW, (0, 1, 2), rectify=False)
    network = Network(fitted.settings, Training(), variables=fitted.variables)
    state = fitting.new_state(fitted.segments, network, windowing, Thresholds())
    storage.save(state, tmp_path / "d", False)
    loaded = storage.load(tmp_path / "d")
    assert loaded.model == fitted.model
    np.testing.assert_array_equal(
        score(loaded.model, loaded.network.variables, fitted.windows), fitted.scores
    )
