"""Fingerprints of what users have registered, by which a run notices an edit.

A fingerprint is of what the code does: the program that JAX traces, or the jobs that a study
describes. So it covers helper functions and a notebook's other cells, and ignores comments and the
rest of a config's file. Host code that JAX does not trace is not covered.
"""

import functools
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from capsjax import ops
from capsjax.data import DATASETS, Segment
from capsjax.data.datasets.from_function import FunctionDataset
from capsjax.data.subjects import Subject
from capsjax.models import registry
from capsjax.signal import augmentation, features
from capsjax.studies.core.dry_run import planned_jobs
from capsjax.studies.core.jobs import Experiment, Job
from capsjax.studies.core.models import ModelSpec
from capsjax.studies.registry import BUILT_IN_STUDIES, STUDIES
from capsjax.training import optimisers, step
from capsjax.training.augmenting import augmented

# Each registry whose entries are traced, with the entries that capsjax ships.
_TRACED: dict[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    "model": (registry.MODELS, registry.BUILT_IN_MODELS),
    "squash": (ops.SQUASHES, ops.squashes.BUILT_IN_SQUASHES),
    "routing": (ops.ROUTINGS, ops.routing.BUILT_IN_ROUTINGS),
    "feature set": (features.FEATURES, features.BUILT_IN_FEATURES),
    "optimiser": (optimisers.OPTIMISERS, optimisers.BUILT_IN_OPTIMISERS),
    "schedule": (optimisers.SCHEDULES, optimisers.BUILT_IN_SCHEDULES),
    "augmentation": (augmentation.AUGMENTATIONS, augmentation.BUILT_IN_AUGMENTATIONS),
}

_last_seen = {(kind, n): v for kind, (_, shipped) in _TRACED.items() for n, v in shipped.items()}


def fingerprints(config: ConfigDict, experiment: Experiment) -> dict[str, str]:
    """Returns a fingerprint of each thing of a user's that the experiment uses, by description."""
    # Accuracies that differ, so that a stage's way of choosing among earlier jobs shows.
    jobs = planned_jobs(experiment, lambda name: zlib.crc32(name.encode()) / 2**32)
    found: dict[str, list[Any]] = {}
    for job in {job.model.name: job for job in reversed(jobs)}.values():  # each model's first job
        if entries := " or ".join(_users_entries(job.model)):
            found.setdefault(entries, []).append((_settings(job.model), _program(job)))
    if STUDIES[config.study] is not BUILT_IN_STUDIES.get(config.study):
        found[f"study '{config.study}'"] = list(_descriptions(jobs))
    names = config.datasets if config.study == "benchmark" else [config.data.name]
    if own := [f"dataset '{n}'" for n in names if isinstance(DATASETS.get(n), FunctionDataset)]:
        found[" or ".join(own)] = list(map(_arrangement, experiment.subjects))
    return {name: hashlib.sha256(repr(v).encode()).hexdigest()[:16] for name, v in found.items()}


def forget_stale_programs() -> None:
    """Clears JAX's caches if a name has been registered again, as a notebook's cell does.

    Models name their squash and their features, so JAX cannot see that those have changed.
    """
    entries = {(kind, n): v for kind, (now, _) in _TRACED.items() for n, v in now.items()}
    if any(_last_seen.get(key, entry) is not entry for key, entry in entries.items()):
        jax.clear_caches()
    _last_seen.update(entries)


def _arrangement(subject: Subject) -> Any:
    """What a subject's own fingerprint lacks. That covers the signals and their labels."""
    first = subject.train[0]
    return len(subject.train), len(subject.test), first.rate, first.layout.rings, first.layout.grids


def _users_entries(spec: ModelSpec) -> Iterator[str]:
    """Describes each entry of a user's that a model or its training names, and any function."""
    settings = [spec.settings["name"], registry.model_settings(spec.model), dict(spec.choices)]
    # Some models use Sabour's squash, or a routing, without a setting that names it.
    settings += ["sabour", getattr(spec.model, "routing", None)]
    names = {value for value in jax.tree.leaves(settings) if isinstance(value, str)}
    for kind, (now, shipped) in _TRACED.items():
        yield from (f"{kind} '{n}'" for n in sorted(names) if now.get(n) is not shipped.get(n))
    if any(map(callable, spec.settings.values())):
        yield f"function given to '{spec.name}'"


def _settings(spec: ModelSpec) -> Any:
    """Some settings act only on the host. A function among them is left to the program."""
    settings = json.dumps(registry.model_settings(spec.model), default=lambda _: None)
    return spec.settings["name"], settings, spec.windowing


def _program(job: Job) -> str:
    """The program that draws a job's weights, takes a step and scores a window, as text."""
    spec, windows = job.model, job.example()

    def run(key: jax.Array, window: jax.Array, windows: Any) -> Any:
        if recipe := spec.recipe:
            state = step.initial_state(recipe, windows.channels, key, 1, 1.0)
            state = step.train_step(recipe, state, windows)
            return state, step.advance(recipe.model, state.variables, window)[0]
        # A scikit-learn baseline has only its augmentation and its features in JAX.
        name, rate = registry.model_settings(spec.model)["features"], spec.windowing.rate
        window = augmented(spec.choices["augment"], windows.rings, key, window)
        fitted = features.unfitted_features(name, window, rate)
        return features.extract_features(name, fitted, window, rate)

    window = jax.ShapeDtypeStruct((1, spec.windowing.window, *windows.channels), jnp.float32)
    with ops.implementation("plain"):  # whichever paths the run itself takes
        return jax.jit(run).lower(jax.random.key(0), window, windows).as_text()


def _descriptions(jobs: Iterable[Job]) -> Iterator[Any]:
    """What decides each job's weights and scores. Its columns are written anew on every start."""

    @functools.cache  # jobs share their segments
    def content(segment: Segment) -> Any:
        return str(segment.subject), str(segment.gesture), zlib.crc32(segment.signal.tobytes())

    for job in jobs:
        sets = [list(map(content, segments)) for segments in (job.train, job.test)]
        yield job.name, job.start, job.total_steps, _settings(job.model), sets
