"""Any models on any data: within each subject, on unseen subjects, or as calibration grows."""

import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.metrics import decide
from capsjax.data import Segment
from capsjax.data.splits import by_repetition
from capsjax.data.subjects import Subject
from capsjax.errors import InputError, unknown
from capsjax.models.base import Classifier
from capsjax.signal.brief import describe_brief, rest_round_brief_gestures
from capsjax.signal.kinds import Kind
from capsjax.studies.core.jobs import Experiment, Job, Stage, Trained
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.core.models import ModelSpec, model_spec, unfitted_model
from capsjax.studies.core.scores import ResultRow, decisions_and_labels

PROTOCOLS = ("within", "loso", "calibration")

log = logging.getLogger(__name__)


def describe(config: ConfigDict) -> Experiment:
    if (protocol := config.protocol) not in PROTOCOLS:
        raise unknown("protocol", protocol, PROTOCOLS)
    for name in config.models or [""]:
        if not isinstance(unfitted_model(config, name), Classifier) and protocol == "calibration":
            raise InputError(f"{name} cannot go on from an earlier fit, as calibration needs.")
    subjects, windowing = load_subjects(config)
    if protocol != "within" and len(subjects) < 2:
        raise InputError(f"protocol={protocol} trains on other subjects, so it needs two or more.")
    stages = []
    for name in dict.fromkeys(config.models):
        model, jobs = model_spec(config, name, windowing), []
        if protocol != "within":
            jobs += [_unseen(protocol, model, subject, subjects) for subject in subjects]
        if protocol != "loso":
            jobs += [job for subject in subjects for job in _calibrated(protocol, model, subject)]
        score = _with_takes if config.get("score_takes") else Trained.rows
        stages.append(Stage(name, [replace(job, score=score) for job in jobs]))
    brief = functools.partial(_brief_gestures, subjects, windowing.kind)
    return Experiment(subjects, stages, tables={"brief_gestures": brief})


def _brief_gestures(subjects: Sequence[Subject], kind: Kind) -> pd.DataFrame | None:
    """If most subjects' gestures are brief, warns of that, and gives each one's share of rest."""
    shares = {
        s.label: rest_round_brief_gestures([take.signal for take in s.train], s.train[0].rate, kind)
        for s in subjects
    }
    rows = pd.DataFrame(shares.items(), columns=["subject", "rest"]).query("rest > 0")
    if 2 * len(rows) <= len(subjects):
        return None
    log.warning(describe_brief(rows.rest.median()))
    return rows


def _with_takes(trained: Trained) -> list[ResultRow]:
    """Also decides each whole test repetition, by the mean of its windows' scores."""
    (row,), outcome = trained.rows(), trained.outcome
    counts = np.array(trained.job.model.windowing.counts(trained.job.test))
    firsts, labels = counts.cumsum() - counts, decisions_and_labels(outcome)[1]
    sums = np.add.reduceat(np.asarray(outcome.scores), firsts)
    accuracy = np.nan if outcome.diverged else np.mean(decide(sums) == labels[firsts])
    return [row.with_measures(take_accuracy=accuracy, takes=len(counts))]


def _unseen(protocol: str, model: ModelSpec, subject: Subject, everyone: Sequence[Subject]) -> Job:
    """Trains on the others. The subject's training set gives only their z-score."""
    others = [segment for other in everyone if other is not subject for segment in other.train]
    job = replace(_job(protocol, model, subject, pretrained=True, count=0), train=others)
    export = f"{model.name}_pretrained" if protocol == "loso" else ""
    return replace(job, export=export, z_score_per_subject=True, unlabelled=subject.train)


def _calibrated(protocol: str, model: ModelSpec, subject: Subject) -> Iterator[Job]:
    """Trains on the subject's first repetitions; under `within`, only on all of them."""
    validation: Sequence[Segment] = ()
    if protocol == "calibration" and model.stops_early:  # one validation set serves every count
        divided = subject.for_validation()
        subject, validation = replace(subject, train=divided.train), divided.test
    most = len(by_repetition(subject.train))
    curve = itertools.product((False, True), range(1, most + 1))
    for pretrained, count in curve if protocol == "calibration" else [(False, most)]:
        job = _job(protocol, model, subject, pretrained, count)
        start = f"{model.name}/pretrained_0/subject_{subject.label}" if pretrained else ""
        export = f"{model.name}_pretrained" if pretrained else model.name
        export = export if count == most else ""
        yield replace(job, start=start, export=export, validation=validation)


def _job(protocol: str, model: ModelSpec, subject: Subject, pretrained: bool, count: int) -> Job:
    kept = set(itertools.chain(*by_repetition(subject.train)[:count]))
    train = [segment for segment in subject.train if segment in kept]
    start = "pretrained" if pretrained else "scratch"
    name = f"{model.name}/{start}_{count}/subject_{subject.label}"
    point = {"pretrained": pretrained, "repetitions": count} if protocol == "calibration" else {}
    columns = {**point, "protocol": protocol}
    return Job(name, model, train, subject.test, columns, subject=subject.label)
