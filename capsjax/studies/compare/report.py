"""Models side by side."""

import pandas as pd

from capsjax.analysis.blocks import Section
from capsjax.analysis.runs import ReportSpec, Run
from capsjax.analysis.summaries import accuracy_lines, accuracy_section, grid_table, mean_summary
from capsjax.signal.brief import describe_brief

_CURVE = ("pretrained", "repetitions")


def _summary(results: pd.DataFrame) -> str:
    text = mean_summary(_CURVE, results)
    if "take_accuracy" in results:
        takes = results.assign(accuracy=results.take_accuracy)
        text += f"\n\nOn whole takes:\n{mean_summary(_CURVE, takes)}"
    return text


def _main(rows: pd.DataFrame) -> pd.DataFrame:
    if "repetitions" not in rows:
        return rows
    most = rows.groupby("subject").repetitions.transform("max")
    return rows[~rows.pretrained & (rows.repetitions == most)]


def _sections(run: Run) -> list[Section]:
    accuracy = accuracy_section(run, f"under protocol={run.fields['protocol']}", run.main())
    sections = [accuracy, *([_calibration(run)] if "repetitions" in run.results else [])]
    if (brief := run.tables.get("brief_gestures")) is not None:
        takes = "To score whole takes too, add --config.score_takes=true."
        sections.insert(0, Section("Brief gestures", [describe_brief(brief.rest.median()), takes]))
    return sections


def _calibration(run: Run) -> Section:
    rows = run.results
    rows = rows.assign(model=rows.model + rows.pretrained.map({False: "", True: ", pretrained"}))
    caption = "By the number of the subject's repetitions trained on"
    table = grid_table(run, "calibration", caption, rows, "repetitions", "{}")
    caption += ": mean over subjects."
    plot = accuracy_lines(run, "calibration", caption, rows, "repetitions", "Repetitions")
    return Section("Calibration", [table, plot])


REPORT = ReportSpec(
    "Models compared",
    ("protocol",),
    _summary,
    _sections,
    _main,
    "with all of its training data",
    tables={"brief_gestures": {"subject": str, "rest": float}},
)
