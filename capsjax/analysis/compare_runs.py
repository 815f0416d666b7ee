"""The page that compares runs, each later one against the first."""

from collections.abc import Mapping, Sequence

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Page, Row, Section, Table
from capsjax.analysis.run_page import TESTS_EXPLAINED, facts
from capsjax.analysis.runs import Metric, Run, Samples, shown
from capsjax.analysis.statistics import Pair, tests_table
from capsjax.analysis.summaries import INTERVALS, model_cells
from capsjax.errors import InputError, listing

_UNLISTED = ("export", "report", "resources.", "data.url", "data.cache")


def comparison_page(runs: Sequence[Run]) -> Page:
    settings = {_label(run, s): part for run in runs for s, part in run.settings().items()}
    classes = {run.metric.classes for run in runs}
    metric = Metric(any(r.metric.balanced for r in runs), max(classes) if len(classes) == 1 else 0)
    if len({run.spec.metric for run in runs}) > 1:
        raise InputError("These runs are of different tasks, and share no score to compare.")
    metric = runs[0].spec.metric or metric
    scores = {name: metric.samples(run.main()) for name, run in settings.items()}
    rows: list[Row] = [
        {"Run": name} | model_cells(metric, model, sample)
        for name, models in scores.items()
        for model, sample in models.items()
    ]
    panel = {f"{m}, {name}": sample for name, run in scores.items() for m, sample in run.items()}
    models = list(dict.fromkeys(model for run in runs for model in run.models))
    tested = metric.tested
    accuracy: list[Block] = [
        _caveat(runs),
        Table("accuracy", f"{tested} in percent: {INTERVALS}.", rows, metric.notes),
        figures.boxes("accuracy", f"{tested}.", {"": panel}, metric.axis, models, metric.chance),
        tests_table("tests", f"{metric.title} against the first run's.", _pairs(settings, scores)),
    ]
    described = Section("The runs", [_facts(runs), _differences(runs)])
    return Page(
        f"Comparison of {listing(run.name for run in runs)}",
        {},
        [described, Section(metric.other[1] or "Accuracy", accuracy), TESTS_EXPLAINED],
        any(run.simulated for run in runs),
    )


def _label(run: Run, setting: str) -> str:
    label = f"{run.name} ({setting})" if setting else run.name
    return f"{label} (simulated)" if run.simulated else label


def _caveat(runs: Sequence[Run]) -> str:
    about = [facts(run) for run in runs]
    unlike = [f.lower() for f in ("Data", "Split", "Windows") if len({a[f] for a in about}) > 1]
    caveat = f"The runs differ in {listing(unlike)}, so a difference is not the models' alone."
    return caveat if unlike else ""


def _facts(runs: Sequence[Run]) -> Table:
    about = {
        f"Run {run.name}": {"Study": run.spec.title, "Scored": run.spec.main_is, **facts(run)}
        for run in runs
    }
    rows: list[Row] = [
        {"Fact": fact, **{name: stated[fact] for name, stated in about.items()}}
        for fact in next(iter(about.values()))
        if any(stated[fact] for stated in about.values())
    ]
    return Table("runs", "What each run was.", rows)


def _differences(runs: Sequence[Run]) -> Table:
    rows: list[Row] = [
        {"Field": field, **{f"Run {run.name}": shown(run.fields[field]) for run in runs}}
        for field in runs[0].fields
        if all(field in run.fields for run in runs)
        and len({shown(run.fields[field]) for run in runs}) > 1
        and not field.startswith(_UNLISTED)
    ]
    return Table("differences", "The config fields that all have, where they differ.", rows)


def _pairs(runs: Mapping[str, Run], scores: Mapping[str, Samples]) -> list[Pair]:
    """Pairs each model with the first run's of that name, or else with its first model."""
    (first, reference), *others = scores.items()
    pairs = []
    for name, models in others:
        for model, sample in models.items():
            if rival := model if model in reference else next(iter(reference), ""):
                shared = sample.index.intersection(reference[rival].index)
                same = _source(runs[name]) == _source(runs[first]) and len(shared) > 0
                label = f"{name}: {model} against {first}: {rival}"
                pairs.append(Pair(label, reference[rival], sample, same))
    return pairs


def _source(run: Run) -> tuple[object, ...]:
    """Subject 1 of one dataset is not subject 1 of another."""
    name = run.fields["data.name"]
    folder = run.fields["data.path"] if name == "folder" else ""
    return name, folder, run.simulated, run.fields.get("data.simulation.seed")
