"""From run folders to a report."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from capsjax.analysis.runs import (
    DIVIDED_TABLES,
    TABLES,
    Metric,
    PaperExperiment,
    Run,
    Schema,
    averaged_over,
    read_tables,
    with_references,
)
from capsjax.config import flat_fields, load_config
from capsjax.errors import InputError
from capsjax.studies.core import sweep
from capsjax.studies.core.workdir import read_record
from capsjax.studies.registry import report_spec


def write_report(
    folders: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str] | None = None
) -> Path:
    """Writes the report of one finished run, or a comparison of several.

    Args:
        folders: The runs' folders.
        out: The page to write; by default `report.html` or `comparison.html` in the first folder.

    Returns:
        The page's path. Its figures and tables are in a folder beside it.
    """
    from capsjax.analysis import compare_runs, page, run_page  # Matplotlib is slow to import

    paths = list(dict.fromkeys(Path(folder).expanduser().resolve() for folder in folders))
    if not paths:
        raise InputError("A report needs the folder of at least one run.")
    target = Path(out or paths[0] / ("report.html" if len(paths) == 1 else "comparison.html"))
    if target.suffix != ".html":
        raise InputError(f"A report is a web page, so name it with .html, not {target.name}.")
    runs = [_read(path, name) for path, name in zip(paths, _names(paths), strict=True)]
    content = run_page.run_page(runs[0]) if len(runs) == 1 else compare_runs.comparison_page(runs)
    page.write_page(target, content)
    return target


def _names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    depth = 1
    while len(set(names := ["/".join(path.parts[-depth:]) for path in paths])) < len(paths):
        depth += 1
    return names


def read_finished(
    path: Path, tables: Iterable[str]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Returns a finished run's record, and those of the named `tables` that it has."""
    if not (path / "results.csv").is_file():
        if (path / "config.json").is_file():
            raise InputError(
                f"{path} holds no results.csv, since its run has not finished; repeat the run's"
                " command to go on with it."
            )
        raise InputError(
            f"{path} holds no results.csv; name the --workdir of a run that has finished."
        )
    record = read_record(path)
    if not {"study", "size", "seed", "data", "split", "preprocess"} <= record["config"].keys():
        raise InputError(f"{path / 'config.json'} has lost fields; restore it, or run again.")
    schemas = {name: TABLES[name] for name in tables}
    if metric := report_spec(record["config"]["study"], ()).metric:
        scored = {*DIVIDED_TABLES, "validation"}.intersection(schemas)
        schemas |= {name: {"model": str, "subject": str, metric.column: float} for name in scored}
    if not record["config"].get("select"):  # without it, a validation.csv is the user's own file
        schemas.pop("validation", None)
    if part := record["config"].get("score_by"):
        schemas |= {
            name: {**schemas[name], part: str} for name in schemas if name in DIVIDED_TABLES
        }
    return record, read_tables(path, schemas)


def _read(path: Path, name: str) -> Run:
    record, tables = read_finished(path, TABLES)
    config = record["config"]
    if part := config.get("score_by"):
        tables["parts"] = with_references(tables)
        tables |= {n: averaged_over(part, tables[n]) for n in DIVIDED_TABLES if n in tables}
    columns = list(tables["results"])
    swept = {c: field for field, c in sweep.columns_in(config, columns).items() if c in columns}
    spec = report_spec(config["study"], [column for column in columns if column not in swept])
    if spec.across_datasets:
        tables |= _of_every_cell(path, spec.tables, swept)
    else:
        tables |= read_tables(path, spec.tables)
    differences = _departures(spec.paper, record, tables) if spec.paper else []
    # A paper's figures are plain accuracies, and so must be ours where they stand side by side.
    may_balance = "confusions" in tables and (differences or not spec.paper)
    metric = Metric.of(tables["confusions"]) if may_balance else Metric()
    metric = Metric(balanced=True) if spec.across_datasets else spec.metric or metric
    fields, versions = flat_fields(config), record.get("versions", {})
    return Run(name, fields, versions, tables, spec, swept, differences, metric)


def _of_every_cell(
    path: Path, schemas: Mapping[str, Schema], swept: Mapping[str, str]
) -> dict[str, pd.DataFrame]:
    """Joins the tables that a sweep's cells keep in their own folders, with each cell's values."""
    found: dict[str, list[pd.DataFrame]] = {}
    for folder in (path, *sorted(path.glob("sweep/*"))):
        for name, table in read_tables(folder, schemas).items():
            fields = flat_fields(read_record(folder)["config"])
            cell = {c: sweep.as_cell(fields[f]) for c, f in swept.items() if sweep.runs_in_turn(f)}
            found.setdefault(name, []).append(table.assign(**cell))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items()}


def _departures(
    paper: PaperExperiment, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> list[str]:
    """Each way in which a run is not the paper's experiment, such as "classes (13, not 53)".

    The paper's figures may stand beside the run's own only if there is none.
    """
    fields, axes = flat_fields(record["config"]), sweep.sweep_axes(record["config"])
    usual, results = flat_fields(load_config(paper.config).to_dict()), tables["results"]
    data = "simulated" if "simulated" in results else fields["data.name"]
    classes = tables["confusions"].gesture.nunique() if "confusions" in tables else paper.classes
    counts = {
        "data": (data, paper.private_data or usual["data.name"]),
        "subjects": (max(len(record["data"]), results.subject.nunique()), paper.subjects),
        "classes": (classes, paper.classes),
    }
    found = {
        aspect: f"{ours}, not {theirs}"
        for aspect, (ours, theirs) in counts.items()
        if ours != theirs
    }
    if set(fields["data.exercises"]) == set(paper.exercises):
        usual["data.exercises"] = fields["data.exercises"]
    aspects = {
        "classes": ("data.exercises", "data.paper_exercises", "data.rest"),
        "split": ("split.",),
        "preprocessing": ("preprocess.",),
        "protocol": paper.protocol_fields,
        "model size": ("size", "model.", "settings.", "variants."),
        "training length": ("train.steps", "train.batch_size", *paper.length_fields),
    }
    for aspect, prefixes in aspects.items():
        for field in (field for prefix in prefixes for field in fields if field.startswith(prefix)):
            for value in axes.get(field, [fields[field]]):
                if value != usual.get(field):
                    both = value, usual.get(field, ())
                    ours, theirs = (str(sweep.as_cell(v)) or "empty" for v in both)
                    found.setdefault(aspect, f"{field} is {ours}, not {theirs}")
    return [f"{aspect} ({how})" for aspect, how in found.items()]
