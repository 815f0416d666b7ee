"""What a protocol gives the runner: stages of jobs, as data."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.data import Segment
from capsjax.data.splits import hold_out
from capsjax.data.subject_folds import Fold
from capsjax.data.subjects import Subject
from capsjax.errors import InputError
from capsjax.segment import Label
from capsjax.signal.augmentation import PatchMasks
from capsjax.studies.core.models import ModelSpec, model_spec
from capsjax.studies.core.scores import ResultRow, score_by_subject
from capsjax.studies.core.sweep import Trial
from capsjax.training import Cohort, Member, Outcome, Windows, cost
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.episodes import draw_episodes
from capsjax.training.step import Variables
from capsjax.windowing import Windowing, group_by_subject

# Of earlier jobs, by name: NaN if one diverged, and otherwise 0 if it had no test set or classes.
Accuracies = Mapping[str, float]

_RECTIFIED = "_rectified"  # ends the name of a reference that reads the signal's absolute value


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """What a job's `score` is given."""

    job: "Job"
    outcome: Outcome
    checkpoints: Checkpoints
    score_by: str  # the config's
    cohort: Cohort | None  # which trained it; a scikit-learn baseline has none

    def rows(self) -> list[ResultRow]:
        """The usual rows: one for each person in the test set."""
        windowing = self.job.model.windowing
        return score_by_subject(self.outcome, windowing, self.job.test, self.score_by)

    def curve_rows(self) -> list[ResultRow]:
        """A row for each round of training, under the first person in the test set."""
        first, rounds = self.job.test[0], self.outcome.curve.rows
        return [ResultRow({"subject": first.subject}, row, {}, first.simulated) for row in rounds]

    def step_seconds(self) -> float:
        """The time of one training step, with a device to itself whatever group it trained in."""
        if self.outcome.width == 1:
            return pd.Series([row["step_seconds"] for row in self.outcome.curve.rows]).median()
        cohort, member = self.cohort, self.outcome.member
        assert cohort is not None
        pace = self.cached("pace", lambda: {"seconds": np.array([cohort.step_seconds(member)])})
        return float(pace["seconds"][0])

    def cached(self, kind: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Arrays that are computed once for this job, and then read from the run's folder."""
        name = f"{kind}/{self.outcome.member.name}"
        return self.checkpoints.load_or_compute(name, compute, self.outcome.elsewhere)


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One model to train and test. The runner repeats it for each of a sweep's seeds and rates.

    Attributes:
        name: Unique in the study. It is the path of the job's checkpoints.
        model: From `model_spec`.
        train: The segments to train on, from which the z-score also comes.
        test: The segments to score. Each person among them gets a row of the results.
        columns: Columns of those rows, after `model` and `subject`.
        start: The name of the job whose weights it starts from: one of an earlier stage, or one
            of this stage that has no `start`.
        export: With `--config.export`, the folder under `decoders/` that gets its decoder.
    """

    name: str
    model: ModelSpec
    train: Sequence[Segment]
    test: Sequence[Segment] = ()
    columns: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    start: str = ""
    export: str = ""

    # The rest serve the papers' protocols, and are not public.
    _: dataclasses.KW_ONLY
    subject: Label | None = None  # seeds its random numbers; by default, the first trained on
    seed_offset: int = 0
    steps: int = 0  # 0 takes the model's
    learning_rate_ratio: float = 1.0
    validation: Sequence[Segment] = ()  # by default, the last training repetition
    z_score_per_subject: bool = False
    unlabelled: Sequence[Segment] = ()  # gives the z-score of a person who is not trained on
    scaled_by: Sequence[Segment] = ()  # gives the z-score, in place of the training set
    mixes: Mapping[Label, np.ndarray] | None = None  # of each person's channels, after the z-score
    episodes: bool = False  # whether each batch is one person's; see training/episodes.py
    channels: np.ndarray | None = None  # the only ones that the model sees
    augmentation: PatchMasks | None = None  # which then picks the channels in training
    score: Callable[[Trained], Iterable[ResultRow]] | None = Trained.rows  # None for no rows
    save: Callable[[Path, "Job", Outcome], None] | None = None  # in place of `export_decoder`
    table: str = "results"  # the CSV file that gets those rows

    @property
    def total_steps(self) -> int:
        return self.steps or self.model.steps

    @property
    def training(self) -> Hashable:
        """Equal for jobs that train to the same weights, whatever they are then tested on."""
        sets = (*self.training_sets(), self.unlabelled, self.scaled_by)
        objects = (self.mixes, self.channels, self.augmentation)
        return (
            *(self.model, self.start, self.subject, self.seed_offset, self.total_steps),
            *(self.learning_rate_ratio, self.z_score_per_subject, self.episodes),
            *map(tuple, sets),
            *map(id, objects),
        )

    def with_validation_curve(self) -> "Job":
        """The same training, whose rows are its learning curve on `test`.

        Only for a job whose `test` is held-out training data, as from `validation_fold`.
        """
        return dataclasses.replace(
            self, validation=self.test, score=Trained.curve_rows, table="validation_curves"
        )

    def training_sets(self) -> tuple[Sequence[Segment], Sequence[Segment]]:
        """Returns the segments that are trained on, and those that decide early stopping."""
        if self.validation or not self.model.stops_early:
            return self.train, self.validation
        groups = group_by_subject(self.train) if self.z_score_per_subject else {"": self.train}
        kept, held_out = zip(*map(hold_out, groups.values()), strict=True)
        return list(itertools.chain(*kept)), list(itertools.chain(*held_out))

    def windows(self) -> dict[str, Any]:
        """Returns its `train`, `validation` and `test` windows, or None for a set that it lacks."""
        train, validation = self.training_sets()
        windowing = self.model.windowing
        scaled_by = self.scaled_by or [*train, *self.unlabelled]
        cut = windowing.fit(scaled_by, self.z_score_per_subject, self.mixes)
        sets = {"train": train, "validation": validation, "test": self.test}
        windows = {role: cut(segments) for role, segments in sets.items() if segments}
        if validation and self.model.validation_windows:
            windows["validation"] = windows["validation"].thinned(self.model.validation_windows)
        windows["train"] = dataclasses.replace(
            windows["train"],
            subjects=windowing.numbered(train, "subject"),
            sessions=windowing.numbered(train, "session"),
            episodes=_episodes(windowing, train, windows["train"]) if self.episodes else None,
            augmentation=self.augmentation,
        )
        for role, whole in windows.items():
            if self.channels is not None and whole.augmentation is None:
                windows[role] = whole.of_channels(self.channels)
        return dict.fromkeys(sets) | windows

    def member(self, trial: Trial, variables: Variables | None = None) -> Member:
        rate = self.model.learning_rate_ratio * trial.config[self.model.section].learning_rate
        return Member(
            trial.within(self.name),
            self.train[0].subject if self.subject is None else self.subject,
            steps=self.total_steps,
            learning_rate=rate * self.learning_rate_ratio,
            seed=trial.config.seed + self.seed_offset,
            variables=variables,
            **self.windows(),
        )

    def example(self) -> Windows:
        """Returns a few windows, for their shape."""
        windows = self.model.windowing.fit(self.train[:1])(self.train[:1])
        return windows if self.channels is None else windows.of_channels(self.channels)

    def parameters(self) -> dict[str, Any]:
        """Returns the shapes of what it trains. Tracing them finds any fault in the settings."""
        recipe = self.model.recipe
        return cost.abstract_state(recipe, self.example()).variables["params"] if recipe else {}


def subject_jobs(
    folder: str, model: ModelSpec, subjects: Sequence[Subject], **fields: Any
) -> list[Job]:
    """Returns a job for each subject, on their own sets. `fields` are a `Job`'s other fields."""
    return [Job(f"{folder}/subject_{s.label}", model, s.train, s.test, **fields) for s in subjects]


def _episodes(windowing: Windowing, segments: Sequence[Segment], windows: Windows) -> np.ndarray:
    people, repetitions = (
        np.repeat(pd.factorize(pd.Series(keys))[0], windowing.counts(segments))
        for keys in ([s.subject for s in segments], [(s.session, s.repetition) for s in segments])
    )
    return draw_episodes(people, repetitions, np.asarray(windows.labels), len(windowing.classes))


@dataclasses.dataclass(frozen=True)
class Stage:
    """Jobs that need only earlier stages' results. Those of one model train in groups.

    Attributes:
        title: Shown beside the progress bar.
        jobs: The jobs, or a function that makes them from the test accuracy of each job in the
            earlier stages, by name. A dry run gives it equal accuracies.
    """

    title: str
    jobs: Sequence[Job] | Callable[[Accuracies], Sequence[Job]]

    _: dataclasses.KW_ONLY
    group_by: tuple[str, ...] = ()  # columns whose rows stay together in the results
    typical: bool = False  # whether a dry run costs its models here, not in their first stage
    needs: int | None = None  # how many of the first stages its jobs depend on; None for all
    # CSV files to write after it, by name.
    tables: Mapping[str, Callable[[Accuracies], pd.DataFrame]] = dataclasses.field(
        default_factory=dict
    )

    def jobs_after(self, earlier: Accuracies) -> Sequence[Job]:
        return list(self.jobs(earlier) if callable(self.jobs) else self.jobs)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that a study does under one config.

    Attributes:
        subjects: From `load_subjects`. A run refuses to resume if their recordings have changed.
        stages: They run in order.
    """

    subjects: Sequence[Subject]
    stages: Sequence[Stage]

    _: dataclasses.KW_ONLY
    # CSV files to write before training, by name. None writes nothing.
    tables: Mapping[str, Callable[[], pd.DataFrame | None]] = dataclasses.field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        if named := [segment for subject in self.subjects for segment in subject.validation]:
            object.__setattr__(self, "stages", [_stopping_on(named, s) for s in self.stages])


def _stopping_on(named: Sequence[Segment], stage: Stage) -> Stage:
    """Makes a stage's jobs stop early on the validation segments that the split has `named`."""

    def labels(s: Segment) -> tuple[Any, ...]:  # a protocol may have cropped its segments
        return s.subject, s.session, s.repetition, s.gesture, *sorted(s.conditions.items())

    def changed(job: Job) -> Job:
        if job.validation or not job.model.stops_early:
            return job
        people, held_out = {s.subject for s in job.train}, set(map(labels, named))
        train = [segment for segment in job.train if labels(segment) not in held_out]
        validation = [segment for segment in named if segment.subject in people]
        return dataclasses.replace(job, train=train, validation=validation)

    return dataclasses.replace(stage, jobs=lambda a: [*map(changed, stage.jobs_after(a))])


def reference_stages(
    config: ConfigDict, windowing: Windowing, stage_of: Callable[[ModelSpec], Stage], needs: int = 0
) -> list[Stage]:
    """Returns a stage for each of the config's `references`, whose rows go to `reference.csv`.

    `stage_of` puts a model through the study's protocol. Its jobs move under `reference/` and
    export nothing, so the study's own results, checkpoints and decoders stay as they are. They
    depend on the study's first `needs` stages alone, and so can be fitted during the others.
    """

    def stage(name: str) -> Stage:
        cut = dataclasses.replace(windowing, rectify=windowing.rectify or name.endswith(_RECTIFIED))
        model = model_spec(config, name.removesuffix(_RECTIFIED), cut)
        if name.endswith(_RECTIFIED) and not model.windowing.rectify:
            raise InputError(f"{model.name} reads features, so there is no reference {name}.")
        usual = stage_of(dataclasses.replace(model, name=name))

        def jobs(earlier: Accuracies) -> list[Job]:
            return [
                dataclasses.replace(job, name=f"reference/{job.name}", export="", table="reference")
                for job in usual.jobs_after(earlier)
            ]

        return dataclasses.replace(usual, jobs=jobs, needs=needs)

    return [stage(name) for name in dict.fromkeys(config.get("references", ()))]


def refuse_export(config: ConfigDict, reason: str) -> None:
    """Refuses `export`. `reason` is what a decoder is or does that this study's models are not."""
    if config.export:
        raise InputError(f"A decoder {reason}, so this run cannot export; remove --config.export.")


def validation_fold(fold: Fold) -> Fold:
    """Divides a fold's training set as the whole was divided: by person, or else by repetition."""
    people = group_by_subject(fold.train)
    if len(people) < 2 or fold.test[0].subject in people:
        return Fold(fold.name, *hold_out(fold.train))
    *kept, held_out = people.values()
    return Fold(fold.name, list(itertools.chain(*kept)), held_out)
