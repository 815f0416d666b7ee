"""Studies by name. Each has a protocol and a report, which are imported when they are used."""

import functools
import importlib
from collections.abc import Callable, Sequence

from ml_collections import ConfigDict

from capsjax.analysis.runs import ReportSpec
from capsjax.studies.core.jobs import Experiment

_FOLDERS = {
    "top5": "top5",
    "aligned": "transfer",
    "benchmark": "benchmark",
    "compare": "compare",
    "dilated_lstm": "dilated_lstm",
    "dropout": "hd_dropout",
    "emgcaps": "emgcaps",
    "events": "events",
    "fficaps": "fficaps",
    "regression": "regression",
}


def _describe(study: str, config: ConfigDict) -> Experiment:
    return importlib.import_module(f"capsjax.studies.{_FOLDERS[study]}.protocol").describe(config)


BUILT_IN_STUDIES = {study: functools.partial(_describe, study) for study in _FOLDERS}
STUDIES: dict[str, Callable[[ConfigDict], Experiment]] = dict(BUILT_IN_STUDIES)
"""Each study's protocol, by the name in a config's `study`. Assign to it to add your own."""


def report_spec(study: str, columns: Sequence[str]) -> ReportSpec:
    """Returns a study's report. A user's study is reported by the `columns` of its results."""
    from capsjax.analysis.summaries import generic_report

    if study not in _FOLDERS:
        return generic_report(study, columns)
    return importlib.import_module(f"capsjax.studies.{_FOLDERS[study]}.report").REPORT
