"""A model for each subject, tested on their test repetitions joined in random order."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.metrics import regression_row
from capsjax.data.subjects import Subject
from capsjax.errors import InputError
from capsjax.segment import sort_labels
from capsjax.studies.core.jobs import (
    Experiment,
    Job,
    Stage,
    Trained,
    reference_stages,
    refuse_export,
    subject_jobs,
)
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.core.models import ModelSpec, model_spec
from capsjax.studies.core.scores import ResultRow, part_labels
from capsjax.training import Outcome, Regression
from capsjax.windowing import StreamWindowing, shuffled, target_names

_TRACED_S, _TRACED_TARGETS = 60, 3


def describe(config: ConfigDict) -> Experiment:
    subjects, windowing = load_subjects(config)
    subjects = [Subject(s.label, *map(shuffled, (s.train, s.test, s.validation))) for s in subjects]
    names = target_names([segment for s in subjects for segment in (*s.train, *s.test)])
    stream = StreamWindowing.of(windowing, Regression(), names)

    def stage(model: ModelSpec) -> Stage:
        if not model.recipe:  # scikit-learn's baselines stay as the field uses them
            model = dataclasses.replace(model, choices={**model.choices, "augment": ()})
        export = model.name if model.settings["name"] == "cov_lstm" else ""
        fields = {"score": _rows, "export": export, "save": _export}
        return Stage(model.name, subject_jobs(model.name, model, subjects, **fields))

    if windowing.band_hz:
        refuse_export(config, "of targets has no band-pass filter")
    if not config.models:
        raise InputError("Name a model or more in --config.models.")
    stages = [stage(model_spec(config, name, stream)) for name in dict.fromkeys(config.models)]
    return Experiment(subjects, stages + reference_stages(config, stream, stage))


def _rows(trained: Trained) -> list[ResultRow]:
    test, windowing, outcome = trained.job.test, trained.job.model.windowing, trained.outcome
    assert outcome.member.test is not None and outcome.scores is not None
    truth = np.asarray(outcome.member.test.targets)
    estimates = np.full_like(truth, np.nan) if outcome.diverged else outcome.scores
    names = np.array(windowing.titles([]))
    by_target = [regression_row(estimates[:, [n]], truth[:, [n]]) for n in range(len(names))]
    rows = slice(round(_TRACED_S * windowing.rate / windowing.hop))
    times = (windowing.window + windowing.hop * np.arange(len(truth))[rows]) / windowing.rate
    traces = [
        {"target": names[n], "time_s": times, "true": truth[rows, n], "value": estimates[rows, n]}
        for n in np.argsort(-np.ma.masked_invalid(truth).var(axis=0).filled(0))[:_TRACED_TARGETS]
    ]
    details = {
        "targets": pd.DataFrame(by_target).assign(target=names),
        "traces": pd.concat(map(pd.DataFrame, traces)),
        "curves": pd.DataFrame(outcome.curve.rows),
    }
    values, parts = [part_labels(s)[trained.score_by] for s in test if trained.score_by], {}
    for value in sort_labels(values):
        at = np.repeat([own == value for own in values], windowing.counts(test))
        parts[value] = regression_row(estimates[at], truth[at])
    keys, measures = {"subject": test[0].subject}, regression_row(estimates, truth)
    return [ResultRow(keys, measures, details, test[0].simulated, parts=parts)]


def _export(folder: Path, job: Job, outcome: Outcome) -> None:
    from capsjax.decoder import TargetDecoder
    from capsjax.studies.core.export import export_stateful

    export_stateful(folder / f"subject_{job.train[0].subject}", job, outcome, TargetDecoder)
