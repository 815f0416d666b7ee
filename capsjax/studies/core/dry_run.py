"""What an experiment will train, whether it can, and what that will cost, from its description."""

import logging
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from clu.parameter_overview import count_parameters

from capsjax.errors import InputError, unknown
from capsjax.studies.core.jobs import Experiment, Job, Stage
from capsjax.studies.core.sweep import Trial
from capsjax.training import Cohort, Resources, cost
from capsjax.training.hardware.devices import members_in_gpu
from capsjax.training.monitor import format_duration

_MEMORIES_GB = (16, 40, 80)  # of common accelerators
_RESERVED = ("accuracy", "balanced_accuracy", "windows", "gesture", "decision", "step", "time_ms")

log = logging.getLogger(__name__)


class Workload(NamedTuple):
    """All the jobs of one model name. `fits` jobs like the `typical` one train together."""

    typical: Job
    parameters: dict[str, Any]
    fits: int
    jobs: list[Job]

    @property
    def steps(self) -> int:
        return sum(job.total_steps for job in self.jobs)

    @property
    def typical_steps(self) -> float:
        """The steps in units of the typical job's, as arithmetic grows with the window."""
        samples = sum(job.total_steps * job.model.windowing.window for job in self.jobs)
        return samples / self.typical.model.windowing.window


def planned_jobs(experiment: Experiment) -> list[tuple[Stage, Sequence[Job]]]:
    """Each stage with its jobs, as they would be if all earlier jobs scored the same."""
    ties: dict[str, float] = {}
    planned = []
    for stage in experiment.stages:
        check_jobs(jobs := stage.jobs_after(ties), ties)
        ties |= {job.name: 0.0 for job in jobs}
        planned.append((stage, jobs))
    return planned


def workloads(experiment: Experiment, trials: int) -> list[Workload]:
    """Lists each model's work, and refuses now what would fail hours into the run."""
    planned = planned_jobs(experiment)
    every = [job for _, jobs in planned for job in jobs]
    if not any(job.test and job.score for job in every):
        raise InputError("This study has no job with a test set, so it would have no results.")
    shapes = {model: job.parameters() for model, job in {j.model: j for j in every}.items()}
    found = {}
    for _, jobs in sorted(planned, key=lambda pair: not pair[0].typical):
        for job in jobs:
            if (name := job.model.name) not in found:
                fits = trials * sum(other.model.name == name for other in jobs)
                named = [other for other in every if other.model.name == name]
                found[name] = Workload(job, shapes[job.model], fits, trials * named)
    return list(found.values())


def check_jobs(jobs: Sequence[Job], earlier: Collection[str]) -> None:
    names, starts = set(earlier), {*earlier, *(job.name for job in jobs if not job.start)}
    for job in jobs:
        if job.name in names or {"", ".", ".."}.intersection(job.name.split("/")):
            raise InputError(f"Each job needs a relative path of its own as a name: '{job.name}'.")
        if not job.train or not set(job.train).isdisjoint(job.test):
            raise InputError(f"The job {job.name} needs training segments that it does not test.")
        if job.start and job.start not in starts:
            raise unknown("earlier job to start from named", job.start, sorted(starts))
        if taken := [column for column in job.columns if column in _RESERVED]:
            raise InputError(f"The results already use the column '{taken[0]}'; rename the job's.")
        names.add(job.name)
        job.training_sets()


def cost_rows(
    work: Sequence[Workload], trial: Trial, resources: Resources
) -> Iterator[dict[str, Any]]:
    """Yields the dry run's row for each network. It compiles a step, and trains nothing."""
    for load in work:
        if load.parameters and (recipe := load.typical.model.recipe):
            estimate = Cohort(recipe, resources).plan(load.typical.member(trial), load.fits)
            layout = estimate.device_layout
            groups = -(-load.fits // layout.size)
            yield {
                "model": load.typical.model.name,
                "parameters": count_parameters(load.parameters),
                "GFLOP a step": estimate.flops / 1e9,
                "steps in all": load.steps,
                "TFLOP in all": load.typical_steps * estimate.flops / 1e12,
                "GB a subject": estimate.member_bytes / 1e9,
                "fits": load.fits,
                "grouping here": f"{groups} x ({layout.devices} x {layout.width})",
                **{f"in {gb} GB": members_in_gpu(gb, estimate.member_bytes) for gb in _MEMORIES_GB},
            }


def log_workload(load: Workload, with_time: bool) -> None:
    job, hosts = load.typical, jax.process_count()
    log.info(
        "Training %s (%s parameters) for %s steps in all.",
        *(job.model.name, f"{count_parameters(load.parameters):,}", f"{load.steps:,}"),
    )
    if with_time and job.model.recipe:
        flops = load.typical_steps * cost.step_flops(job.model.recipe, job.example(), on_cpu=True)
        log.warning(
            "At paper size this will take at least %s on this CPU; add size=cpu to the config's"
            " arguments (--config=FILE:size=cpu) for a narrower and shorter run.",
            format_duration(flops / hosts / cost.peak_flops()),
        )
