"""Every window network starts able to learn, at the paper's size and with every squash."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from capsjax import ops
from capsjax.models import MODELS, build_model, default_settings
from capsjax.ops.squashes import BUILT_IN_SQUASHES
from capsjax.training import Member, Recipe, Windows, encoding

CLASSES, WINDOW, CHANNELS, BATCH = 5, 20, 8, 5


def start(name):
    """By squash: the size of each layer's gradient, and the model's intermediates."""
    rng = np.random.default_rng(0)
    effort = rng.lognormal(0, 0.5, (60, 1, CHANNELS))
    signal = np.float32(effort * rng.normal(size=(60, WINDOW, CHANNELS)) / 1.3)
    table = Windows.of(np.concatenate(signal), WINDOW * np.arange(60), np.arange(60) % CLASSES)
    model, key = build_model(name, CLASSES, rate=200.0), jax.random.key(0)
    fitted = encoding.prepared(Recipe(model, WINDOW), Member("one", 1, table, 1)).variables or {}
    windows, labels = jnp.asarray(signal[:BATCH]), jnp.arange(BATCH)
    squashes = BUILT_IN_SQUASHES if "squash" in default_settings(name) else {"": None}

    def loss(params, variables, which):
        def curve(r):  # one program serves every squash
            return jnp.stack([squash(r) for squash in squashes.values()])[which]

        chosen = model if "" in squashes else model.clone(squash=curve)
        (scores, inside), _ = chosen.apply(
            {**variables, "params": params}, windows, train=True, rngs=key, mutable=True
        )
        return chosen.loss(scores, labels).mean(), inside

    @jax.jit
    def first_step(which):
        _, variables = model.apply(fitted, windows, rngs=key, mutable=True)
        gradients, inside = jax.grad(loss, has_aux=True)(variables["params"], variables, which)
        return {layer: optax.tree.norm(weights) for layer, weights in gradients.items()}, inside

    with ops.implementation("plain"):  # as on the accelerators that run this size
        return {squash: first_step(n) for n, squash in enumerate(squashes)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in MODELS if not n.startswith(("lda_", "cov_lstm"))])
def test_it_starts_with_sane_lengths_and_gradients(name):
    for squash, (gradients, inside) in start(name).items():
        gradients.pop("decoder", None)  # which only the reconstruction trains
        assert all(1e-3 < size < 100 for size in gradients.values()), (squash, gradients)
        for layer in {"primary", "capsules"}.intersection(inside):
            length = np.linalg.norm(inside[layer], axis=-1).mean()
            assert 0.005 < length < 0.99, (squash, layer)
