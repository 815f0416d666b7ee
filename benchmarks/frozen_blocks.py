"""Why the top-5 paper's transfer loses: ways to tune one pretrained network, on validation data.

    python -m benchmarks.frozen_blocks MYO25_DIR [FIELD=VALUE ...]

Subjects 1-5 are the sources, and 6-9 the targets. Models train on trials 1 and 3, and are scored on
trial 4. A field is one of `db2_top5`'s, such as `model.filters=32,32,64,64`.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from flax import linen as nn

from benchmarks.timing import print_row
from capsjax.config import load_config
from capsjax.studies import Job, load_subjects, model_spec
from capsjax.studies.top5.segmentation import earliest_windows
from capsjax.training import Recipe, Windows, step
from capsjax.training.transfer import LayerRates, frozen_as_in_testing

_SOURCES, _PERCENT = 5, 25


class Way(NamedTuple):
    """How a target trains, from which variables, and whose batch norms are then settled."""

    recipe: Recipe
    start: step.Variables | None
    settled_by: Recipe | None
    frozen: Callable[[LayerRates], Any] = frozen_as_in_testing


def as_in_keras(rates: LayerRates) -> Any:
    """Frozen layers use their stored statistics, but go on dropping out."""

    def intercept(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        if context.method_name == "__call__" and isinstance(context.module, nn.BatchNorm):
            return method(args[0], use_running_average=not rates.of(context.module.path[0]))
        return method(*args, **kwargs)

    return nn.intercept_methods(intercept)


def trained(way: Way, seed: int, steps: int, rate: float, train: Windows) -> step.State:
    state = step.initial_state(
        way.recipe, train.channels, jax.random.key(seed), steps, rate, way.start
    )
    with mock.patch.object(step, "frozen_as_in_testing", way.frozen):
        return jax.jit(functools.partial(step.train_until, way.recipe))(state, train, steps)


def settled(recipe: Recipe | None, state: step.State, train: Windows) -> step.Variables:
    if recipe is None:
        return state.variables
    return jax.jit(functools.partial(step.settled_variables, recipe))(state, train)


def accuracy(recipe: Recipe, variables: step.Variables, windows: Windows) -> float:
    scores = jax.jit(functools.partial(step.score_windows, recipe))(variables, windows)
    return 100 * float(np.mean(scores.argmax(axis=1) == windows.labels))


def main(path: str, *pairs: str) -> None:
    fields = {"data.path": path, "data.subjects": "1,2,3,4,5,6,7,8,9"}
    config = load_config("db2_top5:data=myo25", fields | dict(p.split("=") for p in pairs))
    subjects, windowing = load_subjects(config)
    subjects = [subject.for_validation() for subject in subjects]
    model = model_spec(config, config.model.name, windowing)
    whole, steps, rate = model.recipe, config.train.steps, config.train.learning_rate
    assert whole is not None

    segments = [segment for source in subjects[:_SOURCES] for segment in source.train]
    pooled = Job("", model, segments, z_score_per_subject=True).windows()["train"]
    pretrained = trained(Way(whole, None, None), 0, 3 * steps, rate, pooled)
    noisy, calm = pretrained.variables, settled(whole, pretrained, pooled)
    first = dataclasses.replace(whole, tuned_layers=("block_1", "block_2"))
    last = dataclasses.replace(whole, tuned_layers=("primary", "capsules"))
    undropped = dataclasses.replace(first, model=whole.model.clone(dropout=0.0))
    ways = {
        "From scratch": Way(whole, None, whole),
        "Two blocks, as shipped": Way(first, calm, first),
        "Two blocks, frozen as in Keras": Way(first, noisy, None, as_in_keras),
        "Two blocks, without any dropout": Way(undropped, calm, undropped),
        "The capsule layers": Way(last, calm, None),
        "Every layer": Way(whole, noisy, whole),
    }
    targets = [
        Job("", model, earliest_windows(s.train, _PERCENT, model.windowing), s.test).windows()
        for s in subjects[_SOURCES:]
    ]
    print_row("Tuning", "Validation", "Each target", "Training set", heading=True)
    for name, way in ways.items():
        scores = []
        for seed, sets in enumerate(targets, start=1):
            state = trained(way, seed, steps, rate, sets["train"])
            variables = settled(way.settled_by, state, sets["train"])
            scores.append([accuracy(whole, variables, sets[role]) for role in ("test", "train")])
        held_out, fitted = np.transpose(scores)
        each = ", ".join(f"{score:.1f}" for score in held_out)
        print_row(name, f"{held_out.mean():.1f}", each, f"{fitted.mean():.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
