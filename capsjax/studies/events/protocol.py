"""Leaves people out, and compares their own few takes, other people's model, and that tuned.

A fold's threshold comes from its training people alone: they are divided into folds in turn, and
go through the same steps, as far as counting false events in their own everyday activity.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.data import Segment
from capsjax.data.splits import by_repetition
from capsjax.data.subjects import Subject
from capsjax.decoder.stateful import takes
from capsjax.errors import InputError
from capsjax.segment import Label
from capsjax.signal.events import find_events
from capsjax.studies.core.jobs import Experiment, Job, Stage, Trained, refuse_export
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.core.models import model_spec
from capsjax.studies.core.scores import ResultRow
from capsjax.studies.events.references import reference_stage
from capsjax.training import Outcome
from capsjax.training.tasks import Events
from capsjax.windowing import StreamWindowing, group_by_subject, shuffled

THRESHOLDS = (*np.arange(5, 96, 5) / 100, 0.97, 0.98, 0.99, 1.0)
_METHODS = ("own", "others", "tuned")


def describe(config: ConfigDict) -> Experiment:
    everyday: list[Segment] = []

    def noting_activity(segment: Segment) -> Segment:  # which the split leaves out
        everyday.extend([segment] if str(segment.gesture) == config.background else ())
        return segment

    subjects, windowing = load_subjects(config, noting_activity)
    if windowing.band_hz or config.preprocess.transient_ms or config.score_by:
        raise InputError("The study of events takes no band_hz, transient_ms or score_by.")
    if lacking := [s.label for s in subjects if s.label not in group_by_subject(everyday)]:
        raise InputError(
            f"Subject {lacking[0]} has no everyday activity, as gesture '{config.background}'; for"
            " myodisco, point --config.data.path at a folder that holds both of its sets."
        )
    names = dict(zip(windowing.classes, windowing.titles([]), strict=True))
    gestures = [g for g, name in names.items() if name not in (config.rest, config.background)]
    stream = StreamWindowing.of(windowing, Events(), (*gestures, takes.NOTHING))

    def asked(segments: Sequence[Segment], activity: bool = False) -> list[Segment]:
        own = (s for s in segments if (str(s.gesture) == config.background) == activity)
        return [takes.with_event_targets(s, stream.classes, stream.envelope) for s in own]

    activity, people = group_by_subject(asked(everyday, activity=True)), []
    for s in subjects:  # `select` must not see the activity on which a person is tested
        tested = [] if config.get("validating") else activity[s.label]
        people.append(Subject(s.label, asked(s.train), shuffled(asked(s.test)) + tested))
    study = _Study(config, stream, activity)
    validation, test = list[Job](), list[Job]()
    for fold, (others, held) in enumerate(_folds(people, config.folds), start=1):
        for inner, sets in enumerate(_folds(others, config.validation_folds), start=1):
            validation += study.jobs(f"validation/fold_{fold}_{inner}", fold, *sets, tests=False)
        test += study.jobs(f"fold_{fold}", fold, others, held, tests=True)
    stages = [Stage("validation", validation), Stage("test", test, group_by=("model",))]
    return Experiment(people, stages + reference_stage(config, people, windowing, gestures))


def _folds(people: Sequence[Subject], count: int) -> Iterator[tuple[list[Subject], list[Subject]]]:
    if not 2 <= count <= len(people):
        raise InputError(
            f"{len(people)} subject(s) cannot be divided into {count} folds; select more, or change"
            " --config.folds or --config.validation_folds, which must be 2 or more."
        )
    for rows in np.array_split(np.arange(len(people)), count):
        yield [p for n, p in enumerate(people) if n not in rows], [people[n] for n in rows]


class _Study:
    """Makes the jobs, and carries the validation stage's false events to the test's scores."""

    def __init__(
        self, config: ConfigDict, stream: StreamWindowing, activity: dict[Label, list[Segment]]
    ) -> None:
        self._stream, self._activity, self._repetitions = stream, activity, config.repetitions
        self._background, self._most_false = config.background, config.false_per_minute.to_dict()
        model, self._tuning = model_spec(config, config.model.name, stream), config.tuning.to_dict()
        if config.model.name != "cov_lstm":
            refuse_export(config, "of events holds a cov_lstm")
        if config.repetitions < 1:
            raise InputError("--config.repetitions must be 1 or more.")
        self._models = {name: dataclasses.replace(model, name=name) for name in _METHODS}
        steps, rate = self._tuning["steps"], self._tuning["learning_rate"]
        ratio = rate / config.train.learning_rate
        tuned = dataclasses.replace(model, name="tuned", steps=steps, learning_rate_ratio=ratio)
        self._models["tuned"] = tuned.with_recipe(tuned_layers=self._tuning["tuned_layers"] or None)
        self._models["own"] = dataclasses.replace(self._models["own"], steps=config.own_steps)
        # False events a minute at each threshold, by trial, fold and method, and then by person.
        self._false: dict[tuple[str, int, str], dict[Label, list[float]]]
        self._false = collections.defaultdict(dict)

    def jobs(
        self, folder: str, fold: int, others: list[Subject], held: list[Subject], tests: bool
    ) -> Iterator[Job]:
        """The three methods' jobs for the `held` people. Only their activity validates."""
        everyday = [segment for other in others for segment in self._activity[other.label]]
        theirs = takes.beside_background([s for other in others for s in other.train], everyday)
        score = functools.partial(self._rows if tests else self._validate, fold)
        save = functools.partial(self._export, fold, everyday)

        def job(method: str, who: str, train: list[Segment], people: list[Subject]) -> Job:
            test = [s for p in people for s in (p.test if tests else self._activity[p.label])]
            name, start = f"{folder}/{method}{who}", f"{folder}/others" * (method == "tuned")
            sets = shuffled(train), test, dict[str, str](), start, name if tests else ""
            scaled_by = theirs if start else ()
            return Job(
                name, self._models[method], *sets, score=score, save=save, scaled_by=scaled_by
            )

        yield job("others", "", theirs, held)
        kept = takes.kept_background(everyday)
        for person in held:
            few = [s for each in by_repetition(person.train)[: self._repetitions] for s in each]
            train = takes.beside_background(few, kept)
            yield from (
                job(m, f"/subject_{person.label}", train, [person]) for m in ("own", "tuned")
            )

    def _judged(self, trained: Trained) -> Iterator[tuple[Segment, dict[float, pd.DataFrame]]]:
        """For each person, a segment of theirs, and what became of all at each threshold."""
        test, stream, probabilities = trained.job.test, self._stream, trained.outcome.scores
        assert probabilities is not None
        tables, ends, best = {}, stream.ends(test), probabilities[:, :-1].argmax(axis=1)
        for threshold in THRESHOLDS:
            hops, _ = find_events(probabilities, threshold, stream.hop / stream.rate)
            decided = [stream.classes[n] for n in best[hops]]
            table = takes.judged(test, stream.classes, ends[hops], decided, stream.envelope)
            tables[threshold] = table.assign(is_activity=table.gesture.map(str) == self._background)
        for label, own in group_by_subject(test).items():
            rows = [segment.subject == label for segment in test]
            yield own[0], {threshold: table[rows] for threshold, table in tables.items()}

    def _validate(self, fold: int, trained: Trained) -> list[ResultRow]:
        key = _trial(trained.job, trained.outcome), fold, trained.job.model.name
        for first, tables in self._judged(trained):
            rows = [takes.event_row(table, table.is_activity) for table in tables.values()]
            self._false[key][first.subject] = [row["false_per_minute"] for row in rows]
        return []

    def _threshold(self, trial: str, fold: int, method: str) -> float:
        """The lowest at which the validation people's false events are few enough."""
        false = np.mean(list(self._false[trial, fold, method].values()), axis=0)
        return float(THRESHOLDS[np.argmax(false <= self._most_false[method])])

    def _rows(self, fold: int, trained: Trained) -> Iterator[ResultRow]:
        job, outcome = trained.job, trained.outcome
        threshold = self._threshold(_trial(job, outcome), fold, job.model.name)
        for first, tables in self._judged(trained):
            curve = {at: takes.event_row(t, t.is_activity) for at, t in tables.items()}
            table = tables[threshold]
            named = table[~table.is_activity].map(lambda x: self._stream.names.get(x, x))
            pairs = named.groupby(["gesture", "decision"], sort=False).size()
            kinds = table[table.is_activity].groupby("repetition")[["events", "minutes"]].sum()
            details = {
                "thresholds": pd.DataFrame(curve).T.rename_axis("threshold").reset_index(),
                "confusions": pairs.reset_index(name="windows"),
                "activities": kinds.rename_axis("activity").reset_index(),
                "curves": pd.DataFrame(outcome.curve.rows),
            }
            measures = curve[threshold] | {"fold": fold, "threshold": threshold}
            measures |= dict.fromkeys(curve[threshold] if outcome.diverged else (), np.nan)
            yield ResultRow({"subject": first.subject}, measures, details, first.simulated)

    def _export(
        self, fold: int, everyday: Sequence[Segment], folder: Path, job: Job, outcome: Outcome
    ) -> None:
        from capsjax.decoder.stateful.events import EventDecoder, remembered
        from capsjax.studies.core.export import export_stateful

        trial, recipe = _trial(job, outcome), job.model.recipe
        thresholds = [self._threshold(trial, fold, m) for m in (job.model.name, "tuned")]
        memory = remembered(list(dict.fromkeys(job.train)), everyday, self._stream.classes)
        tuning = {name: getattr(recipe, name, None) for name in Events.tuning} | self._tuning
        export_stateful(folder, job, outcome, lambda n: EventDecoder(n, memory, thresholds, tuning))


def _trial(job: Job, outcome: Outcome) -> str:
    """What tells a sweep's seeds and rates apart."""
    return outcome.member.name.removesuffix(job.name)
