"""Any models on any data: within each subject, on unseen subjects, or as calibration grows."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
from ml_collections import ConfigDict

from capsjax.data import Segment
from capsjax.data.segment import Label
from capsjax.data.splits import by_repetition
from capsjax.errors import InputError, look_up, unknown
from capsjax.models import MODELS, build_model
from capsjax.models.discriminants import Discriminant
from capsjax.studies.announce import announce
from capsjax.studies.export import export_decoder
from capsjax.studies.scores import outcome_row
from capsjax.studies.subjects import Subject, load_subjects
from capsjax.studies.windowing import Windowing
from capsjax.studies.workdir import Workdir
from capsjax.training import Cohort, Member, Monitor, Outcome, Recipe, Resources, Windows
from capsjax.training.step import Variables

PROTOCOLS = ("within", "loso", "calibration")


class Cell(NamedTuple):
    """One model to train: on `repetitions` of the subject's own, after the others' or not."""

    subject: Subject
    repetitions: int
    pretrained: bool

    @property
    def name(self) -> str:
        start = "pretrained" if self.pretrained else "scratch"
        return f"{start}_{self.repetitions}/subject_{self.subject.label}"

    @property
    def own(self) -> Sequence[Segment]:
        """With no repetitions, the training side still gives the z-score, without its labels."""
        groups = by_repetition(self.subject.train)
        kept = [segment for group in groups[: self.repetitions or None] for segment in group]
        return [segment for segment in self.subject.train if segment in kept]


def run(config: ConfigDict, workdir: Workdir) -> pd.DataFrame:
    _check(config)
    subjects, windowing = load_subjects(config)
    cells = _cells(config.protocol, subjects)
    rate = subjects[0].train[0].rate
    entrants = [_Entrant(config, name, windowing, rate) for name in dict.fromkeys(config.models)]
    example = windowing.fit(subjects[0].train[:1])(subjects[0].train[:1])
    for entrant in entrants:
        steps = len(cells) * entrant.train.steps
        announce(config, workdir, entrant.name, entrant.recipe, example, steps)
    workdir.claim({str(subject.label): subject.fingerprint() for subject in subjects})

    rows = []
    with Monitor(len(cells) * sum(e.train.steps for e in entrants), workdir.tensorboard) as monitor:
        for entrant in entrants:
            monitor.begin(entrant.name)
            resources = Resources(**config.resources)
            cohort = Cohort(entrant.recipe, resources, workdir.checkpoints, monitor)
            scores = {}
            for cell, outcome in entrant.outcomes(cohort, cells, subjects):
                scores[cell.name] = outcome_row(outcome)
                if config.export:
                    entrant.export(workdir, cell, outcome)
            rows += [
                {"model": entrant.name, "subject": cell.subject.label}
                | scores[cell.name]
                | {"pretrained": cell.pretrained, "repetitions": cell.repetitions}
                for cell in cells
            ]
    results = pd.DataFrame(rows)
    if config.protocol != "calibration":
        results = results.drop(columns=["pretrained", "repetitions"])
    results["protocol"] = config.protocol
    if any(subject.simulated for subject in subjects):
        results["simulated"] = True
    return results


class _Entrant:
    """One of the models. Those that compute their own features see the signal unrectified."""

    def __init__(self, config: ConfigDict, name: str, windowing: Windowing, rate: float) -> None:
        self.name, self._config = name, config
        self._model = {"name": name, **config.settings.get(name, {})}
        model = build_model(classes=len(windowing.classes), rate=rate, **self._model)
        on_features = isinstance(model, Discriminant)
        self.train = config.train if on_features else config.train_on_signal
        self._windowing = dataclasses.replace(
            windowing, rectify=windowing.rectify and not on_features
        )
        self.recipe = Recipe(
            model,
            windowing.window,
            self.train.batch_size,
            self.train.weight_decay,
            settle_batches=self.train.settle_batches,
        )

    def outcomes(
        self, cohort: Cohort, cells: Sequence[Cell], subjects: Sequence[Subject]
    ) -> Iterator[tuple[Cell, Outcome]]:
        starts: dict[Label, Variables] = {}
        member = functools.partial(self._member, subjects=subjects, starts=starts)
        for stage in ([c for c in cells if not c.repetitions], [c for c in cells if c.repetitions]):
            by_name = {f"{self.name}/{cell.name}": cell for cell in stage}
            for outcome in cohort.train(map(member, stage), len(stage)):
                cell = by_name[outcome.member.name]
                if not cell.repetitions:
                    starts[cell.subject.label] = outcome.variables
                yield cell, outcome

    def export(self, workdir: Workdir, cell: Cell, outcome: Outcome) -> None:
        """Of a calibration curve, only the last point."""
        if self._config.protocol == "loso" or cell.repetitions == _count(cell.subject):
            name = self.name + ("_pretrained" if cell.pretrained else "")
            export_decoder(
                workdir, name, self._model, self.recipe, self._windowing, cell.own, outcome
            )

    def _member(
        self, cell: Cell, subjects: Sequence[Subject], starts: dict[Label, Variables]
    ) -> Member:
        windows = self._windowing.fit(cell.own)
        start: dict[str, Any] | None = None
        if cell.repetitions:
            train = windows(cell.own)
            start = starts[cell.subject.label] if cell.pretrained else None
        else:
            others = (other.train for other in subjects if other is not cell.subject)
            train = Windows.join([self._windowing.fit(side)(side) for side in others])
        return Member(
            f"{self.name}/{cell.name}",
            cell.subject.label,
            train,
            self.train.steps,
            self.train.learning_rate,
            self._config.seed,
            test=windows(cell.subject.test),
            variables=start,
        )


def _cells(protocol: str, subjects: Sequence[Subject]) -> list[Cell]:
    if protocol == "within":
        return [Cell(subject, _count(subject), False) for subject in subjects]
    if len(subjects) < 2:
        raise InputError(f"protocol={protocol} trains on other subjects, so it needs two or more.")
    unseen = [Cell(subject, 0, True) for subject in subjects]
    if protocol == "loso":
        return unseen
    return unseen + [
        Cell(subject, repetitions, pretrained)
        for subject in subjects
        for pretrained in (False, True)
        for repetitions in range(1, _count(subject) + 1)
    ]


def _count(subject: Subject) -> int:
    return len(by_repetition(subject.train))


def _check(config: ConfigDict) -> None:
    if config.protocol not in PROTOCOLS:
        raise unknown("protocol", config.protocol, PROTOCOLS)
    for name in config.models or [""]:
        look_up("model", name, MODELS)
