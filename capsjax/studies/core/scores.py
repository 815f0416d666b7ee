"""From trained members to result rows, and the details behind each."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.metrics import SCORES, accuracy_row, decide
from capsjax.analysis.runs import DIVIDED_TABLES, TABLES
from capsjax.data import Segment
from capsjax.errors import listing
from capsjax.segment import Label, sort_labels
from capsjax.studies.core.sweep import as_cell, column_names, sweep_axes
from capsjax.training import Outcome
from capsjax.windowing import Windowing, group_by_subject

_ONSET_BIN_MS = 50


@dataclasses.dataclass(frozen=True, eq=False)
class ResultRow:
    """A row of `results.csv`, or of another `table`.

    Its `keys` (model, subject, conditions) also label its `details`, which only results keep.
    `parts` has the scores for each value of a config's `score_by`.
    """

    keys: Mapping[str, Any]
    measures: Mapping[str, Any]
    details: Mapping[str, pd.DataFrame]
    simulated: bool = False
    swept: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    table: str = "results"
    parts: Mapping[Label, Mapping[str, float]] = dataclasses.field(default_factory=dict)

    def with_keys(self, **keys: Any) -> "ResultRow":
        return dataclasses.replace(self, keys={**self.keys, **keys})

    def with_measures(self, **measures: Any) -> "ResultRow":
        return dataclasses.replace(self, measures={**self.measures, **measures})


def decisions_and_labels(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    assert outcome.member.test is not None and outcome.scores is not None
    return decide(outcome.scores), np.asarray(outcome.member.test.labels)


def decision_titles(titles: Sequence[str]) -> np.ndarray:
    """The name of each decision. `UNDECIDED` indexes the last."""
    return np.array([*titles, "(none)"], object)


def score_by_subject(
    outcome: Outcome, windowing: Windowing, test: Sequence[Segment], score_by: str
) -> list[ResultRow]:
    """Returns a row for each person in `test`. The learning curve goes with the first of them."""
    people, results = group_by_subject(test), []
    owners = np.repeat([list(people).index(s.subject) for s in test], windowing.counts(test))
    curve = pd.DataFrame(outcome.curve.rows).assign(subject=listing(people))
    for owner, (label, segments) in enumerate(people.items()):
        rows, details = owners == owner, {"curves": pd.DataFrame() if owner else curve}
        decisions, labels = (values[rows] for values in decisions_and_labels(outcome))
        if not outcome.diverged:
            details["confusions"] = _confusions(decisions, labels, windowing.titles(test))
            if not windowing.whole:
                details["onset"] = _by_onset(decisions == labels, windowing, segments)
        values = [part_labels(segment)[score_by] for segment in segments] if score_by else []
        parts = {}
        for value in sort_labels(values):
            at = np.repeat([own == value for own in values], windowing.counts(segments))
            parts[value] = _scores(decisions[at], labels[at], outcome.diverged)
        keys, measures = {"subject": label}, _scores(decisions, labels, outcome.diverged)
        results.append(ResultRow(keys, measures, details, segments[0].simulated, parts=parts))
    return results


def tabulate(rows: Sequence[ResultRow], config: ConfigDict, part: str) -> dict[str, pd.DataFrame]:
    """Returns each table by name, the results first. `part` is any label that divides the rows."""
    taken = [name for r in rows if r.table == "results" for name in (*r.keys, *r.measures)]
    columns = column_names(sweep_axes(config.to_dict()), [*taken, config.get("score_by", "")])
    records: dict[str, list[dict[str, Any]]] = {"results": []}
    for row in rows:
        keys = {**row.keys, **{columns[field]: as_cell(row.swept[field]) for field in columns}}
        parts = [dict(row.measures)]
        if part and row.table in DIVIDED_TABLES:
            parts = [{part: v, **row.measures, **s} for v, s in row.parts.items()]
        first = dict.fromkeys(n for n in TABLES[row.table] if n in keys or n in row.measures) | keys
        records.setdefault(row.table, []).extend(first | measures for measures in parts)
        for kind, table in row.details.items() if row.table == "results" else ():
            records.setdefault(kind, []).extend(keys | found for found in table.to_dict("records"))
    flag = {"simulated": True} if any(row.simulated for row in rows) else {}
    tables = {kind: pd.DataFrame(found).assign(**flag) for kind, found in records.items() if found}
    # `macro_f1` goes last, since programs may count on the places of the other columns.
    return {kind: t[sorted(t, key=lambda name: name == "macro_f1")] for kind, t in tables.items()}


def _scores(decisions: np.ndarray, labels: np.ndarray, diverged: bool) -> dict[str, float]:
    return accuracy_row(decisions, labels) | dict.fromkeys(SCORES if diverged else (), np.nan)


def part_labels(segment: Segment) -> dict[str, Label]:
    """What a segment can be scored by."""
    session = {"session": segment.session} if segment.session else {}
    return {**session, "repetition": segment.repetition, **segment.conditions}


def _confusions(decisions: np.ndarray, labels: np.ndarray, titles: Sequence[str]) -> pd.DataFrame:
    pairs, counts = np.unique(np.stack([labels, decisions]), axis=1, return_counts=True)
    gestures, decided = decision_titles(titles)[pairs]
    return pd.DataFrame({"gesture": gestures, "decision": decided, "windows": counts})


def _by_onset(right: np.ndarray, windowing: Windowing, test: Sequence[Segment]) -> pd.DataFrame:
    """Accuracy by the time at which a window ends, which is when it could be decided."""
    ends = windowing.ends(test)
    bins = np.ceil(np.round(1000 * ends / windowing.rate / _ONSET_BIN_MS, 6)).astype(int)
    by_time = pd.Series(right).groupby(pd.Index(_ONSET_BIN_MS * bins, name="time_ms"))
    return by_time.agg(accuracy="mean", windows="size").reset_index()
