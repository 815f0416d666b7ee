"""The benchmark's report: accuracy by dataset, mean ranks, and differences from the reference."""

import pandas as pd

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Number, Row, Section, Table
from capsjax.analysis.runs import ReportSpec, Run, grouped, samples
from capsjax.analysis.statistics import mean
from capsjax.analysis.summaries import count, mean_cells, percent_table, terminal_table
from capsjax.errors import listing
from capsjax.studies.benchmark.datasets import entry_of

_SCORE = "balanced_accuracy"
_COMBINED = "Combined"


def by_dataset(rows: pd.DataFrame) -> pd.DataFrame:
    """Each model's mean over subjects in percent, with a row for each dataset."""
    by_subject = rows.groupby(["dataset", "model", "subject"], sort=False)[_SCORE].mean()
    means = 100 * by_subject.groupby(["dataset", "model"], sort=False).mean().unstack()
    return means.reindex(index=rows.dataset.unique(), columns=rows.model.unique())


def overall(means: pd.DataFrame) -> dict[str, pd.Series]:
    """The mean and the mean rank, over the datasets on which every model ran."""
    shared = means.dropna()
    ranks = shared.round(1).rank(axis=1, ascending=False)  # a tie as printed is a tie
    rows = {f"Mean of {len(shared)}": shared.mean(), f"Mean rank of {len(shared)}": ranks.mean()}
    return rows if len(shared) else {}


def differences(rows: pd.DataFrame, model: str, reference: str) -> dict[str, Number]:
    """A model's paired difference from the reference on each dataset, and then over them all."""
    paired = {}
    for dataset, group in grouped(rows, "dataset").items():
        scores = samples(group, _SCORE)
        if {model, reference} <= scores.keys():
            paired[dataset] = (scores[model] - scores[reference]).dropna()
    effects = {dataset: mean(sample, "+.1f") for dataset, sample in paired.items() if len(sample)}
    if len(effects) > 1:
        effects[_COMBINED] = mean(pd.Series([effect.value for effect in effects.values()]), "+.1f")
    return effects


def _summary(rows: pd.DataFrame) -> str:
    means = by_dataset(rows)
    table = pd.concat([means, pd.DataFrame(overall(means)).T]).rename_axis("dataset")
    return f"Balanced accuracy:\n{terminal_table(table)}"


def _sections(run: Run) -> list[Section]:
    return [_accuracy(run), _differences(run), _costs(run), _skipped(run)]


def _accuracy(run: Run) -> Section:
    table: list[Row] = [
        {
            "Dataset": dataset,
            "Kind": entry_of(dataset).kind,
            "Subjects": count(rows.subject.nunique()),
            **mean_cells(samples(rows, _SCORE)),
        }
        for dataset, rows in run.results.groupby("dataset", sort=False)
    ]
    table += [
        {"Dataset": title, **{model: Number(value) for model, value in values.items()}}
        for title, values in overall(by_dataset(run.results)).items()
    ]
    note = "The last rows count the datasets on which every model ran. Rank 1 is the best."
    return Section("Accuracy", [percent_table(run, "accuracy", run.metric.tested, table, note)])


def _differences(run: Run) -> Section:
    reference = run.fields["reference"] or run.fields["models"][-1]
    found = {m: differences(run.results, m, reference) for m in run.models if m != reference}
    if not (found := {model: effects for model, effects in found.items() if effects}):
        return Section("", [])
    names = [
        n for n in (*run.results.dataset.unique(), _COMBINED) if any(n in e for e in found.values())
    ]
    table: list[Row] = [
        {"Dataset": n, **{m: e.get(n, "") for m, e in found.items()}} for n in names
    ]
    caption = (
        f"Balanced accuracy less that of {reference}, in points, with 95% confidence intervals."
    )
    blocks: list[Block] = [
        "On a dataset, the interval is Student's over its subjects' paired differences. The"
        " combined effect is the mean of the datasets' effects, and its interval is Student's over"
        " datasets. So each dataset counts once, and the interval is for datasets like these.",
        figures.forest(
            "differences", caption, found, names, f"Points above {reference}", run.models
        ),
        Table("differences", caption, table),
    ]
    return Section(f"Against {reference}", blocks)


def _costs(run: Run) -> Section:
    costs = run.tables.get("costs", pd.DataFrame())

    def table(column: str, spec: str, caption: str) -> Table:
        rows: list[Row] = [
            {"Dataset": dataset}
            | {model: Number(own[column].mean(), spec) for model, own in grouped(group).items()}
            for dataset, group in grouped(costs, "dataset").items()
        ]
        return Table(column, caption, rows)

    timed = "Milliseconds from one window to its scores, on the run's machine."
    sizes = table("parameters", ",.0f", "Parameters, with the weights of any LDA.")
    return Section("Size and speed", [sizes, table("decision_ms", ".2f", timed)])


def _skipped(run: Run) -> Section:
    rows = run.tables.get("skipped", pd.DataFrame()).filter(["dataset", "model", "reason"])
    records = rows.drop_duplicates().rename(columns=str.capitalize).to_dict("records")
    # With `select`, a model may have been skipped only at a setting that it did not choose.
    ran = set(zip(run.results.dataset, run.results.model, strict=True))
    records = [row for row in records if (row["Dataset"], row["Model"]) not in ran]
    return Section("Skipped", [Table("skipped", "What did not run, and why.", records)])


def _facts(run: Run) -> dict[str, str]:
    people = run.results.groupby("dataset", sort=False).subject.nunique()
    return {
        "Data": listing(people.index),
        "Subjects": f"{people.sum()}, with a model each",
        "Split": "each dataset's usual one",
        "Score": "Balanced accuracy, which is the mean of the gestures' recalls.",
    }


def _people_apart(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(subject=rows.subject.astype(str) + " of " + rows.dataset)


REPORT = ReportSpec(
    "Benchmark",
    ("dataset",),
    _summary,
    _sections,
    _people_apart,
    "over the subjects of all the datasets",
    tables={
        "costs": {"dataset": str, "model": str, "parameters": float, "decision_ms": float},
        "skipped": {"dataset": str, "model": str, "reason": str},
    },
    across_datasets=_facts,
)
