"""How closely each model follows the targets."""

import pandas as pd

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Number, Row, Section, Table
from capsjax.analysis.runs import Metric, ReportSpec, Run, grouped
from capsjax.analysis.summaries import measures_section, terminal_table

_MEASURES = {"r2": "R2", "correlation": "Correlation", "rmse": "RMSE", "jitter": "Jitter"}
_EXPLAINED = (
    "A subject's test repetitions are joined in random order into one stream. R2 is 1 minus the"
    " summed squared error over the summed variance, so the targets that vary most count most."
    " Correlation is the mean over targets, and RMSE is in the targets' own units. Jitter is the"
    " deviation of the estimate's steps over that of the true ones, so 1 is natural."
)


def _sections(run: Run) -> list[Section]:
    scores = measures_section(run, _EXPLAINED, run.with_references, _MEASURES)
    tables = [_by("subject", run.with_references), _by("target", run.tables["targets"])]
    return [scores, Section("By subject and by target", tables), Section("Traces", _traces(run))]


def _by(column: str, rows: pd.DataFrame) -> Table:
    means = rows.groupby([column, "model"], sort=False)[list(_MEASURES)].mean()
    table: list[Row] = [
        {column.capitalize(): label, "Model": model}
        | {title: Number(row[name], ".3g") for name, title in _MEASURES.items()}
        for (label, model), row in means.iterrows()
    ]
    return Table(f"by_{column}", f"Each {column}'s mean scores.", table)


def _traces(run: Run) -> list[Block]:
    plots: list[Block] = []
    for number, (subject, own) in enumerate(grouped(run.tables["traces"], "subject").items()):
        panels = {}
        for target, rows in grouped(own, "target").items():
            first = rows.drop_duplicates(["model", "time_s"]).set_index("time_s")  # of the seeds
            estimates = {model: trace.value for model, trace in grouped(first).items()}
            panels[f"Target {target}"] = {"true": first["true"].groupby("time_s").first()}
            panels[f"Target {target}"] |= estimates
        caption = f"Subject {subject}: the start of the test, for the targets that vary most."
        axes, name = ("Time (s)", "Value"), f"traces_{number + 1}"
        plots.append(figures.lines(name, caption, panels, axes, 0, False, run.models, across=1))
    return plots


def _summary(results: pd.DataFrame) -> str:
    means = results.groupby("model", sort=False)[list(_MEASURES)].mean()
    return terminal_table(means, **dict.fromkeys(_MEASURES, "{:.3f}".format))


_TARGET = {"model": str, "subject": str, "target": str}
REPORT = ReportSpec(
    "Regression",
    tuple(_MEASURES),
    _summary,
    _sections,
    lambda rows: rows,
    "on its subject's test stream",
    tables={"targets": _TARGET | {"r2": float}, "traces": _TARGET | {"time_s": float}},
    metric=Metric(other=("r2", "R2")),
)
