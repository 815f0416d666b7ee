"""Each paper's model, trained with XLA's optimisations on, by the plain and the fast operations.

The plain ones are what an accelerator runs. The rest of the suite compiles without optimising.
"""

import functools
import os
from unittest import mock

import jax
import numpy as np
import optax
import pytest

from capsjax import ops
from capsjax.data import Layout
from capsjax.models import build_model
from capsjax.ops.cpu import folded_norm, products, spans, votes
from capsjax.training import Member, Recipe, Windows, encoding, step

CLASSES, BATCH, STEPS = 3, 8, 40
FAST_PATHS = {
    "narrow": (products, "_one_product"),
    "rows": (products, "_by_whole_rows"),
    "taps": (products, "sum_over_taps"),
    "winograd": (products, "_winograd"),
    "grid": (products, "_winograd_on_grid"),
    "norm": (folded_norm, "FoldedBatchNorm"),
    "spans": (spans, "_backward"),
    "votes": (votes, "route"),
}
CAPSULES = {"primary_capsules": 16, "primary_dim": 4, "class_dim": 4, "routing_rounds": 2}
WIDE = {**CAPSULES, "filters": (64, 64), "dropout": 0.1}
LAYERS = {"layers": 2, "units": 8, "order": 1, "filters": (8,), "kernel": 3, "dense": ()}
# A window's shape, the settings, and the fast paths that they are just large enough to reach.
CASES = {
    "dilated_eff_caps": ((22, 7), WIDE, {"narrow", "taps", "winograd", "votes"}),
    "dilated_lstm": ((12, 3), LAYERS, {"spans"}),
    "emgcaps": ((40, 8), {**CAPSULES, "filters": 4, "decoder": (8,)}, {"votes"}),
    "fficaps": ((100, 3), {**CAPSULES, "filters": 4}, {"rows"}),
    "capsnet_3d": ((8, 25), {**WIDE, "grids": Layout.row_by_row(1, 5, 5).grids}, {"grid", "norm"}),
}


@pytest.fixture
def optimising():
    """Undoes conftest's settings, and gives the compiler's options that undo the rest."""
    jax.config.update("jax_disable_most_optimizations", False)
    emitters = "xla_cpu_use_fusion_emitters"
    yield {emitters: True} if emitters in os.environ.get("XLA_FLAGS", "") else {}
    jax.config.update("jax_disable_most_optimizations", True)


def recipe_and_member(name):
    """A task in which each class has its own strength on each channel."""
    (window, channels), settings, _ = CASES[name]
    rng, labels = np.random.default_rng(0), np.arange(60) % CLASSES
    gains = rng.uniform(0.2, 2, (CLASSES, 1, channels))
    signal = np.abs(rng.normal(size=(len(labels), window, channels))) * gains[labels]
    windows = Windows.of(signal.reshape(-1, channels), window * np.arange(len(labels)), labels)
    model = build_model(name, CLASSES, **settings)
    member = encoding.prepared(Recipe(model, window), Member(name, 1, windows, STEPS))
    if encoding.is_encoded_ahead(model):
        model, window = model.clone(encoded=True), 1
    return Recipe(model, window, BATCH), member


def trained(program, state, windows):
    """Returns each step's loss, and Adam's mean gradient after the first, a tenth of that one's."""
    states = [state]
    for _ in range(STEPS):
        states.append(program(states[-1], windows))
    losses = np.diff([state.metrics.loss.total for state in states]) / BATCH
    return losses, optax.tree.get(states[1].optimiser, "mu")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_both_implementations_learn_from_the_same_gradients(name, request, monkeypatch):
    recipe, member = recipe_and_member(name)
    initialise = functools.partial(step.initial_state, recipe, member.train.channels)
    with ops.implementation("plain"):
        first = jax.jit(initialise)(jax.random.key(0), STEPS, 1e-2, member.variables)
    spies = {path: mock.Mock(wraps=getattr(*place)) for path, place in FAST_PATHS.items()}
    for path, place in FAST_PATHS.items():
        monkeypatch.setattr(*place, spies[path])
    options = request.getfixturevalue("optimising")
    program = jax.jit(functools.partial(step.train_step, recipe), compiler_options=options)

    with ops.implementation("plain"):
        plain_losses, plain = trained(program, first, member.train)
    assert not any(spy.called for spy in spies.values())
    with ops.implementation("fast"):
        fast_losses, fast = trained(program, first, member.train)
    assert {path for path, spy in spies.items() if spy.called} >= CASES[name][2]

    for losses in (plain_losses, fast_losses):
        assert losses[-5:].mean() < 0.5 * losses[0]
    assert fast_losses[0] == pytest.approx(plain_losses[0], rel=1e-4)
    # A bias ahead of batch norm has no gradient but rounding error, which scales with the others.
    rounding = 1e-5 * optax.tree.norm(plain)
    for actual, expected in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
        assert np.linalg.norm(actual - expected) < 1e-3 * np.linalg.norm(expected) + rounding


def test_some_case_reaches_each_fast_path():
    assert set().union(*(paths for *_, paths in CASES.values())) == set(FAST_PATHS)
