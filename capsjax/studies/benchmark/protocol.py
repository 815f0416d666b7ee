"""Trains each model for each subject of each dataset, and skips what is missing or cannot run."""

import dataclasses
import logging
import statistics
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from clu.parameter_overview import count_parameters
from ml_collections import ConfigDict

from capsjax.data import Recordings, Selection, Simulation, open_recordings
from capsjax.data.subjects import Subject
from capsjax.errors import InputError, listing
from capsjax.models.base import FITTED, Classifier
from capsjax.studies.benchmark.datasets import entry_of, path_of
from capsjax.studies.core.jobs import Experiment, Job, Stage, Trained
from capsjax.studies.core.loading import preprocessing_of, subjects_in
from capsjax.studies.core.models import model_spec, unfitted_model
from capsjax.studies.core.scores import ResultRow
from capsjax.training import encoding
from capsjax.training.step import score
from capsjax.windowing import Windowing

_TIMED = 25  # decisions

log = logging.getLogger(__name__)


def describe(config: ConfigDict) -> Experiment:
    names = list(dict.fromkeys(config.models))
    for name in names or [""]:
        unfitted_model(config, name)
    if config.reference and config.reference not in names:
        raise InputError(f"--config.reference must be among the models, {listing(names)}.")
    everyone, stages, skipped, costs = [], [], list[dict[str, str]](), _Costs()

    def skip(dataset: str, model: str, reason: str) -> None:
        log.warning("Skipping %s: %s", f"{model} on {dataset}" if model else dataset, reason)
        skipped.append({"dataset": dataset, "model": model or "all", "reason": reason})

    for dataset in dict.fromkeys(config.datasets or [""]):
        entry_of(dataset)  # a name that is unknown is a mistake, and not a missing dataset
        try:
            recordings = open_dataset(config, dataset)
        except InputError as error:
            skip(dataset, "", str(error))
            continue
        subjects, windowing = load_dataset(config, dataset, recordings)
        everyone += [dataclasses.replace(s, label=f"{s.label} of {dataset}") for s in subjects]
        for name in names:
            jobs = list(_jobs(config, dataset, name, subjects, windowing, costs))
            try:
                jobs[0].parameters()
            except Exception as error:  # a user's model may refuse a shape in any way
                skip(dataset, name, str(error).strip().partition("\n")[0] or type(error).__name__)
            else:
                stages.append(Stage(f"{name} on {dataset}", jobs))
    if not stages:
        raise InputError(f"Nothing is left to run. {skipped[-1]['reason']}")
    stages[-1] = dataclasses.replace(stages[-1], tables={"costs": lambda _: costs.table()})
    return Experiment(
        everyone, stages, tables={"skipped": lambda: pd.DataFrame(skipped) if skipped else None}
    )


def open_dataset(config: ConfigDict, name: str) -> Recordings:
    data = config.data
    if data.path and not Path(data.path).expanduser().is_dir():
        raise InputError(f"{data.path} is not a folder; name the one that holds the datasets.")
    selection = Selection(
        name,
        path_of(name, data.path),
        tuple(data.subjects),
        entry_of(name)[0].exercises,
        cache=data.cache,
        simulation=Simulation(**data.simulation) if "simulation" in data else Simulation(),
    )
    recordings = open_recordings(selection)
    return dataclasses.replace(
        recordings, subjects=recordings.subjects[: config.most_subjects or None]
    )


def load_dataset(
    config: ConfigDict, name: str, recordings: Recordings
) -> tuple[list[Subject], Windowing]:
    (entry, split), preprocess = entry_of(name), preprocessing_of(config)
    preprocess = dataclasses.replace(preprocess, band_hz=entry.band_hz)
    return subjects_in(config, recordings, split, preprocess)


def _jobs(
    config: ConfigDict,
    dataset: str,
    name: str,
    subjects: Sequence[Subject],
    windowing: Windowing,
    costs: "_Costs",
) -> Iterator[Job]:
    model, columns = model_spec(config, name, windowing), {"dataset": dataset}
    for subject in subjects:
        path, export = f"{dataset}/{name}/subject_{subject.label}", f"{dataset}/{name}"
        yield Job(
            path, model, subject.train, subject.test, columns, export=export, score=costs.rows
        )


class _Costs:
    """Keeps one trained model of each kind for each dataset, to time once all have trained."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, str], tuple[Job, Any, Any]] = {}

    def rows(self, trained: Trained) -> list[ResultRow]:
        job, outcome = trained.job, trained.outcome
        key = job.columns["dataset"], job.model.name
        self._kept.setdefault(key, (job, outcome.variables, outcome.seconds))
        return trained.rows()

    def table(self) -> pd.DataFrame:
        rows = []
        for (dataset, name), (job, variables, seconds) in self._kept.items():
            row: dict[str, Any] = {"dataset": dataset, "model": name, "parameters": np.nan}
            if isinstance(model := job.model.model, Classifier):
                fitted = variables.get(FITTED, {}).get("statistics", {})
                linear = [
                    fitted[n]
                    for n in ("weights", "bias")
                    if isinstance(fitted, dict) and n in fitted
                ]
                row["parameters"] = count_parameters(variables.get("params", {})) + sum(
                    map(np.size, linear)
                )
                (window,) = encoding.cut(
                    job.example(), np.zeros(1, int), job.model.windowing.window
                )
                row["decision_ms"] = 1000 * _decision_seconds(model, variables, window)
            else:
                row["decision_ms"] = np.nan if seconds is None else 1000 * float(seconds[1])
            rows.append(row)
        return pd.DataFrame(rows, columns=["dataset", "model", "parameters", "decision_ms"])


def _decision_seconds(model: Classifier, variables: Any, window: np.ndarray) -> float:
    """The median time from one z-scored window to its scores, features included."""
    variables, seconds = jax.device_put({"params": {}, **variables}), []
    for _ in range(1 + _TIMED):  # the first compiles
        began = time.perf_counter()
        score(model, variables, window).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:])
