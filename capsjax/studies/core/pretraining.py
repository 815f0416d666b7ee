"""The jobs that transfer needs before tuning: ranking people as sources, and pooling them.

The top-5 paper ranks subjects by their test accuracy. Here a held-out training repetition ranks
them, so that test data chooses nothing.
"""

import math
from collections.abc import Mapping, Sequence

from capsjax.data.splits import hold_out
from capsjax.data.subjects import Subject
from capsjax.studies.core.jobs import Accuracies, Job
from capsjax.studies.core.models import ModelSpec


def ranking_job(folder: str, model: ModelSpec, subject: Subject, steps_ratio: float) -> Job:
    name, (train, held_out) = f"{folder}/subject_{subject.label}", hold_out(subject.train)
    validation, steps = held_out if model.stops_early else (), model.steps_times(steps_ratio)
    return Job(name, model, train, held_out, validation=validation, steps=steps, score=None)


def ranked(jobs: Mapping[Subject, Job], earlier: Accuracies) -> dict[Subject, float]:
    """Each subject's held-out accuracy, with the best first and any that diverged last."""
    accuracies = [(subject, earlier.get(job.name, math.nan)) for subject, job in jobs.items()]
    return dict(sorted(accuracies, key=lambda pair: 1 if math.isnan(pair[1]) else -pair[1]))


def pretraining_job(
    name: str, model: ModelSpec, sources: Sequence[Subject], steps_ratio: float, group: str
) -> Job:
    """Trains on all the `sources`, with the random numbers of a subject named `group`."""
    train = [segment for source in sources for segment in source.train]
    steps = model.steps_times(steps_ratio)
    return Job(name, model, train, subject=group, steps=steps, z_score_per_subject=True)
