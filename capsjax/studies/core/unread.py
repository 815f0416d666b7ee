"""Finding the fields that are set or swept, yet do nothing.

A study is described from a config that notes which of its fields are read.
"""

import dataclasses
import difflib
import logging
from collections.abc import Callable, Collection

from ml_collections import ConfigDict

from capsjax.config import FREE_TO_CHANGE, edited_fields
from capsjax.errors import InputError, listing
from capsjax.studies.core import sweep
from capsjax.studies.core.dry_run import planned_jobs
from capsjax.studies.core.jobs import Experiment, Job
from capsjax.studies.core.watching import watched
from capsjax.training import Recipe, cost

_OF_THE_RUN = ("study", "size", "seed", "select", "score_by", "validating")  # no protocol's
# The training settings that act only through steps. The rest also change which data is fitted.
_OF_STEPS = {"steps", "epochs", "learning_rate", *(f.name for f in dataclasses.fields(Recipe))}
_OF_STEPS -= {"patience", "augment", "augmented_copies"}

log = logging.getLogger(__name__)


def described(
    describe: Callable[[ConfigDict], Experiment], config: ConfigDict, begun: Collection[str] = ()
) -> Experiment:
    """Describes a config's first cell, once its unread fields have been refused or warned of.

    A sweep of such a field is refused, unless it is among those that the run was `begun` with.
    """
    first, *others = sweep.cells(config)
    swept = sweep.sweep_axes(config.to_dict())
    unread = dict.fromkeys((*swept, *edited_fields(config.to_dict())))
    experiment, jobs, read = _watched(describe, first.config, unread)
    idle = [f for f in unread if f not in read and not f.startswith(FREE_TO_CHANGE)]
    for cell in others:  # such as one with other `models`
        if idle:
            read_there = _watched(describe, cell.config, idle)[2]
            idle = [field for field in idle if field not in read_there]
    for field in idle:
        cause = f"Nothing in this run reads {field}, so"
        remedy = f"it is of no use to {listing(dict.fromkeys(job.model.name for job in jobs))}."
        if meant := difflib.get_close_matches(field, _namesakes(field, read), cutoff=0):
            remedy = f"did you mean {' or '.join(meant)}?"
        elif field.startswith("split.validation_"):
            remedy = "it serves select and early stopping."
        elif (
            field.endswith(".stop_on") and (needed := field.replace("stop_on", "patience")) in read
        ):
            remedy = f"it needs {needed} above 0."
        if field in swept and field not in begun:
            raise InputError(f"{cause} its values would all score the same; {remedy}")
        log.warning("%s it has no effect; %s", cause, remedy)
    for field in (field for field in swept if field.startswith("train") and field not in idle):
        for other in (other for other in _namesakes(field, read) if other not in swept):
            missed = [job.model.name for job in jobs if other.startswith(f"{job.model.section}.")]
            if names := listing(dict.fromkeys(missed)):
                log.warning("The sweep of %s does not reach %s; sweep %s too.", field, names, other)
    return experiment


def _watched(
    describe: Callable[[ConfigDict], Experiment], config: ConfigDict, suspects: Collection[str]
) -> tuple[Experiment, list[Job], set[str]]:
    """Describes one cell. Also returns a job for each model, and the fields that were read."""
    watching, read = watched(config)
    experiment = describe(watching)
    jobs = list({job.model: job for job in planned_jobs(experiment)}.values())
    sections = {job.model.section for job in jobs}
    read |= {*_OF_THE_RUN, *(f"{section}.learning_rate" for section in sections)}  # the runner's
    # `model_spec` reads these for every model, whether or not it has weights or takes `rectify`.
    stepping = {job.model.section for job in jobs if _has_weights(job)}
    read -= {f"{section}.{name}" for section in sections - stepping for name in _OF_STEPS}
    if not stepping:
        read = {f for f in read if not f.startswith(("precision", "learning_rate_ratios."))}
    if not any(job.model.model.takes_rectified for job in jobs):
        read.discard("preprocess.rectify")
    # These act only together with another setting, or with a layer.
    if not (config.get("validating") or any(job.model.stops_early for job in jobs)):
        read = {field for field in read if not field.startswith("split.validation_")}
    for name, acts_on in _CONDITIONS.items():
        if any(field.endswith(f".{name}") for field in suspects):
            active = {job.model.section for job in jobs if acts_on(job)}
            read -= {f"{section}.{name}" for section in sections - active}
    return experiment, jobs, read


def _has_batch_norm(job: Job) -> bool:
    recipe = job.model.recipe
    return bool(recipe and "batch_stats" in cost.abstract_state(recipe, job.example()).variables)


_CONDITIONS: dict[str, Callable[[Job], object]] = {
    "stop_on": lambda job: job.model.stops_early,
    "augmented_copies": lambda job: job.model.choices["augment"] and job.model.model.feature_stage,
    "settle_batches": _has_batch_norm,
}


def _has_weights(job: Job) -> bool:
    return bool(job.parameters() if job.model.model.has_discriminant else job.model.recipe)


def _namesakes(field: str, read: Collection[str]) -> list[str]:
    """The fields of other sections that were read, and have the same last word."""
    return [other for other in sorted(read) if other.endswith(f".{field.rpartition('.')[2]}")]
