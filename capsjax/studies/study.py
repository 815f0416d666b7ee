"""From a config to a run: its sweep, its tables and its report."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import jax
import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.runs import format_settings, shown
from capsjax.compat.runs import as_begun
from capsjax.errors import InputError, look_up
from capsjax.studies import user_code
from capsjax.studies.core import dry_run, runner, sweep, unread
from capsjax.studies.core.jobs import Experiment
from capsjax.studies.core.scores import ResultRow, tabulate
from capsjax.studies.core.select import Choice, validation_config
from capsjax.studies.core.workdir import Workdir, open_workdir, read_record
from capsjax.studies.registry import BUILT_IN_STUDIES, STUDIES, report_spec
from capsjax.studies.reports import write_report
from capsjax.training import Resources
from capsjax.training.hardware import hosts
from capsjax.training.hardware.backend import warn_of_unused_accelerator

Cell = tuple[sweep.SweepPoint, Experiment]

log = logging.getLogger(__name__)


def run_study(config: ConfigDict, workdir: str | os.PathLike[str]) -> pd.DataFrame:
    """Runs or resumes a config's study, and writes its tables and report.

    Args:
        config: From `capsjax.config.load_config`.
        workdir: The run's folder. One that holds another config, data or code is refused.

    Returns:
        The rows of `results.csv`, with accuracies from 0 to 1.
    """
    describe = look_up("study", config.study, STUDIES)
    with contextlib.suppress(InputError):  # a new folder, or one that is refused below
        config = as_begun(config, read_record(Path(workdir).expanduser())["config"])
    first_pass = validation_config(config) if config.get("select") else config
    sweep.cells(config)  # a bad sweep is refused before any folder is made
    user_code.forget_stale_programs()
    with open_workdir(Path(workdir), config) as folder:
        warn_of_unused_accelerator()
        # This is said before any download, which may itself take hours.
        if config.size == "paper" and jax.default_backend() == "cpu":
            log.warning(
                "Paper size is meant for accelerators and JAX sees none, so consider size=cpu; an"
                " estimate of the time follows once the recordings are read."
            )
        begun = sweep.sweep_axes(folder.earlier["config"]) if folder.earlier else {}
        cells, choice = _described(first_pass, begun), None
        if first_pass is not config:
            choice = _choose(cells, first_pass, folder, by_subject=config.select == "subject")
            cells = ((c, describe(c.config)) for c in sweep.cells(config) if choice.trials(c))
        rows = _run_cells(cells, config, folder, choice)
        tables = tabulate(rows, config, config.get("score_by", ""))
        for name, table in reversed(tables.items()):  # results.csv last: it marks a finished run
            folder.write_table(f"{name}.csv", table)
        if config.report and hosts.is_leader():
            write_report([folder.path])
    return tables["results"]


def _described(config: ConfigDict, begun: Collection[str] = ()) -> Iterator[Cell]:
    """Describes each cell only when it is due, since each holds its own recordings."""
    describe = look_up("study", config.study, STUDIES)
    for number, cell in enumerate(sweep.cells(config)):
        experiment = describe(cell.config) if number else unread.described(describe, config, begun)
        if name := config.get("score_by"):
            dry_run.check_score_by(name, dry_run.planned_jobs(experiment))
        yield cell, experiment
        del experiment  # or two cells' recordings would be held at once


def _run_cells(
    cells: Iterable[Cell], config: ConfigDict, folder: Workdir, choice: Choice | None = None
) -> list[ResultRow]:
    rows, names = [], [cell.name for cell in sweep.cells(config)]
    if any(names):
        folder.claim({})
    for cell, experiment in cells:
        if len(names) > 1:
            number, values = names.index(cell.name) + 1, format_settings(cell.values)
            log.info("Sweep cell %d of %d: %s", number, len(names), values)
        inner = open_workdir(folder.path / "sweep" / cell.name, cell.config)
        with inner if cell.name else contextlib.nullcontext(folder) as cell_folder:
            data = {str(s.label): s.fingerprint() for s in experiment.subjects}
            cell_folder.claim(data, user_code.fingerprints(cell.config, experiment))
            found = runner.run(experiment, cell, cell_folder, choice)
        rows += [dataclasses.replace(r, swept={**r.swept, **cell.values}) for r in found]
        del experiment  # frees its recordings before the next cell reads its own
    return [row for row in rows if not choice or choice.takes(row.table, row.keys, row.swept)]


def _choose(cells: Iterable[Cell], config: ConfigDict, folder: Workdir, by_subject: bool) -> Choice:
    """Scores every setting of a `validation_config`, and writes `validation.csv`."""
    folder.claim({})
    log.info("Scoring each setting on validation data.")
    with open_workdir(folder.path / "validation", config) as inner:
        rows = _run_cells(cells, config, inner)
    choice = Choice.of(rows, by_subject)
    marked = [r.with_measures(chosen=choice.takes(r.table, r.keys, r.swept)) for r in rows]
    folder.write_table("validation.csv", tabulate(marked, config, part="")["results"])
    log.info("Training and testing the chosen settings.")
    return choice


def plan_study(config: ConfigDict) -> pd.DataFrame:
    """Estimates a study's cost, as `--dry-run` does. It times a few steps, and keeps nothing.

    Args:
        config: From `capsjax.config.load_config`. Its recordings are read.

    Returns:
        A row for each network, with its parameters, arithmetic, hours, memory and grouping.
    """
    warn_of_unused_accelerator()
    selects, rows = bool(config.get("select")), []
    for cell, experiment in _described(validation_config(config) if selects else config):
        trials, resources = sweep.trials(cell.config), Resources(**cell.config.resources)
        seeds = len({trial.config.seed for trial in trials})
        passes = {"validation": len(trials), "test, if chosen": seeds}
        for name, count in passes.items() if selects else [("", len(trials))]:
            costs = dry_run.cost_rows(dry_run.workloads(experiment, count), trials[0], resources)
            rows += [{**cell.values, **({"for": name} if name else {}), **row} for row in costs]
    return pd.DataFrame(rows)


def summarise(config: ConfigDict, results: pd.DataFrame) -> str:
    """Formats a study's results for a terminal.

    Args:
        config: The config that was run.
        results: What `run_study` returned for it.

    Returns:
        A table of mean accuracies in percent, or one for each setting of a sweep.
    """
    from capsjax.analysis.summaries import terminal_summary

    data = config.data.name
    if config.study == "benchmark":
        data = f"{results.dataset.nunique()} dataset(s)"
    if "simulated" in results:
        data = "simulated data, which is no evidence of accuracy"
    what = f"study={config.study}"
    if config.study in BUILT_IN_STUDIES:
        what = f"protocol={config.protocol}" if "protocol" in config else what
        what = config.model.name if "model" in config else what
    columns, part = sweep.columns_in(config.to_dict(), results), config.get("score_by", "")
    spec = report_spec(config.study, [c for c in results if c not in (*columns.values(), part)])
    score = "scores" if spec.metric else "accuracy in percent"
    parts = [f"Mean test {score}: {what}, size={config.size}, on {data}"]
    chosen = [c for field, c in columns.items() if config.get("select") and field != "seed"]
    swept = [column for column in columns.values() if column not in chosen]
    for values, rows in results.groupby(swept, sort=False) if swept else [((), results)]:
        setting = format_settings(dict(zip(swept, values, strict=True)))
        parts.append(f"{setting}\n{terminal_summary(spec, rows, part)}".lstrip("\n"))
    if chosen:
        counts = spec.people(results).groupby(["model", *chosen], sort=False).subject.nunique()
        table = counts.rename("subjects").reset_index().map(shown).to_string(index=False)
        parts.append(f"Chosen on validation data:\n{table}")
    return "\n\n".join(parts)
