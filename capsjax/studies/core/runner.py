"""The one loop: it shows progress, shares jobs among hosts, trains and scores."""

import dataclasses
import functools
import logging
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import pandas as pd
from clu.parameter_overview import count_parameters, get_parameter_overview
from ml_collections import ConfigDict

from capsjax.analysis.metrics import accuracy_row
from capsjax.errors import InputError
from capsjax.models.estimators import Estimator
from capsjax.studies.core import dry_run, sweep
from capsjax.studies.core.jobs import Experiment, Job, Stage, Trained
from capsjax.studies.core.models import ModelSpec
from capsjax.studies.core.scores import ResultRow, decisions_and_labels
from capsjax.studies.core.select import Choice, Due
from capsjax.studies.core.sweep import Trial
from capsjax.studies.core.workdir import Workdir
from capsjax.training import Cohort, Member, Outcome, Resources
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.estimator_cohort import EstimatorCohort
from capsjax.training.hardware import hosts
from capsjax.training.hardware.backend import log_devices
from capsjax.training.hardware.devices import is_accelerator
from capsjax.training.monitor import Monitor

Task = tuple[Trial, Job]

_KEPT_COHORTS = 8  # each holds some tens of megabytes of programs

log = logging.getLogger(__name__)


def run(
    experiment: Experiment, cell: sweep.SweepPoint, workdir: Workdir, choice: Choice | None
) -> list[ResultRow]:
    """Runs each of a cell's trials, or only as much of them as a `choice` needs."""
    config, resources = cell.config, Resources(**cell.config.resources)
    trials = choice.trials(cell) if choice else sweep.trials(config)
    due = choice.jobs(cell, experiment) if choice else lambda trial, job: job
    work = dry_run.workloads(experiment, trials=1)
    if config.export and not any(job.export for load in work for job in load.jobs):
        raise InputError("No job of this study has an `export`; remove --config.export.")
    log_devices(resources)
    for load in work:
        load.jobs = [kept for trial in trials for job in load.jobs if (kept := due(trial, job))]
        if load.parameters and load.jobs:
            name, reads = load.typical.model.name, load.typical.model.reads
            overview = get_parameter_overview(load.parameters, include_stats=False)
            workdir.write_text(f"parameters_{name}.txt", f"{overview}\nIt reads {reads}.\n")
            log.info(
                "Training %s (%s parameters) for %s steps in all. It reads %s.",
                *(name, f"{count_parameters(load.parameters):,}", f"{load.steps:,}", reads),
            )
    if config.size == "paper" and not (workdir.path / "results.csv").exists():
        dry_run.warn_of_long_run(work, resources)
    for name, make in experiment.tables.items():
        is_written = workdir.earlier and (workdir.path / f"{name}.csv").exists()
        if not is_written and (table := make()) is not None:
            workdir.write_table(f"{name}.csv", table)
    steps = sum(job.total_steps for load in work for job in load.jobs)
    with Monitor(steps, workdir.path / "tensorboard") as monitor:
        return list(_Runner(config, trials, due, workdir, monitor).run(experiment.stages))


class _Runner:
    def __init__(
        self, config: ConfigDict, trials: list[Trial], due: Due, workdir: Workdir, monitor: Monitor
    ) -> None:
        self._config, self._due, self._workdir, self._monitor = config, due, workdir, monitor
        self._checkpoints = Checkpoints(workdir.checkpoints)
        self._load_final = functools.lru_cache(2)(self._checkpoints.load_final)
        self._accuracies: dict[Trial, dict[str, float]] = {t: {} for t in trials}
        self._cohorts: dict[Hashable, Cohort] = {}
        self._finished: dict[tuple[Trial, Hashable], Job] = {}  # by `Job.training`

    def run(self, stages: Sequence[Stage]) -> Iterator[ResultRow]:
        # An accelerator leaves the cores free. Several hosts share the references out in turn.
        host_is_idle = is_accelerator() and jax.process_count() == 1
        thread, fits = ThreadPoolExecutor(1), []
        try:
            for done, stage in enumerate(stages):
                for later in stages[done + 1 :]:
                    if later.needs == done and host_is_idle:
                        fits += self._begin_fits(thread, later)
                while fits and stage.needs is not None:
                    fits.pop().result()
                yield from self._run_stage(stage)
        finally:
            thread.shutdown(cancel_futures=True)

    def _begin_fits(self, thread: Executor, stage: Stage) -> list[Future[None]]:
        """Starts to fit a reference LDA on the host, while an accelerator trains the networks.

        Its own stage then finds it finished. A reference with weights to train waits for its turn.
        """
        tasks = self._tasks(stage)
        if not tasks or not (recipe := tasks[0][1].model.recipe) or tasks[0][1].parameters():
            return []
        cohort = Cohort(recipe, folder=self._workdir.checkpoints)

        def fit(trial: Trial, job: Job) -> None:
            list(cohort.train([job.member(trial)]))

        return [thread.submit(fit, *task) for task in tasks]

    def _tasks(self, stage: Stage) -> list[Task]:
        tasks = []
        for trial, earlier in self._accuracies.items():
            dry_run.check_jobs(jobs := stage.jobs_after(earlier), earlier)
            tasks += [(trial, kept) for job in jobs if (kept := self._due(trial, job))]
        return tasks

    def _run_stage(self, stage: Stage) -> list[ResultRow]:
        rows: dict[Task, list[ResultRow]] = {task: [] for task in self._tasks(stage)}
        firsts = {(trial, job.training): job for trial, job in reversed(rows)}

        def turn(task: Task) -> tuple[bool, bool]:
            """Puts a job after any that it starts from, or whose identical training it reuses."""
            trial, job = task
            return bool(job.start), firsts[trial, job.training] is not job

        score_by = self._config.get("score_by", "")
        cohorts: dict[tuple[Hashable, ModelSpec], list[Task]] = {}
        for task in sorted(rows, key=turn):
            cohorts.setdefault((turn(task), task[1].model), []).append(task)
        for (_, model), tasks in cohorts.items():
            self._monitor.begin(stage.title)
            trainer = self._trainer(model)
            cohort = trainer if isinstance(trainer, Cohort) else None
            try:
                for (trial, job), outcome in self._train(trainer, tasks):
                    trained = Trained(job, outcome, self._checkpoints, score_by, cohort)
                    rows[trial, job] = self._finish(trial, trained)
            finally:
                trainer.checkpoints.wait()  # nothing may write once the folder is given up
        for name, make in stage.tables.items():
            tables = (make(found).assign(**t.values) for t, found in self._accuracies.items())
            self._workdir.write_table(f"{name}.csv", pd.concat(tables))
        return _grouped([row for found in rows.values() for row in found], stage.group_by)

    def _trainer(self, spec: ModelSpec) -> Cohort | EstimatorCohort:
        folder = self._workdir.checkpoints
        if spec.recipe is None:
            assert isinstance(spec.model, Estimator)
            copies = spec.choices["augment"], spec.choices["augmented_copies"]
            return EstimatorCohort(
                spec.model, spec.windowing.window, folder, self._monitor, *copies
            )
        # Stages with equal recipes share a cohort, and so its compiled programs.
        key: Hashable = spec.recipe
        try:
            hash(key)
        except TypeError:  # a user's model may hold a list
            key = spec
        resources = Resources(**self._config.resources)
        cohort = self._cohorts.pop(key, None)
        cohort = cohort or Cohort(spec.recipe, resources, folder, self._monitor)
        self._cohorts = dict([*self._cohorts.items(), (key, cohort)][-_KEPT_COHORTS:])
        return cohort

    def _train(
        self, trainer: Cohort | EstimatorCohort, tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Outcome]]:
        """Trains this host's share, and only then waits for the rest, so that hosts never deadlock.

        Members are made as they are needed, so few are held at once.
        """
        named = {trial.within(job.name): (trial, job) for trial, job in tasks}
        share = hosts.host_share(list(named))
        for outcome in trainer.train((self._member(*named[name]) for name in share), len(share)):
            yield named[outcome.member.name], outcome
        for name in sorted(named.keys() - set(share)):
            self._checkpoints.await_final(name)
            (outcome,) = trainer.train([self._member(*named[name])])
            yield named[name], dataclasses.replace(outcome, elsewhere=True)

    def _member(self, trial: Trial, job: Job) -> Member:
        start = self._load_final(trial.within(job.start)) if job.start else None
        member = job.member(trial, start and start.get("variables"))
        twin = self._finished.get((trial, job.training))
        return dataclasses.replace(member, same_as=trial.within(twin.name)) if twin else member

    def _finish(self, trial: Trial, trained: Trained) -> list[ResultRow]:
        job, outcome = trained.job, trained.outcome
        self._finished.setdefault((trial, job.training), job)
        accuracy = float("nan") if outcome.diverged else 0.0
        if job.test and not (outcome.diverged or job.model.windowing.task.needs_targets):
            accuracy = accuracy_row(*decisions_and_labels(outcome))["accuracy"]
        self._accuracies[trial][job.name] = accuracy
        if self._config.export and job.export:
            from capsjax.studies.core.export import export_decoder

            folder = self._workdir.path / "decoders" / trial.within(job.export)
            (job.save or export_decoder)(folder, job, outcome)
        rows = job.score(trained) if job.score and job.test else ()
        columns = {"model": job.model.name, "subject": None, **job.columns}
        return [
            dataclasses.replace(r, keys={**columns, **r.keys}, swept=trial.values, table=job.table)
            for r in rows
        ]


def _grouped(rows: list[ResultRow], columns: Sequence[str]) -> list[ResultRow]:
    """A stable sort, with each column's values in the order in which they first appear."""
    for column in reversed(columns):
        values = list(dict.fromkeys(row.keys[column] for row in rows))
        rows = sorted(rows, key=lambda row: values.index(row.keys[column]))
    return rows
