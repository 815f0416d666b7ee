"""One run's page: what was run, the study's sections, and those that every study has."""

import dataclasses
import re
from collections.abc import Sequence

import pandas as pd

from capsjax.analysis import figures
from capsjax.analysis.blocks import Block, Number, Page, Row, Section, Table
from capsjax.analysis.runs import Metric, Run, grouped, in_order, qualified, shown, shown_settings
from capsjax.analysis.statistics import mean_percent, pairs_of, tests_table
from capsjax.analysis.summaries import (
    INTERVALS,
    count,
    gesture_table,
    left_out,
    mean_cells,
    model_cells,
    percent_table,
)
from capsjax.errors import listing

TESTS_EXPLAINED = Section(
    "Reading the tests",
    [
        "A difference is the first named minus the second, with its 95% confidence interval. All"
        " tests are two-sided. Accuracies of the same subjects get the paired t test where their"
        " differences pass the D'Agostino-Pearson test of normality, which needs 8 subjects and is"
        " rough below 20, and otherwise the Wilcoxon signed-rank test. Epochs and times always get"
        " Wilcoxon's. Different subjects get the Mann-Whitney test.",
        "The effect size d is the mean difference over its standard deviation, and r is the"
        " rank-biserial correlation, from -1 to 1. Marks are for the corrected p: * below 0.05,"
        " ** below 0.01, *** below 0.001, **** below 0.0001, and ns for not significant.",
    ],
)


def run_page(run: Run) -> Page:
    settings = run.settings()
    sections = [_choice(run)] if "validation" in run.tables else []
    sections += [_sweep(run)] if len(run.swept) > len(run.axes) or "" not in settings else []
    for number, (setting, part) in enumerate(settings.items(), start=1):
        own = (*run.spec.sections(part), _by_condition(part))
        sections += [_at_setting(section, setting, number) for section in own]
    if not run.spec.across_datasets:
        setting, first = next(iter(settings.items()))
        makers = [_curves] if run.spec.metric else [_by_gesture, _confusions, _curves, _onset]
        details = (make(first) for make in makers)
        sections += [*(_at_setting(section, setting, 1) for section in details), TESTS_EXPLAINED]
    failures = left_out(run.spec.people(run.with_references), run.metric)
    about = facts(run) | {"References": _references(run), "Failures": failures}
    return Page(f"{run.spec.title}: {run.name}", about, sections, run.simulated)


def facts(run: Run) -> dict[str, str]:
    fields, subjects = run.fields, in_order(run.results.subject)
    window, hop, transient = (
        " or ".join(map(shown, run.values(f"preprocess.{name}_ms")))
        for name in ("window", "hop", "transient")
    )
    data, swept = fields["data.name"], listing(run.swept)
    return {
        "Data": f"{data} (simulated)" if run.simulated and data != "simulated" else data,
        "Path": fields["data.path"] if data == "folder" else "",
        "Pattern": fields.get("data.pattern", ""),
        "Subjects": f"{len(subjects)} ({listing(subjects)})",
        "Split": f"trained on {_split_set(run, 'train')}; tested on {_split_set(run, 'test')}",
        "Windows": f"{window} ms every {hop} ms,"
        + (" from the whole" if transient == "0" else f" from the first {transient} ms")
        + " of each repetition, without voting",
        "Score": _score(run),
        "Model size": f"size={fields['size']}",
        "The paper": _against_the_paper(run),
        "Seed": listing(run.values("seed")),
        "Swept": f"{swept}; chosen on validation data" if fields.get("select") else swept,
        "Versions": listing(
            f"{name} {run.versions[name]}" for name in ("capsjax", "jax") if name in run.versions
        ),
        **(run.spec.across_datasets(run) if run.spec.across_datasets else {}),
    }


def _score(run: Run) -> str:
    part, sentences = run.fields.get("score_by"), []
    if run.metric.balanced:
        sentences.append(
            "The gestures have unequal numbers of test windows, so the tables, plots and tests use"
            " balanced accuracy, which is the mean of the gestures' recalls."
        )
    sentences += run.metric.notes
    if part:
        sentences.append(f"Each {part} is scored apart, and a subject's score is their mean.")
    return " ".join(sentences)


def _against_the_paper(run: Run) -> str:
    if run.departures:
        return f"Its figures are not shown, since this run differs in {'; '.join(run.departures)}."
    alike = "Its figures stand beside ours, since data, classes, size and training length match."
    return alike if run.as_published else ""


def _references(run: Run) -> str:
    if "reference" not in run.tables:
        return ""
    names = listing(run.tables["reference"].model.unique())
    return f"{names}: not in the paper, and added by us on the same windows, split and subjects."


def _split_set(run: Run, role: str) -> str:
    parts = (
        _named(kind, chosen)
        for kind in ("repetition", "session")
        if (chosen := run.fields[f"split.{role}_{kind}s"])
    )
    where = run.fields.get(f"split.{role}_where")
    return (" of ".join(parts) or "everything") + (f" where {where}" if where else "")


def _named(kind: str, labels: Sequence[object]) -> str:
    """As in "session 1" or "sessions 1, 2"."""
    return f"{kind if len(labels) == 1 else f'{kind}s'} {listing(labels)}" if labels else ""


def _at_setting(section: Section, setting: str, number: int) -> Section:
    if not setting:
        return section
    blocks: list[Block] = [
        block
        if isinstance(block, str)
        else dataclasses.replace(
            block, name=f"{block.name}_setting_{number}", caption=f"{block.caption} At {setting}."
        )
        for block in section.blocks
    ]
    return Section(f"{section.title} ({setting})", blocks)


def _sweep(run: Run) -> Section:
    rows: list[Row] = []
    metric = run.metric
    for setting, part in run.settings().items():
        main = part.main()
        for model, sample in metric.samples(main).items():
            row = {"Setting": setting} | model_cells(metric, model, sample)
            if "seed" in run.swept:
                by_seed = 100 * main[main.model == model].groupby("seed")[metric.column].mean()
                row |= {"Seeds": count(len(by_seed)), "SD over seeds": Number(by_seed.std())}
            rows.append(row)
    caption = f"{metric.tested} in percent, {run.spec.main_is}: {INTERVALS}."
    notes = ["Here and below, a subject's seeds are averaged first."] if "seed" in run.swept else []
    warning = (
        "These rows are test scores, and must not choose a setting or a seed: the best of them"
        " looks better than it is."
    )
    if run.axes and not run.fields.get("select"):
        warning += " To choose on validation data, run with --config.select=all or subject."
    return Section("Sweep", [warning, Table("sweep", caption, rows, [*notes, *metric.notes])])


def _choice(run: Run) -> Section:
    tried, table = run.spec.people(run.tables["validation"]), []
    metric = run.spec.metric or Metric(balanced=True)
    if "protocol" in tried and tried.protocol.nunique() > 1:  # each chooses for itself
        tried = qualified(tried, "protocol")
    for model, rows in grouped(tried).items():
        settings = rows.groupby(run.axes, sort=False, dropna=False)
        shared = set.intersection(*(set(group.subject) for _, group in settings))  # as in select.py
        for values, group in settings:
            scores = 100 * group[metric.column].fillna(0).groupby(group.subject).mean()
            takers = in_order(group.subject[group.chosen.astype(bool)])
            row: Row = {
                "Model": model,
                "Setting": shown_settings(dict(zip(run.axes, values, strict=True))),
                run.metric.other[1] or "Balanced validation accuracy": mean_percent(
                    scores[scores.index.isin(shared)]
                ),
                "Chosen for": "all" if len(takers) == len(scores) else _named("subject", takers),
            }
            table.append(row)
    whom = "for each subject" if run.fields["select"] == "subject" else "over all subjects"
    explanation = (
        "Every setting trained without the validation set, and was scored on it. Each model's best"
        f" setting {whom} then trained on the whole training set. Only that one was tested, and"
        " all the scores below this section are its own."
    )
    caption = f"Validation scores in percent: {INTERVALS}. A model that diverged scores 0."
    return Section("Chosen on validation", [explanation, Table("validation", caption, table)])


def _by_condition(run: Run) -> Section:
    """The scores for each value of the config's `score_by`, and tests within and between those."""
    if not (part := run.fields.get("score_by")):
        return Section("", [])
    rows, metric, name, title = run.main("parts"), run.metric, f"by_{part}", part.capitalize()
    groups = {value: rows[rows[part] == value] for value in in_order(rows[part])}
    scores = {value: metric.samples(group) for value, group in groups.items()}
    table: list[Row] = [
        {title: value, "Subjects": count(group.subject.nunique()), **mean_cells(scores[value])}
        for value, group in groups.items()
    ]
    models, values = list(grouped(rows)), list(groups)
    of_models, of_values = [], []
    for value, at in scores.items():
        of_models += pairs_of(at, ((models[0], model) for model in models), f"{title} {value}: ")
    for model, group in grouped(rows).items():
        against_first = ((value, values[0]) for value in values)
        of_values += pairs_of(metric.samples(group, part), against_first, f"{model}: {part} ")
    # Only numbered sessions or repetitions are known to have an order. Postures 1 to 4 have none.
    is_numbered = len({re.sub("[0-9]+", "0", value) for value in values}) == 1
    joined = is_numbered and part in ("session", "repetition")
    caption = f"{metric.tested} in each {part}, {run.spec.main_is}"
    blocks: list[Block] = [
        percent_table(run, name, f"{caption},", table),
        figures.by_condition(run, name, f"{caption}.", scores, title, joined),
        tests_table(f"tests_{name}", f"The first model against each other, by {part}.", of_models),
        tests_table(f"tests_between_{part}", f"Each {part} against the first.", of_values),
    ]
    return Section(f"Accuracy by {part}", blocks)


def _by_gesture(run: Run) -> Section:
    rows, main_is = run.main("confusions"), run.spec.main_is
    recall = (
        f"Recall: the percent of a gesture's test windows that were decided rightly, {main_is}."
    )
    precision = (
        "Precision: the percent of the decisions for a gesture that were right, or 0 if there were"
        f" none, {main_is}."
    )
    tables = [
        gesture_table("recall", recall, rows, "gesture"),
        gesture_table("precision", precision, rows, "decision"),
    ]
    return Section("Precision and recall by gesture", tables)


def _confusions(run: Run) -> Section:
    models = grouped(run.main("confusions"))
    plots = [
        figures.confusion(f"confusion_{model}", model, rows, fold=model if number else "")
        for number, (model, rows) in enumerate(models.items())
    ]
    return Section("Confusions", [f"Each model {run.spec.main_is}.", *plots] if plots else [])


def _curves(run: Run) -> Section:
    models, blocks = grouped(run.main("curves")), []
    measure, scale, unit = ("loss", 1, "") if run.spec.metric else ("accuracy", 100, " (%)")
    for number, group in enumerate(figures.in_colours(models), start=1):
        rows = pd.concat(group.values())
        held_out = rows[f"validation_{measure}"].notna().any()
        value = f"{'validation' if held_out else 'train'}_{measure}"
        panels = {
            f"Subject {subject}": {
                model: scale * curve.groupby("step")[value].mean()
                for model, curve in grouped(group).items()
            }
            for subject, group in rows.groupby("subject", sort=False)
        }
        where = "the held-out training repetition" if held_out else "the training batches"
        caption = f"{measure.capitalize()} on {where} as training went on, {run.spec.main_is}."
        axes = ("Training steps", f"{'Validation' if held_out else 'Training'} {measure}{unit}")
        name = f"learning_curves_{number}"
        blocks.append(figures.lines(name, caption, panels, axes, models=run.models))
    return Section("Learning curves", blocks)


def _onset(run: Run) -> Section:
    curves = {model: _onset_curve(rows) for model, rows in grouped(run.main("onset")).items()}
    caption = (
        f"Test accuracy by the time at which a window ends, {run.spec.main_is}. Time counts from"
        " the start of the repetition as the dataset marks it, which may be the cue. A curve stops"
        " where fewer than half of the repetitions are left."
    )
    if run.metric.balanced:
        caption += " This is plain accuracy, in which every window counts the same."
    axes = ("Time since onset (ms)", "Test accuracy (%)")
    blocks = [
        figures.lines(f"onset_{number}", caption, {"": group}, axes, models=run.models)
        for number, group in enumerate(figures.in_colours(curves), start=1)
    ]
    return Section("Accuracy against time since onset", blocks)


def _onset_curve(rows: pd.DataFrame) -> pd.Series:
    by_time = rows.assign(right=rows.accuracy * rows.windows).groupby("time_ms")
    windows = by_time.windows.sum()
    last = windows.index[windows >= windows.max() / 2].max()
    return (100 * by_time.right.sum() / windows).loc[:last]
