"""From trained members to result rows, and the details behind each."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from capsjax.analysis.metrics import accuracy_row, decide
from capsjax.analysis.runs import TABLES
from capsjax.data import Segment
from capsjax.errors import listing
from capsjax.studies.core.sweep import as_cell
from capsjax.training import Outcome
from capsjax.windowing import Windowing, group_by_subject

_ONSET_BIN_MS = 50


@dataclasses.dataclass(frozen=True, eq=False)
class ResultRow:
    """A row of `results.csv`, or of another `table`.

    Its `keys` (model, subject, conditions) also label its `details`, which only results keep.
    """

    keys: Mapping[str, Any]
    measures: Mapping[str, Any]
    details: Mapping[str, pd.DataFrame]
    simulated: bool = False
    swept: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    table: str = "results"

    def with_keys(self, **keys: Any) -> "ResultRow":
        return dataclasses.replace(self, keys={**self.keys, **keys})

    def with_measures(self, **measures: Any) -> "ResultRow":
        return dataclasses.replace(self, measures={**self.measures, **measures})


def decisions_and_labels(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    assert outcome.member.test is not None and outcome.scores is not None
    return decide(outcome.scores), np.asarray(outcome.member.test.labels)


def window_labels(windowing: Windowing, segments: Sequence[Segment]) -> np.ndarray:
    gestures = windowing.gestures(segments)
    return np.repeat([gestures.index(s.gesture) for s in segments], windowing.counts(segments))


def decision_titles(titles: Sequence[str]) -> np.ndarray:
    """The name of each decision. `UNDECIDED` indexes the last."""
    return np.array([*titles, "(none)"], object)


def accuracies(outcome: Outcome, rows: Any = slice(None)) -> dict[str, float]:
    """Returns the accuracies on those `rows` of the test windows, which are NaN if it diverged."""
    row = accuracy_row(*(values[rows] for values in decisions_and_labels(outcome)))
    return row | {"accuracy": np.nan, "balanced_accuracy": np.nan} if outcome.diverged else row


def score_by_subject(
    outcome: Outcome, windowing: Windowing, test: Sequence[Segment]
) -> list[ResultRow]:
    """Returns a row for each person in `test`. The learning curve goes with the first of them."""
    people, results = group_by_subject(test), []
    owners = np.repeat([list(people).index(s.subject) for s in test], windowing.counts(test))
    curve = pd.DataFrame(outcome.curve.rows).assign(subject=listing(people))
    for owner, (label, segments) in enumerate(people.items()):
        rows, details = owners == owner, {"curves": pd.DataFrame() if owner else curve}
        if not outcome.diverged:
            decisions, labels = (values[rows] for values in decisions_and_labels(outcome))
            details["confusions"] = _confusions(decisions, labels, windowing.titles(test))
            if not windowing.whole:
                details["onset"] = _by_onset(decisions == labels, windowing, segments)
        measures = accuracies(outcome, rows)
        results.append(ResultRow({"subject": label}, measures, details, segments[0].simulated))
    return results


def tabulate(rows: Sequence[ResultRow], columns: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    """Returns each table by name, the results first. `columns` names each swept field's column."""
    records: dict[str, list[dict[str, Any]]] = {"results": []}
    for row in rows:
        keys = {**row.keys, **{columns[field]: as_cell(row.swept[field]) for field in columns}}
        record = dict.fromkeys(TABLES[row.table]) | keys | dict(row.measures)
        records.setdefault(row.table, []).append(record)
        for kind, table in row.details.items() if row.table == "results" else ():
            records.setdefault(kind, []).extend(keys | found for found in table.to_dict("records"))
    flag = {"simulated": True} if any(row.simulated for row in rows) else {}
    return {kind: pd.DataFrame(found).assign(**flag) for kind, found in records.items() if found}


def _confusions(decisions: np.ndarray, labels: np.ndarray, titles: Sequence[str]) -> pd.DataFrame:
    pairs, counts = np.unique(np.stack([labels, decisions], axis=1), axis=0, return_counts=True)
    named = decision_titles(titles)
    return pd.DataFrame(
        {"gesture": named[label], "decision": named[decision], "windows": count}
        for (label, decision), count in zip(pairs, counts, strict=True)
    )


def _by_onset(right: np.ndarray, windowing: Windowing, test: Sequence[Segment]) -> pd.DataFrame:
    """By the time at which a window ends, which is when its decision could be made."""
    ends = np.concatenate([windowing.starts(segment) for segment in test]) + windowing.window
    bins = np.ceil(np.round(1000 * ends / windowing.rate / _ONSET_BIN_MS, 6)).astype(int)
    by_time = pd.Series(right).groupby(pd.Index(_ONSET_BIN_MS * bins, name="time_ms"))
    return by_time.agg(accuracy="mean", windows="size").reset_index()
