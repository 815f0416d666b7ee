"""A config's `select`: choosing among a sweep's settings on validation data.

The study first runs on subjects whose test set has been replaced by their validation set. So no
protocol, not even a user's, can let test data choose.
"""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from capsjax.errors import InputError, unknown
from capsjax.studies.core import sweep
from capsjax.studies.core.dry_run import planned_jobs
from capsjax.studies.core.jobs import Experiment, Job
from capsjax.studies.core.scores import ResultRow

Setting = frozenset[tuple[str, Any]]  # the value of each swept field but the seed
Contender = tuple[str, str, Any]  # what gets a setting of its own: a table, model and protocol
Due = Callable[[sweep.Trial, Job], Job | None]  # a job as a trial runs it, or None to leave it out

_MODES = ("subject", "all")
_CRITERIA = ("balanced_accuracy", "r2", "right")  # of each task
_SCORED_TABLES = ("results", "reference")
_SCORED_FIELDS = ("data.", "split.", "datasets", "most_subjects")  # they say what is scored


def validation_config(config: ConfigDict) -> ConfigDict:
    """The same sweep, for which `load_subjects` gives each validation set as the test set."""
    if config.select not in _MODES:
        raise unknown("value of select named", config.select, _MODES)
    if not (fields := [field for field in sweep.sweep_axes(config.to_dict()) if field != "seed"]):
        raise InputError(
            "--config.select chooses among a sweep's settings, of which the seed is not one; add"
            " some, as in --config.sweep.train.learning_rate=0.001,0.01."
        )
    if fixed := [field for field in fields if field.startswith(_SCORED_FIELDS)]:
        raise InputError(
            f"{fixed[0]} changes what is scored, so select cannot choose it; start a run for each"
            " of its values."
        )
    changed = copy.deepcopy(config)
    with changed.unlocked():
        changed.update(validating=True, select="", export=False)
    return changed


@dataclasses.dataclass(frozen=True)
class Choice:
    """Each contender's best setting over all subjects and, with `select=subject`, for each."""

    for_all: Mapping[Contender, Setting]
    for_subject: Mapping[tuple[Contender, Hashable], Setting]

    @classmethod
    def of(cls, validation: Sequence[ResultRow], by_subject: bool) -> "Choice":
        scores: dict[Contender, dict[Hashable, dict[Setting, list[float]]]] = {}
        for row in validation:
            if row.table in _SCORED_TABLES:
                people = scores.setdefault(_contender(row.table, row.keys), {})
                found = people.setdefault(_person(row.keys), {})
                score = next(row.measures[name] for name in _CRITERIA if name in row.measures)
                score = np.nan_to_num(score)  # 0 if it diverged
                found.setdefault(_setting(row.swept), []).append(score)
        own = {(c, s): _best([found]) for c in scores for s, found in scores[c].items()}
        for_all = {c: _best(list(people.values())) for c, people in scores.items()}
        return cls(for_all, own if by_subject else {})

    def takes(self, table: str, keys: Mapping[str, Any], swept: Mapping[str, Any]) -> bool:
        """Whether a row with these `keys` is wanted from the setting that `swept` holds."""
        if table not in _SCORED_TABLES:
            return True
        contender = _contender(table, keys)
        usual = self.for_all.get(contender, next(iter(self.for_all.values())))
        return self.for_subject.get((contender, _person(keys)), usual) == _setting(swept)

    def trials(self, cell: sweep.SweepPoint) -> list[sweep.Trial]:
        """A cell's trials whose setting some model or subject has chosen."""
        chosen = {*self.for_all.values(), *self.for_subject.values()}
        return [t for t in sweep.trials(cell.config) if _setting(cell.values | t.values) in chosen]

    def jobs(self, cell: sweep.SweepPoint, experiment: Experiment) -> Due:
        """Returns a function that leaves out each job that would test a setting not chosen."""
        starts = {job.start for job in planned_jobs(experiment)}
        tested = {segment for subject in experiment.subjects for segment in subject.test}

        def due(trial: sweep.Trial, job: Job) -> Job | None:
            keys, swept = {"model": job.model.name, **job.columns}, cell.values | trial.values
            people = {segment.subject for segment in job.test if job.score and segment in tested}
            rows = ({"subject": person} | keys for person in people)
            if not people or any(self.takes(job.table, row, swept) for row in rows):
                return job
            return dataclasses.replace(job, score=None, export="") if job.name in starts else None

        return due


def _contender(table: str, keys: Mapping[str, Any]) -> Contender:
    # One protocol's validation set may be another's test set, as in EMGCaps.
    return table, keys["model"], keys.get("protocol")


def _person(keys: Mapping[str, Any]) -> Hashable:
    return keys.get("dataset"), keys["subject"]


def _setting(swept: Mapping[str, Hashable]) -> Setting:
    return frozenset((field, value) for field, value in swept.items() if field != "seed")


def _best(people: Sequence[Mapping[Setting, Sequence[float]]]) -> Setting:
    """The first setting with the highest mean over people, who count equally.

    Only those whom every setting scored count, or one that skips hard data would seem the best.
    If there are none, a setting scores 0 on those whom it skipped.
    """
    settings = dict.fromkeys(setting for scores in people for setting in scores)
    shared = [scores for scores in people if len(scores) == len(settings)] or people
    return max(settings, key=lambda s: float(np.mean([np.mean(p.get(s, 0)) for p in shared])))
