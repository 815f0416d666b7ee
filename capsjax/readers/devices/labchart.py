"""LabChart's text: blocks, each under lines such as `Interval=` and `ChannelTitle=`.

A row may start with a date and a time, and may end in comments such as `#* squeeze`.
"""

import dataclasses
import itertools
import re

import numpy as np

from capsjax.errors import InputError
from capsjax.readers import rows
from capsjax.readers.devices.blocks import read_block
from capsjax.readers.dialect import EMPTY, Dialect
from capsjax.readers.electrode_names import unit_scales
from capsjax.readers.header import stated_rate
from capsjax.readers.table import Column, Event, SampleTable

_SETTING = re.compile(r'"?[A-Za-z]+=')
_TITLES = re.compile(r'"?ChannelTitle="?([\t,;])')  # a spreadsheet may have changed the delimiter
_COMMENT = re.compile(r'[\s,;]"?#(?:\*|\d+) ?')  # on all the channels, or on one


def read(text: rows.Text) -> SampleTable | None:
    if not (titles := next(filter(None, map(_TITLES.match, text.titles)), None)):
        return None
    delimiter, lines = titles[1], text.lines
    blocks, settings, starts = [], {}, [0]
    for is_header, group in itertools.groupby(lines, lambda n: bool(_SETTING.match(lines[n]))):
        part = {number: lines[number] for number in group}
        if is_header:
            for key, *cells in map(Dialect(delimiter).split, part.values()):
                settings[key.removesuffix("=")] = cells or [""]
        elif "ChannelTitle" in settings:
            blocks.append(_read_block(text.having(part), settings, delimiter, starts[-1]))
            starts.append(starts[-1] + len(blocks[-1].columns[0].cells))
    if not blocks:
        raise rows.no_samples(text.file)
    first = blocks[0]
    for number, block in enumerate(blocks, start=1):
        names = [[column.name for column in one.columns] for one in (first, block)]
        if block.rate != first.rate or names[0] != names[1]:
            raise InputError(
                f"Block {number} of {text.file} has other channels or another rate than block 1;"
                " export the blocks to separate files."
            )
    return SampleTable(
        tuple(map(_joined, zip(*(block.columns for block in blocks), strict=True))),
        first.rate,
        (f"it is a LabChart file of {len(blocks)} block(s)",),
        tuple(warning for block in blocks for warning in block.warnings),
        tuple(event for block in blocks for event in block.events),
        breaks=tuple(starts[1:-1]),
    )


def _read_block(
    text: rows.Text, settings: dict[str, list[str]], delimiter: str, start: int
) -> SampleTable:
    """Reads the block whose first row is row `start` of the whole recording."""
    lines, comments = dict(text.lines), []
    for row, (number, line) in enumerate(text.lines.items(), start):
        if "#" in line:
            lines[number], *said = _COMMENT.split(line)
            labels = (label.strip(EMPTY) for label in said)
            comments += [(row, label) for label in labels if label]
    body = text.having(lines)
    dialect = dataclasses.replace(body.dialect(), delimiter=delimiter)
    names = settings["ChannelTitle"]
    names = names[: rows.filled_width([names])] if any(names) else names
    width = max(len(names), rows.filled_width(rows.typical_rows(text.file, body.sample, dialect)))
    columns, warnings = read_block(body, dialect, width)
    clocks = len(list(itertools.takewhile(_may_be_clock, columns[: width - len(names)])))
    if surplus := width - len(names) - clocks:
        warnings += (f"the last {surplus} column(s) have no ChannelTitle, so they are left out",)
    described = [dataclasses.replace(c, name="time", kind="time") for c in columns[:clocks]]
    ranges, units = ([*settings.get(key, []), *[""] * width] for key in ("Range", "UnitName"))
    for column, name, span, unit in zip(columns[clocks:], names, ranges, units, strict=False):
        unit = unit.strip("*") or span.partition(" ")[2]  # `*` is a channel without a conversion
        described.append(dataclasses.replace(column, name=name, unit=unit))
    rate, _ = stated_rate(["Interval=" + settings.get("Interval", [""])[0]], dialect)
    if comments:  # an event without a label keeps the last one from lasting into the next block
        comments.append((start + len(columns[0].cells), ""))
    events = tuple(Event(row / rate, 0.0, label) for row, label in comments if rate)
    return SampleTable(tuple(described), rate, warnings=warnings, events=events)


def _may_be_clock(column: Column) -> bool:
    """A date or a time seldom falls, where a signal does about half of the time."""
    return column.is_text or 10 * int((np.diff(column.cells) < 0).sum()) < len(column.cells)


def _joined(parts: tuple[Column, ...]) -> Column:
    """One column from each block's, in the first one's unit, since the range may have changed."""
    first, fault = parts[0], next((part.fault for part in parts if part.fault), "")
    if any(part.is_text for part in parts):
        cells = [part.cells.astype(str).astype(object) for part in parts]
    else:
        cells = [part.cells * unit_scales([part.unit], [first.unit]) for part in parts]
    return dataclasses.replace(first, cells=np.concatenate(cells), fault=fault)
