"""The tables that studies share, on a page or in a terminal."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Number, Plot, Row, Section, Table
from capsjax.analysis.metrics import SCORES
from capsjax.analysis.runs import (
    COMMON_COLUMNS,
    Metric,
    ReportSpec,
    Run,
    Samples,
    averaged_over,
    grouped,
    in_order,
    samples,
    shown,
    shown_settings,
)
from capsjax.analysis.statistics import mean, mean_percent, pairs_of, tests_table
from capsjax.errors import listing

INTERVALS = "mean over subjects, with its 95% confidence interval"

_LARGEST_GAP = 0.02  # between accuracy and balanced accuracy, past which a terminal shows both


def count(number: int) -> Number:
    return Number(number, ",d")


def terminal_table(table: pd.DataFrame, **formats: Callable[[Any], str]) -> str:
    """The index comes first. Numbers have one decimal place, but for the columns in `formats`."""
    table = table.reset_index()
    return table.to_string(index=False, float_format="{:.1f}".format, formatters=formats, na_rep="")


def mean_cells(scores: Samples) -> dict[str, str | Number]:
    return {label: mean_percent(sample) for label, sample in scores.items()}


def model_cells(metric: Metric, model: str, sample: pd.Series) -> dict[str, str | Number]:
    return {"Model": model, "Subjects": count(len(sample)), metric.title: mean_percent(sample)}


def percent_table(run: Run, name: str, caption: str, rows: Sequence[Row], *notes: str) -> Table:
    """A table of accuracies. Its `caption` is completed by what the cells are."""
    return Table(name, f"{caption} in percent: {INTERVALS}.", rows, [*notes, *run.metric.notes])


def accuracy_table(run: Run, name: str, caption: str, rows: pd.DataFrame) -> Table:
    metric = run.metric
    others = {
        title: samples(rows, column)
        for column, title in zip(SCORES, ("Accuracy", "Balanced accuracy", "Macro F1"), strict=True)
        if column in rows and column != metric.column
    }
    table: list[Row] = [
        model_cells(metric, model, sample)
        | {"Median": Number(sample.median())}
        | {title: mean_percent(scores[model]) for title, scores in others.items()}
        for model, sample in metric.samples(rows).items()
    ]
    return percent_table(run, name, caption, table)


def accuracy_boxes(run: Run, name: str, caption: str, panels: Mapping[str, Samples]) -> Plot:
    return figures.boxes(name, caption, panels, run.metric.axis, run.models, run.metric.chance)


def accuracy_lines(
    run: Run, name: str, caption: str, rows: pd.DataFrame, column: str, axis: str
) -> Plot:
    """Each model's mean over subjects, against `column`."""
    curves = {
        model: pd.DataFrame(run.metric.samples(group, column)).mean().sort_index()
        for model, group in grouped(rows).items()
    }
    axes, chance = (axis, run.metric.axis), run.metric.chance
    return figures.lines(name, caption, {"": curves}, axes, models=run.models, chance=chance)


def gesture_table(name: str, caption: str, confusions: pd.DataFrame, over: str) -> Table:
    """Each model's right decisions for a gesture, over the windows that have it as their `over`.

    Over "gesture" that is recall. Over "decision" it is precision, or 0 if it was never decided.
    """
    table: dict[str, dict[str, str | Number]] = {}
    if len(confusions):
        right = confusions.windows.where(confusions.gesture == confusions.decision, 0)
        keys = ["gesture", "model", "subject"]
        hits = confusions.assign(right=right).groupby(keys, sort=False).right.sum()
        windows = confusions.groupby([over, *keys[1:]]).windows.sum().rename_axis(keys)
        shares = (100 * hits / windows.reindex(hits.index)).fillna(0)
        for (gesture, model), value in shares.groupby(keys[:2], sort=False).mean().items():
            table.setdefault(gesture, {"Gesture": gesture})[model] = Number(value)
    return Table(name, f"{caption} Means over subjects.", list(table.values()))


def grid_table(
    run: Run,
    name: str,
    caption: str,
    rows: pd.DataFrame,
    column: str,
    heading: str,
    paper: Mapping[str, Mapping[Any, float]] | None = None,
    down: str = "Model",
) -> Table:
    """Accuracy for each model (down) at each value of `column` (across, under `heading`)."""
    table: dict[str, dict[str, str | Number]] = {m: {down: m} for m in rows.model.unique()}
    for value, group in rows.groupby(column):
        at, title = run.metric.samples(group), heading.format(value)
        for model, row in table.items():
            row[title] = mean_percent(at[model]) if model in at else ""
            row[f"{title}, paper's"] = run.published((paper or {}).get(model, {}), value)
    return percent_table(run, name, f"{caption}. {run.metric.tested}", list(table.values()))


def accuracy_section(run: Run, how: str, rows: pd.DataFrame, first: str = "") -> Section:
    """Each model's accuracy, and tests of the `first` against the others. `how` captions it."""
    scores, caption = run.metric.samples(rows), f"{run.metric.tested} {how}".strip()
    first = first if first in scores else next(iter(scores))
    pairs = pairs_of(scores, ((first, model) for model in scores))
    measure = run.metric.title.lower()
    blocks: list[Block] = [
        accuracy_table(run, "accuracy", caption, rows),
        accuracy_boxes(run, "accuracy", f"{caption}.", {"": scores}),
        tests_table("tests", f"The {measure} of {first} against each other model's.", pairs),
    ]
    return Section("Accuracy", blocks)


def measures_section(
    run: Run, explanation: str, rows: pd.DataFrame, measures: Mapping[str, str]
) -> Section:
    """Each model's `measures`, which are columns and their titles, and tests of the main one."""
    scores, title = run.metric.samples(rows), run.metric.title
    table: list[Row] = [
        {
            "Model": model,
            "Subjects": count(len(sample)),
            **{t: mean(samples(rows, column, 1)[model], ".3g") for column, t in measures.items()},
        }
        for model, sample in scores.items()
    ]
    pairs = pairs_of(scores, ((next(iter(scores)), model) for model in scores))
    blocks: list[Block] = [
        explanation,
        Table("scores", f"Test scores: {INTERVALS}.", table),
        accuracy_boxes(run, "scores", f"{title} in percent.", {"": scores}),
        tests_table("tests", f"{title} in percent: the first model against each other.", pairs),
    ]
    return Section("Scores", blocks)


def mean_summary(conditions: Sequence[str], results: pd.DataFrame) -> str:
    """Mean and deviation over subjects in percent, by model and any columns in `conditions`."""
    columns = [name for name in ("model", *conditions) if name in results]
    percent = results.assign(accuracy=100 * results.accuracy).groupby(columns, dropna=False)
    table = percent.accuracy.agg(subjects="count", accuracy="mean", deviation="std")
    floats = results[columns].select_dtypes(float)
    return terminal_table(table, **dict.fromkeys(floats, shown))


def terminal_summary(spec: ReportSpec, rows: pd.DataFrame, score_by: str) -> str:
    """The study's table; that of balanced accuracy if it differs; and one for `score_by`."""
    whole = averaged_over(score_by, rows) if score_by else rows
    if not (metric := spec.metric):
        gaps = (whole.accuracy - whole.balanced_accuracy).groupby(whole.model).mean()
        metric = Metric(balanced=bool(spec.across_datasets or gaps.abs().max() > _LARGEST_GAP))
    parts = [spec.summary(whole)]
    if metric.balanced and not spec.across_datasets:  # whose own table is balanced
        balanced = spec.summary(whole.assign(accuracy=whole.balanced_accuracy))
        parts.append(f"The gestures are unequal, so here is balanced accuracy:\n{balanced}")
    if score_by and len(main := spec.main(rows)):
        main = main.astype({score_by: str})
        table = 100 * main.pivot_table(metric.column, score_by, "model", sort=False)
        text = terminal_table(table.reindex(in_order(main[score_by])))
        parts.append(f"{metric.title} by {score_by}:\n{text}")
    return "\n\n".join([*parts, left_out(spec.people(whole), metric)]).rstrip()


def generic_report(title: str, columns: Sequence[str]) -> ReportSpec:
    """A report for any results, in which a model under each condition counts as a model."""
    conditions = [name for name in columns if name not in COMMON_COLUMNS]

    def labelled(rows: pd.DataFrame) -> pd.DataFrame:
        settings = (
            shown_settings(row.dropna()) for _, row in rows[conditions].astype(object).iterrows()
        )
        labels = (f"{m} ({s})" if s else m for m, s in zip(rows.model, settings, strict=True))
        return rows.assign(model=list(labels))

    def sections(run: Run) -> list[Section]:
        return [accuracy_section(run, "", run.main())]

    summary = functools.partial(mean_summary, conditions)
    return ReportSpec(title, (), summary, sections, labelled, "under each condition")


def left_out(results: pd.DataFrame, metric: Metric) -> str:
    """A sentence on the subjects whose training failed, or nothing."""
    failed = list(results.subject[results[metric.column].isna()].unique())
    return f"Left out where the loss turned NaN: subject {listing(failed)}" if failed else ""
