"""Studies by name. Each is a protocol, which describes its jobs, and a report."""

from collections.abc import Callable, Sequence

from ml_collections import ConfigDict

from capsjax.analysis.runs import ReportSpec
from capsjax.analysis.summaries import generic_report
from capsjax.studies import (
    benchmark,
    compare,
    dilated_lstm,
    emgcaps,
    fficaps,
    hd_dropout,
    top5,
    transfer,
)
from capsjax.studies.core.jobs import Experiment

BUILT_IN = {
    "top5": top5,
    "aligned": transfer,
    "benchmark": benchmark,
    "compare": compare,
    "dilated_lstm": dilated_lstm,
    "dropout": hd_dropout,
    "emgcaps": emgcaps,
    "fficaps": fficaps,
}
STUDIES: dict[str, Callable[[ConfigDict], Experiment]] = {
    name: package.describe for name, package in BUILT_IN.items()
}
"""Each study's protocol, by the name in a config's `study`. Assign to it to add your own."""


def report_spec(study: str, columns: Sequence[str]) -> ReportSpec:
    """Returns a study's report. A user's study is reported by the `columns` of its results."""
    return BUILT_IN[study].REPORT if study in BUILT_IN else generic_report(study, columns)
