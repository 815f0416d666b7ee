"""Reading a text file: in a device's layout if it has one, and otherwise as rows or as columns."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from capsjax.errors import InputError
from capsjax.readers import rows
from capsjax.readers.devices import (
    biometrics,
    labchart,
    openbci,
    opensignals,
    trigno_discover,
    trigno_emgworks,
    vicon,
)
from capsjax.readers.dialect import EMPTY, Dialect, decode, is_number
from capsjax.readers.files import SourceFile
from capsjax.readers.header import is_comment, stated_rate
from capsjax.readers.limits import MAX_COLUMNS, check_channels
from capsjax.readers.lines import find_form, read_rows
from capsjax.readers.rows import Lines, RowForm, Text
from capsjax.readers.table import Reading, SampleTable, is_transposed

_LAYOUTS = (openbci, opensignals, biometrics, labchart, vicon, trigno_discover, trigno_emgworks)
_TOP_ROWS = 10
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*([\[{"]|[-+.\deE]+\s*,))')

# A quoted cell with line breaks. Its later lines hold no delimiter, as rows after a stray quote do.
_BROKEN_CELL = r'"(?<![^\s,;|]")[^"\n]*(?:\n[^"\n\t,;|]*){1,3}"(?![^\s,;|])'
_BROKEN_ROW = re.compile(f"{_BROKEN_CELL}(?:{_BROKEN_CELL}|.)*")


def read_text(file: SourceFile, reading: Reading, channels: int | None) -> SampleTable:
    """Reads a text file as a table. `channels`, if known, helps to tell rows from columns."""
    every = _BROKEN_ROW.sub(_on_one_line, decode(file)).split("\n")
    lines = {number: line for number, line in enumerate(every, start=1) if line.strip(EMPTY)}
    if not lines:
        raise InputError(f"{file} is empty; fetch it again or remove it.")
    if _is_json(list(lines.values())):
        raise InputError(
            f"{file} is JSON, which is not read; save its samples as CSV, .npy or .mat, with a row"
            " for each sample and a column for each electrode."
        )
    text = Text(file, lines, reading.decimal, open_line=len(every))
    for layout in _LAYOUTS:
        if table := layout.read(text):
            return table
    form = find_form(file, text.sample, reading.decimal)
    if form.is_log:
        return read_rows(text, form)
    dialect, width = form.dialect, form.width
    # A row of names across the top puts the channels in columns. Titles do not count as rows.
    if len(lines) <= 2 * MAX_COLUMNS and (reading.channels_in or width > len(lines) / 2):
        long = {n: line for n, line in lines.items() if 2 * len(dialect.split(line)) > width}
        top = dialect.split(next(iter(long.values())))
        named = not any(map(is_number, top)) and width <= MAX_COLUMNS and 2 * len(set(top)) > width
        may_be_transposed = reading.channels_in or not named
        if may_be_transposed and is_transposed(file, (len(long), width), reading, channels):
            table = _read_transposed(file, long, dialect)
            titles = [line for n, line in lines.items() if n not in long]
            rate, doubts = stated_rate(titles, dialect)
            return dataclasses.replace(table, rate=rate, warnings=table.warnings + doubts)
    elif is_transposed(file, (len(lines), width), reading, channels):
        check_channels(file, len(lines))
    if top_rows := _rows_before_columns_end(text, dialect):
        form = dataclasses.replace(RowForm.like(top_rows, dialect), uneven=True)
    return read_rows(text, form)


def _on_one_line(row: re.Match[str]) -> str:
    """Moves a row's line breaks to its end, so that later lines keep their numbers."""
    return re.sub(r" *\n\s*", " ", row[0]) + "\n" * row[0].count("\n")


def _rows_before_columns_end(text: Text, dialect: Dialect) -> rows.Rows:
    """The first rows, if the later ones all stop short, as they do when a slow sensor ends."""
    first = itertools.islice(text.lines.values(), len(text.titles), len(text.titles) + _TOP_ROWS)
    top = list(map(dialect.split, first))
    if len(top) < _TOP_ROWS or not all(len(r) == len(top[0]) and is_number(r[-1]) for r in top):
        return []
    later = map(dialect.split, text.sample[: int(0.4 * len(text.sample))])
    return top if all(len(row) < len(top[0]) for row in later) else []


def _is_json(lines: Sequence[str]) -> bool:
    """Lines such as `{"a": 1, "b": 2}` are a serial log, and one above a table is its title."""
    last = lines[-1].strip()
    is_sample = len(lines) > 1 and last.startswith("{") and "[" not in last
    is_closed = len(lines) == 1 or last.endswith(("]", "}"))
    return is_closed and not is_sample and bool(_JSON_START.match("".join(lines[:3])))


def _read_transposed(file: SourceFile, lines: Lines, dialect: Dialect) -> SampleTable:
    split = {n: dialect.split(line) for n, line in lines.items() if not is_comment(line)}
    width = max(map(len, split.values()), default=0)
    for number, row in split.items():
        if any(any(other[len(row) :]) for other in split.values()):
            raise rows.ragged(file, number, len(row), width)
    turned = enumerate(map("\t".join, zip(*split.values(), strict=False)), start=1)
    text = Text(file, {number: line for number, line in turned if line.strip()}, place="in column")
    dialect = dataclasses.replace(dialect, delimiter="\t")
    table = read_rows(text, RowForm.like(rows.typical_rows(file, text.sample, dialect), dialect))
    return dataclasses.replace(table, notes=("transposed", *table.notes))
