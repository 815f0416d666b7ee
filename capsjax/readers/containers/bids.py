"""BIDS, which keeps a recording's events and its channels' types in tables beside it."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from capsjax.errors import InputError, listing
from capsjax.readers.dialect import Dialect, decode
from capsjax.readers.files import SourceFile
from capsjax.readers.table import Event, Reading, SampleTable

_ENTITIES = r"(?:[a-z]+-[^_]+_)"  # such as `sub-01_` and `task-grips_`
_RECORDING = re.compile(rf"(?=sub-)(?P<entities>{_ENTITIES}{{1,8}})(?P<kind>emg|i?eeg)\.[eb]df")
_NAMED_BY_BIDS = re.compile(
    rf"{_ENTITIES}+\w+\..+|(participants|samples|events|channels|electrodes)\.(tsv|json)"
)
_LEVEL = re.compile(r"emg|i?eeg|(sub|ses)-.+")  # the folders between a recording and the root
_OTHER_FOLDERS = ("code", "derivatives", "phenotype", "sourcedata", "stimuli")
_GESTURE_COLUMNS = ("trial_type", "value")
_WHOLE = re.compile(r"^(\d+)\.0+$")  # a column of codes with gaps is often saved with 1.0 for 1
_TIMES = ("onset", "duration", "sample")
_MISSING = ("", "n/a", "NaN", "nan")


def side_tables(file: SourceFile) -> list[SourceFile]:
    """Returns the tables that are read with a recording. It never raises."""
    return [table for kind in ("events", "channels") if (table := _side_table(file, kind))]


def without_side_files(files: Sequence[SourceFile]) -> list[SourceFile]:
    """Leaves out all of a BIDS dataset but its raw EMG, or its EEG if it has no EMG."""
    kinds = {file: match["kind"] for file in files if (match := _RECORDING.fullmatch(file.name))}
    if not kinds:
        return list(files)
    recordings = {file for file, kind in kinds.items() if kind == "emg"} or set(kinds)
    roots = {PurePosixPath(str(file)).parents[_depth(file)] for file in recordings}
    aside = tuple(f"{root / folder}/" for root in roots for folder in _OTHER_FOLDERS)
    return [
        file
        for file in files
        if (file in recordings or not _NAMED_BY_BIDS.fullmatch(file.name))
        and not str(file).startswith(aside)
    ]


def with_side_tables(file: SourceFile, table: SampleTable, reading: Reading) -> SampleTable:
    """Gives the `table` of a recording its channels' types, and events in place of its own."""
    if channels := _side_table(file, "channels"):
        table = _with_types(table, channels)
    if events := _side_table(file, "events"):
        table = _with_events(table, events, str(reading.label_column))
    return table


def _depth(file: SourceFile) -> int:
    """How many folders lie between a recording and its dataset's root."""
    folders = PurePosixPath(str(file)).parent.parts[:-4:-1]
    return len(list(itertools.takewhile(_LEVEL.fullmatch, folders)))


def _side_table(file: SourceFile, kind: str) -> SourceFile | None:
    """The nearest table whose name has only entities of the recording's, as BIDS inherits them."""
    if not (match := _RECORDING.fullmatch(file.name)):
        return None
    entities = re.findall(_ENTITIES, match["entities"])
    found = (
        file.sibling(f"{''.join(some)}{kind}.tsv", up)
        for up in range(_depth(file) + 1)
        for count in range(len(entities), -1, -1)
        for some in itertools.combinations(entities, count)
    )
    return next(filter(None, found), None)


def _rows(file: SourceFile, *required: str) -> dict[int, dict[str, str]]:
    """Returns each line's cells that hold something, by the line's number and the column's name."""
    lines = enumerate(decode(file).split("\n"), start=1)
    cells = {number: Dialect("\t").split(line) for number, line in lines if line.strip()}
    names = cells.pop(min(cells)) if cells else required
    if lacking := [name for name in required if name not in names]:
        raise InputError(
            f"{file} has no column '{lacking[0]}'; BIDS wants a first line that names"
            f" {' and '.join(required)}, with tabs between the columns."
        )
    return {
        number: {n: cell for n, cell in zip(names, row, strict=False) if cell not in _MISSING}
        for number, row in cells.items()
    }


def _with_types(table: SampleTable, file: SourceFile) -> SampleTable:
    rows = list(_rows(file, "name", "type").values())
    by_name = {row.get("name", "")[:16].strip(): row for row in rows}  # EDF keeps no more of a name
    if len(by_name) == len(rows) and any(column.name in by_name for column in table.columns):
        rows = [by_name.get(column.name, {}) for column in table.columns]
    elif len(rows) != len(table.columns):
        warning = f"the channels are not those of {file.name}, so its types are not used"
        return dataclasses.replace(table, warnings=(*table.warnings, warning))
    types = [row.get("type", "").upper() for row in rows]
    others = set(types) - {"", "EMG"} if "EMG" in types else set()
    columns = tuple(
        dataclasses.replace(column, kind="unused" if kind in others else kind or column.kind)
        for column, kind in zip(table.columns, types, strict=True)
    )
    bad = [
        column
        for column, kind, row in zip(table.columns, types, rows, strict=True)
        if kind == "EMG" and row.get("status") == "bad"
    ]
    return dataclasses.replace(
        table,
        columns=columns,
        notes=(*table.notes, "the channels' types come from channels.tsv"),
        warnings=table.warnings + ((f"{file.name} marks {listing(bad)} as bad",) if bad else ()),
    )


def _with_events(table: SampleTable, file: SourceFile, wanted: str) -> SampleTable:
    rows = _rows(file, "onset", "duration")
    names = list(dict.fromkeys(name for row in rows.values() for name in row if name not in _TIMES))
    # A `trial_type` such as "stimulus" throughout leaves the classes to `value`.
    varied = [n for n in _GESTURE_COLUMNS if len({r[n] for r in rows.values() if n in r}) > 1]
    column = next((name for name in (wanted, *varied, *_GESTURE_COLUMNS) if name in names), None)
    if column is None:
        doubt = f"{file.name} has no trial_type; give --label-column one of {listing(names)}"
        return dataclasses.replace(table, warnings=(*table.warnings, doubt)) if names else table

    def seconds(number: int, name: str) -> float:
        value = Dialect("\t").number(cell := rows[number].get(name, "0"))
        if value is None or not math.isfinite(value):
            raise InputError(
                f"{file} has the {name} '{cell[:40]}' on line {number}; give it in seconds, as 1.5."
            )
        return value

    labels = {n: _WHOLE.sub(r"\1", row[column]) for n, row in rows.items() if column in row}
    timed = [number for number in labels if "onset" in rows[number]]
    events = tuple(Event(seconds(n, "onset"), seconds(n, "duration"), labels[n]) for n in timed)
    untimed = len(labels) - len(timed)
    return dataclasses.replace(
        table,
        notes=(*table.notes, f"the events come from the column {column} of events.tsv"),
        warnings=table.warnings + ((f"{untimed} event(s) have no onset",) if untimed else ()),
        events=events,
        events_column=column,
    )
