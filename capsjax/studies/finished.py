"""From a run's folder back to its models.

A folder holds weights and scores, and no windows. So the study is described again from the stored
config, which gives each job's model and segments, and each job is joined to its checkpoint.
"""

import functools
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from flax import traverse_util
from ml_collections import ConfigDict

from capsjax import user_code
from capsjax.analysis.csv_text import from_text
from capsjax.data import DATASETS
from capsjax.data.segment import as_tuples, parse_label
from capsjax.errors import InputError, listing, unknown
from capsjax.models.registry import ESTIMATORS, MODELS, model_settings
from capsjax.studies.core import sweep
from capsjax.studies.core.jobs import Experiment, Job
from capsjax.studies.core.models import settings_of
from capsjax.studies.core.trained_model import TrainedModel
from capsjax.studies.core.workdir import read_record
from capsjax.studies.registry import STUDIES
from capsjax.studies.reports import read_finished

log = logging.getLogger(__name__)


class FinishedRun:
    """A finished run, as `load_run` gives it.

    Attributes:
        config: The config that was run.
        results: The rows of `results.csv`, with accuracies from 0 to 1.
    """

    def __init__(self, folder: Path, config: ConfigDict, results: pd.DataFrame) -> None:
        self._folder, self.config, self.results = folder, config, results

    def __repr__(self) -> str:
        return f"FinishedRun({str(self._folder)!r})"

    @property
    def models(self) -> dict[str, TrainedModel]:
        """Every model, by its job's name. The first use reads the recordings.

        In a sweep, a name starts with the values that differ from the config's own, as in
        "seed=1/cnn/scratch_4/subject_8".
        """
        return _ByName((model.name, model) for _, model in self._jobs)

    def predictions(self) -> pd.DataFrame:
        """Lists what the models of `results` decided. Those that diverged are left out.

        Returns:
            A row for each model and test window: `model`, `subject`, `session`, `repetition`,
            `time_s` (from the start of the repetition to the end of the window), `gesture` and
            `decision`, then any conditions of the segments, and the study's and sweep's columns.
        """
        scored = [model for job, model in self._jobs if _is_in_results(job)]
        tables = [model.predictions() for model in scored if not model.diverged]
        return pd.concat(tables or [scored[0].predictions()[:0]], ignore_index=True)

    @functools.cached_property
    def _jobs(self) -> list[tuple[Job, TrainedModel]]:
        axes, found = sweep.sweep_axes(self.config.to_dict()), []
        columns = dict(zip(axes, sweep.columns_in(axes, list(self.results)), strict=True))
        for cell in sweep.cells(self.config):
            folder = self._folder / "sweep" / cell.name if cell.name else self._folder
            record = read_record(folder)
            experiment = _described(cell.config, record, self._folder)
            for trial in sweep.trials(cell.config):
                values = {**cell.values, **trial.values}
                swept = {columns[field]: sweep.as_cell(values[field]) for field in columns}
                prefix = f"{cell.name}/" * bool(cell.name) + trial.within("")
                found += _replayed(experiment, prefix, folder / "checkpoints" / trial.name, swept)
            _warn_of_edits([job for job, _ in found], record)
        return found


def load_run(
    folder: str | os.PathLike[str], data_path: str | os.PathLike[str] | None = None
) -> FinishedRun:
    """Opens a finished run. Nothing is trained, and nothing is written in its folder.

    Args:
        folder: The run's folder, as given to `run_study` or `--workdir`.
        data_path: Where the recordings are now, if they have moved since the run.

    Returns:
        The run, with its `config`, `results`, `models` and `predictions()`. The last two need the
        recordings, and any model or study of your own must be registered.
    """
    path = Path(folder).expanduser().resolve()
    record, tables = read_finished(path, ["results"])
    stored = {"select": "", "score_by": ""} | record["config"]  # which older runs lack
    config = ConfigDict(traverse_util.path_aware_map(lambda _, value: as_tuples(value), stored))
    if data_path is not None:
        config.data.path = str(Path(data_path).expanduser().absolute())
    elif config.data.path:
        config.data.path = _located(config.data.path, path)
    results = tables["results"].map(from_text)
    return FinishedRun(
        path, config.lock(), results.assign(subject=results.subject.map(parse_label))
    )


class _ByName(dict[str, TrainedModel]):
    def __missing__(self, name: str) -> TrainedModel:
        raise KeyError(str(unknown("model in this run named", name, self)))


class _Accuracies(Mapping[str, float]):
    """What the runner told later stages of earlier jobs, read only for those that are asked for."""

    def __init__(self, jobs: Mapping[str, tuple[Job, TrainedModel]]) -> None:
        self._jobs = dict(jobs)

    def __getitem__(self, name: str) -> float:
        job, model = self._jobs[name]
        if model.diverged or not job.test:
            return float("nan") if model.diverged else 0.0
        rows = model.predictions()
        return float((rows.gesture == rows.decision).mean())

    def __iter__(self) -> Iterator[str]:
        return iter(self._jobs)

    def __len__(self) -> int:
        return len(self._jobs)


def _replayed(
    experiment: Experiment, prefix: str, checkpoints: Path, swept: Mapping[str, Any]
) -> list[tuple[Job, TrainedModel]]:
    """One trial's jobs. A job that only serves exports may never have run, and is then left out."""
    jobs: dict[str, tuple[Job, TrainedModel]] = {}
    for stage in experiment.stages:
        for job in stage.jobs_after(_Accuracies(jobs)):
            jobs[job.name] = (
                job,
                TrainedModel(prefix + job.name, job, checkpoints / job.name, swept),
            )
    return [
        (job, model)
        for job, model in jobs.values()
        if _is_in_results(job) or (checkpoints / job.name).is_dir()
    ]


def _is_in_results(job: Job) -> bool:
    return bool(job.test and job.score) and job.table == "results"


def _located(data_path: str, run: Path) -> str:
    """A relative path counts from where the run was started, which is often above its folder."""
    if Path(data_path).expanduser().exists():
        return data_path
    return next((str(p / data_path) for p in run.parents if (p / data_path).exists()), data_path)


def _described(config: ConfigDict, record: Mapping[str, Any], run: Path) -> Experiment:
    """The run's experiment, once the recordings are known to be the run's."""
    _require_registered(config, run)
    try:
        experiment = STUDIES[config.study](config)
    except InputError as error:
        if not config.data.path or Path(config.data.path).expanduser().exists():
            raise
        raise InputError(
            f"The recordings of {run} are not at {config.data.path}; say where they are now, with"
            " load_run(folder, data_path=...)."
        ) from error
    before, now = record["data"], {str(s.label): s.fingerprint() for s in experiment.subjects}
    if changed := [label for label in before | now if before.get(label) != now.get(label)]:
        raise InputError(
            f"{run} was run on other recordings (subject {listing(changed)} changed, came or went);"
            " say where the originals are, with load_run(folder, data_path=...)."
        )
    return experiment


def _require_registered(config: ConfigDict, run: Path) -> None:
    names = [*config.get("models", ()), *([config.model.name] if "model" in config else ())]
    needed: list[tuple[str, str, Mapping[str, Any]]] = [
        ("study", config.study, STUDIES),
        ("dataset", config.data.name, DATASETS),
        *(("model", settings_of(config, name)["name"], MODELS | ESTIMATORS) for name in names),
    ]
    for kind, name, registry in needed:
        if name not in registry:
            raise InputError(
                f"{run} used the {kind} '{name}', which is not registered; first import the file"
                " that registers it."
            )


def _warn_of_edits(jobs: list[Job], record: Mapping[str, Any]) -> None:
    """An edit may be harmless, as one that returns more of a model's insides is."""
    code = record.get("code", {})
    if code.get("python") != "{}.{}".format(*sys.version_info):  # each has its own bytecode
        return
    used = [(m.settings["name"], model_settings(m.model)) for m in {job.model for job in jobs}]
    before, now = code["fingerprints"], user_code.fingerprints(used, {})
    if changed := [name for name in now if before.get(name, now[name]) != now[name]]:
        log.warning(
            "The %s changed since this run, so applying a model may not give the run's decisions.",
            listing(changed),
        )
