"""The five papers' models as their configs train them, on noise in the shape of their data."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from capsjax.config import load_config
from capsjax.data import Layout
from capsjax.models import build_model
from capsjax.signal import to_samples
from capsjax.studies.core.models import settings_of
from capsjax.training import Member, Recipe, Windows, encoding, step


class Case(NamedTuple):
    config: str
    model: str
    rate: float
    channels: int
    classes: int


CASES = {
    "dilated_eff_caps": Case("db2_top5", "dilated_eff_caps", 2000, 12, 17),
    "dilated_lstm": Case("db2_dilated_lstm", "hybrid_4_order_3", 2000, 12, 17),
    "emgcaps": Case("db5_emgcaps", "emgcaps", 200, 16, 53),
    "fficaps": Case("fficaps_shift", "fficaps", 1000, 16, 5),
    "capsnet_3d": Case("hd65_dropout", "capsnet_3d", 2048, 72, 65),
}
_WINDOWS = 1024


def recipe_of(name: str, size: str, batch: int = 0, **changes: Any) -> Recipe:
    case = CASES[name]
    config = load_config(f"{case.config}:size={size}")
    settings = settings_of(config, case.model)
    if name == "capsnet_3d":
        settings["grids"] = Layout.row_by_row(2, 6, 6).grids
    model = build_model(classes=case.classes, rate=float(case.rate), **settings | changes)
    window = to_samples(config.preprocess.window_ms, case.rate)
    return Recipe(model, window, batch or config.train.batch_size, round_steps=2**20)


def member_of(name: str, recipe: Recipe, subject: int = 1, steps: int = 2**20) -> Member:
    case, rng = CASES[name], np.random.default_rng(subject)
    starts = 20 * np.arange(_WINDOWS)
    signal = rng.normal(size=(starts[-1] + recipe.window, case.channels))
    train = Windows.of(signal, starts, rng.integers(case.classes, size=_WINDOWS))
    return Member(f"subject_{subject}", subject, train, steps)


def as_trained(name: str, recipe: Recipe) -> tuple[Recipe, Member]:
    """With features fitted and, where the trainer does so, computed ahead."""
    member = encoding.prepared(recipe, member_of(name, recipe))
    if encoding.is_encoded_ahead(recipe.model):
        recipe = dataclasses.replace(recipe, model=recipe.model.clone(encoded=True), window=1)
    return recipe, member


def case_of(name: str, size: str, **training: Any) -> tuple[Recipe, Member]:
    """As trained, with these of the recipe's settings."""
    recipe, member = as_trained(name, recipe_of(name, size))
    return dataclasses.replace(recipe, **training), member


def first_state(recipe: Recipe, member: Member) -> step.State:
    initialise = functools.partial(step.initial_state, recipe, member.train.channels)
    quickly = jax.jit(initialise, compiler_options={"xla_backend_optimization_level": 1})
    return quickly(jax.random.key(0), member.steps, member.learning_rate, member.variables)
