"""Top-5 transfer (Tyacke et al., 2022): pretrain on the best subjects, tune for each other one.

The paper ranks subjects by their test accuracy. Here a held-out training repetition ranks them,
so that test data chooses nothing.
"""

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.transfer import TRANSFER_SUFFIX
from capsjax.data import Segment
from capsjax.data.splits import hold_out
from capsjax.errors import InputError, listing, look_up
from capsjax.models import build_model
from capsjax.studies.announce import announce
from capsjax.studies.export import export_decoder
from capsjax.studies.scores import outcome_row
from capsjax.studies.subjects import Subject, load_subjects
from capsjax.studies.windowing import SEGMENTATIONS, Windowing
from capsjax.studies.workdir import Workdir
from capsjax.training import Cohort, Member, Monitor, Recipe, Resources, Windows, cost
from capsjax.training.step import Variables

log = logging.getLogger(__name__)


class Share(NamedTuple):
    """How much of a subject's training side a model gets."""

    segmentation: str
    percent: int

    def __str__(self) -> str:
        return "all" if self == ALL else f"{self.segmentation}_{self.percent}"


ALL = Share("", 100)  # at 100% the segmentations coincide, so one model serves them all


def run(config: ConfigDict, workdir: Workdir) -> pd.DataFrame:
    _check(config)
    resources = Resources(**config.resources)
    subjects, windowing = load_subjects(config)
    plan = _Plan(config, windowing, subjects[0].train[0].rate)
    source_count = _source_count(config.transfer.sources, len(subjects))
    steps = plan.total_steps(len(subjects), source_count)
    example = plan.check(subjects)
    workdir.claim({str(subject.label): subject.fingerprint() for subject in subjects})
    announce(config, workdir, config.model.name, plan.recipe, example, steps)

    with Monitor(steps, workdir.tensorboard) as monitor:
        learner = Cohort(plan.recipe, resources, workdir.checkpoints, monitor)
        tuner = Cohort(plan.tuning_recipe, resources, workdir.checkpoints, monitor)

        sources: list[Subject] = []
        if source_count:
            monitor.begin("Ranking")
            ranking = _rank(learner, plan, subjects, source_count)
            workdir.write_table("ranking.csv", ranking)
            chosen = list(ranking.subject[ranking.role == "source"])
            sources = [subject for subject in subjects if subject.label in chosen]
            log.info(
                "The source group, by held-out training accuracy: %s.", listing(chosen) or "none"
            )
        targets = [subject for subject in subjects if subject not in sources]

        monitor.begin("From scratch")
        tuned = [(subject, share) for share in plan.shares for subject in targets]
        alone = [(subject, ALL) for subject in sources if ALL in plan.shares] + tuned
        rows = _evaluate(learner, plan, alone, None, workdir)

        if sources:
            monitor.begin("Pretraining")
            (pretrained,) = learner.train([plan.pooled(sources)])
            if not pretrained.diverged:
                monitor.begin("Tuning")
                rows += _evaluate(tuner, plan, tuned, pretrained.variables, workdir)

    results = pd.DataFrame(rows)
    results["role"] = np.where(results.subject.isin([s.label for s in sources]), "source", "target")
    if any(subject.simulated for subject in subjects):
        results["simulated"] = True
    return results


@dataclasses.dataclass(frozen=True)
class _Plan:
    """Turns the config into recipes and members."""

    config: ConfigDict
    windowing: Windowing
    rate: float

    @property
    def recipe(self) -> Recipe:
        train = self.config.train
        return Recipe(
            build_model(classes=len(self.windowing.classes), rate=self.rate, **self.config.model),
            self.windowing.window,
            batch_size=train.batch_size,
            weight_decay=train.weight_decay,
            round_steps=train.round_steps,
            patience=train.patience,
            settle_batches=train.settle_batches,
        )

    @property
    def tuning_recipe(self) -> Recipe:
        return dataclasses.replace(self.recipe, tuned_layers=self.config.transfer.tuned_layers)

    @property
    def shares(self) -> list[Share]:
        """Largest first, so that the program compiled for the first serves the rest."""
        segmentation = self.config.segmentation
        shares = (
            ALL if percent == 100 else Share(kind, percent)
            for percent in sorted(segmentation.percents, reverse=True)
            for kind in segmentation.kinds
        )
        return list(dict.fromkeys(shares))

    def steps(self, stage: str) -> int:
        ratio = 1 if stage == "scratch" else self.config.transfer[f"{stage}_steps_ratio"]
        return math.ceil(ratio * self.config.train.steps)

    def total_steps(self, subjects: int, sources: int) -> int:
        tuned = (subjects - sources) * len(self.shares)
        models = {"scratch": tuned + (sources if ALL in self.shares else 0)}
        if sources:
            models |= {"ranking": subjects, "pretrain": 1, "tune": tuned}
        return sum(count * self.steps(stage) for stage, count in models.items())

    def check(self, subjects: Sequence[Subject]) -> Windows:
        """Refuses now what would fail hours in. Returns some windows, for their shape."""
        if self.config.train.patience:
            for subject in subjects:
                for share in self.shares:
                    hold_out(self.portion(subject, share))
        example = self.windowing.fit(subjects[0].train)(subjects[0].train)
        cost.abstract_state(self.tuning_recipe, example)
        return example

    def portion(self, subject: Subject, share: Share) -> Sequence[Segment]:
        if share == ALL:
            return subject.train
        return SEGMENTATIONS[share.segmentation](subject.train, share.percent, self.windowing)

    def ranked(self, subject: Subject) -> Member:
        train, held_out = hold_out(subject.train)
        windows = self.windowing.fit(train)
        held = windows(held_out)
        name = f"subject_{subject.label}"
        return self._member("ranking", name, subject.label, windows(train), held, test=held)

    def evaluated(self, subject: Subject, share: Share, pretrained: Variables | None) -> Member:
        stage = "scratch" if pretrained is None else "tune"
        train, validation, test = self._sides(self.portion(subject, share), subject.test)
        name = f"{share}/subject_{subject.label}"
        return self._member(
            stage, name, subject.label, train, validation, test=test, variables=pretrained
        )

    def pooled(self, sources: Sequence[Subject]) -> Member:
        """The sources' training sides together, each z-scored by its own statistics."""
        trains, validations, _ = zip(*(self._sides(s.train, ()) for s in sources), strict=True)
        validation = Windows.join(validations) if self.config.train.patience else None
        return self._member("pretrain", "sources", "pooled", Windows.join(trains), validation)

    def divide(self, train: Sequence[Segment]) -> tuple[Sequence[Segment], Sequence[Segment]]:
        """What is trained on, and what decides early stopping."""
        return hold_out(train) if self.config.train.patience else (train, [])

    def _sides(
        self, train: Sequence[Segment], test: Sequence[Segment]
    ) -> tuple[Windows, Windows | None, Windows | None]:
        train, held_out = self.divide(train)
        windows = self.windowing.fit(train)
        return (
            windows(train),
            windows(held_out) if held_out else None,
            windows(test) if test else None,
        )

    def _member(
        self,
        stage: str,
        name: str,
        subject: int | str,
        train: Windows,
        validation: Windows | None,
        **rest: Any,
    ) -> Member:
        return Member(
            f"{stage}/{name}",
            subject,
            train,
            self.steps(stage),
            self.config.train.learning_rate,
            self.config.seed,
            validation,
            **rest,
        )


def _check(config: ConfigDict) -> None:
    for kind in config.segmentation.kinds or [""]:
        look_up("segmentation", kind, SEGMENTATIONS)
    percents = config.segmentation.percents
    if not percents or not all(0 < percent <= 100 for percent in percents):
        raise InputError("--config.segmentation.percents needs numbers from 1 to 100.")
    stages = [f"transfer.{stage}_steps_ratio" for stage in ("ranking", "pretrain", "tune")]
    for name in ("train.steps", "train.learning_rate", "transfer.sources", *stages):
        if not config[name] > 0:
            raise InputError(f"--config.{name} must be above 0, not {config[name]}.")


def _source_count(wanted: int, subjects: int) -> int:
    count = min(wanted, subjects // 2)
    if not count:
        log.warning("Transfer needs at least two subjects, so this run only trains from scratch.")
    elif count < wanted:
        log.warning(
            "With only %d subjects the source group is half of them: %d, not %d.",
            *(subjects, count, wanted),
        )
    return count


def _rank(cohort: Cohort, plan: _Plan, subjects: Sequence[Subject], sources: int) -> pd.DataFrame:
    outcomes = cohort.train(map(plan.ranked, subjects), len(subjects))
    accuracy = {outcome.member.subject: outcome_row(outcome)["accuracy"] for outcome in outcomes}
    ranking = pd.DataFrame(
        {"subject": s.label, "held_out_accuracy": accuracy[s.label]} for s in subjects
    ).sort_values("held_out_accuracy", ascending=False, kind="stable", ignore_index=True)
    is_source = (ranking.index < sources) & ranking.held_out_accuracy.notna()
    return ranking.assign(role=np.where(is_source, "source", "target"))


def _evaluate(
    cohort: Cohort,
    plan: _Plan,
    cells: Sequence[tuple[Subject, Share]],
    pretrained: Variables | None,
    workdir: Workdir,
) -> list[dict[str, Any]]:
    """Trains a model for each subject and share, and gives its result rows."""
    members = (plan.evaluated(subject, share, pretrained) for subject, share in cells)
    model = plan.config.model.name + ("" if pretrained is None else TRANSFER_SUFFIX)
    by_name = {f"{share}/subject_{subject.label}": (subject, share) for subject, share in cells}
    scores = {}
    for outcome in cohort.train(members, len(cells)):
        name = outcome.member.name.partition("/")[2]
        scores[name] = outcome_row(outcome)
        subject, share = by_name[name]
        if plan.config.export and share == plan.shares[0]:
            train, _ = plan.divide(plan.portion(subject, share))
            export_decoder(
                workdir, model, plan.config.model, plan.recipe, plan.windowing, train, outcome
            )
    return [
        {"model": model, "subject": subject.label}
        | scores[f"{share}/subject_{subject.label}"]
        | {"segmentation": kind, "percent": share.percent}
        for kind in dict.fromkeys(plan.config.segmentation.kinds)
        for subject, share in cells
        if share == ALL or share.segmentation == kind
    ]
