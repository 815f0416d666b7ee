"""Right gestures against false events."""

import pandas as pd

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Number, Row, Section, Table
from capsjax.analysis.runs import Metric, ReportSpec, Run, grouped
from capsjax.analysis.summaries import measures_section, terminal_table

_MEASURES = {"right": "Right", "false_per_minute": "False a minute", "delay_ms": "Delay (ms)"}
_MOST_DRAWN = 4  # false events a minute
_EXPLAINED = (
    "People are left out in folds. 'others' learnt from the other people alone, 'tuned' went on"
    " from it with a person's first {repetitions} repetitions, and 'own' learnt those from scratch."
    " A take is right if it holds exactly one event, of its gesture. Every event in the person's"
    " everyday activity is false. Delay is the median from a right take's peak of activity."
    " Thresholds were chosen on other people. Of the references, 'window_steady' is the usual"
    " decoder on the same repetitions, and 'whole_gesture' is handed each gesture after learning"
    " the person's whole training set."
)


def _sections(run: Run) -> list[Section]:
    explained = _EXPLAINED.format(repetitions=run.fields["repetitions"])
    curves = {}
    for model, rows in grouped(run.tables["thresholds"]).items():
        means = rows.groupby("threshold")[["right", "false_per_minute"]].mean()
        drawn = means[means.false_per_minute <= _MOST_DRAWN]
        curves[model] = 100 * drawn.set_index("false_per_minute").right
    caption = "Means over subjects as the threshold moves. Test scores must not choose a threshold."
    axes = "False events a minute", "Right gestures (%)"
    trade = figures.lines("thresholds", caption, {"": curves}, axes, models=run.models)
    confusions: list[Block] = [
        figures.confusion(f"confusion_{model}", model, rows, model, "takes")
        for model, rows in grouped(run.tables["confusions"]).items()
    ]
    return [
        measures_section(run, explained, run.with_references, _MEASURES),
        Section(
            "False events", [trade, _by_activity(run.tables.get("activities", pd.DataFrame()))]
        ),
        Section("Confusions", confusions),
    ]


def _by_activity(rows: pd.DataFrame) -> Table:
    table: list[Row] = [
        {"Activity": activity}
        | {
            model: Number(r.events.sum() / r.minutes.sum(), ".2f")
            for model, r in grouped(own).items()
        }
        for activity, own in grouped(rows, "activity").items()
    ]
    return Table("activities", "False events a minute in each activity, over all subjects.", table)


def _summary(results: pd.DataFrame) -> str:
    means = results.groupby("model", sort=False)[list(_MEASURES)].mean()
    return terminal_table(means, right="{:.1%}".format, false_per_minute="{:.2f}".format)


_KEYS = {"model": str, "subject": str}
REPORT = ReportSpec(
    "Brief gestures as events",
    tuple(_MEASURES),
    _summary,
    _sections,
    lambda rows: rows,
    "at the threshold that validation chose",
    tables={"thresholds": _KEYS | {"threshold": float}, "activities": _KEYS | {"activity": str}},
    metric=Metric(other=("right", "Right gestures")),
)
