"""Delsys EMGworks's text: signals at several rates, each after an `X[s]` axis or all after one.

`Label:` lines, if they were exported, give each signal's rate, count and unit. A slower signal
ends early, or is padded with zeros.
"""

import dataclasses
import re

from capsjax.readers import rows
from capsjax.readers.clocks import read_clock
from capsjax.readers.devices import blocks
from capsjax.readers.table import Column, SampleTable

_AXIS = re.compile(r'"?X ?\[s\]')
_LABEL = re.compile(
    r'"?Label: (?P<name>.*?) Sampling frequency: (?P<rate>\d+(?:[.,]\d+)?(?:[eE][-+]?0*\d)?)\b'
    r"(?: Number of points: (?P<count>\d{1,10}))?(?:.*? Unit: (?P<unit>.*?) ?Domain)?"
)
_KINDS = {
    r"e[ck]g": "ECG",
    r"acc": "acc",
    r"gyro?": "gyro",
    r"mag": "magnetometer",
    r"fsr|load": "force",
    r"analog": "auxiliary",
    r"s?emg": "EMG",
}


def read(text: rows.Text) -> SampleTable | None:
    titles = text.titles
    if not titles or not _AXIS.match(titles[-1]):
        return None
    body = text.below(len(titles))
    dialect = body.dialect()
    if dialect.delimiter == " ":  # the names hold spaces too, so they cannot be told apart
        return None
    names = dialect.split(titles[-1].rstrip(" \t,;"))
    axes = sum(bool(_AXIS.match(name)) for name in names)
    columns, warnings = blocks.read_block(body, dialect, len(names), uneven=True)
    labels = {m["name"]: m for line in titles if (m := _LABEL.match(line[:1000]))}
    described: list[Column] = []
    axis = columns[0]
    for column, name in zip(columns, names, strict=True):
        if _AXIS.match(name):
            axis = blocks.trimmed(column, column.length(zeros=True))
            rate = clock.rate if (clock := read_clock(axis, 1.0, True)) else 0.0
            axis = dataclasses.replace(axis, name=name, unit="s", kind="time", rate=rate)
            described.append(axis)
            continue
        name, unit = (m[1], m[2]) if (m := re.fullmatch(r"(.*) \[(.*)\]", name)) else (name, "")
        column = dataclasses.replace(column, name=name, unit=unit, kind=kind_of(name))
        if label := labels.get(name):
            column = _as_labelled(column, label, axis)
            if column.kind == "EMG" and not warnings:
                warnings = blocks.shortfall(column, int(label["count"] or 0))
            if axes > 1 and described[-1] is axis:  # the label's rate is the more exact
                described[-1] = dataclasses.replace(axis, rate=column.rate)
        elif axes == 1 and column.kind:
            column = _beside_one_axis(column, axis)
            if column.kind == "EMG" and column.rate != axis.rate:
                warnings += (f"the rate of {column} is judged from its length alone",)
        else:
            column = dataclasses.replace(blocks.trimmed(column, len(axis.cells)), rate=axis.rate)
        described.append(column)
    return SampleTable(tuple(described), notes=("it is a Delsys EMGworks file",), warnings=warnings)


def kind_of(name: str) -> str:
    """Returns what a Trigno signal measures, from a name such as `Biceps: ACC.X 3`.

    What stands before the colon is the sensor's name, which is the user's to choose.
    """
    signal = name.rpartition(": ")[2]
    for word, kind in _KINDS.items():
        if re.search(rf"\b({word})[xyz]?(\b|\d)", signal, re.I):
            return kind
    return ""


def _as_labelled(column: Column, label: re.Match[str], axis: Column) -> Column:
    rate, count = float(label["rate"].replace(",", ".")), int(label["count"] or len(axis.cells))
    column = blocks.trimmed(column, count)
    if len(column.cells) > 1.05 * count and axis.rate:  # it was resampled to the axis
        rate = axis.rate
    return dataclasses.replace(column, unit=label["unit"] or column.unit, rate=rate)


def _beside_one_axis(column: Column, axis: Column) -> Column:
    """Gives a signal the rate at which it lasts as long as the axis."""
    count, whole = column.length(), len(axis.cells)
    if 0 < (unpadded := column.length(zeros=True)) < 0.9 * count:
        count = unpadded
    if not count or abs(count - whole) <= max(2, 0.01 * whole):
        return dataclasses.replace(blocks.trimmed(column, whole), rate=axis.rate)
    rate = float(f"{axis.rate * count / whole:.4g}")
    return dataclasses.replace(blocks.trimmed(column, count), rate=rate)
