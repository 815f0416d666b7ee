"""What the user says about a file, and the table that every format is read into."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from capsjax.errors import InputError, listing
from capsjax.readers.limits import MAX_COLUMNS, check_channels
from capsjax.segment import Label

FEW_COLUMNS = 32  # too few to be samples, since they would not fill one window


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read your own files. Each field is the command-line option of the same name.

    A field left at its default is worked out from the file, as docs/own_files.md describes.

    Attributes:
        rate: The sampling rate, in Hz. 0 takes it from a header, a variable or a time column.
        pattern: What each file's path says of it, as in "R_{repetition}_C_{gesture}.csv". It may
            also have `{subject}`, `{session}` and `*`.
        columns: The electrodes in ring order: header names, numbers from 1, or ranges like "2-9".
        label_column: The column of gestures: a header name, a number from 1, or a variable.
        repetition_column: The column of repetitions, given in the same way.
        variable: The signal's name where a file holds several: a variable such as "trial.emg", a
            stream or a sheet.
        channels_in: Whether the channels are the file's "columns" or its "rows".
        decimal: The decimal mark of a text file, "." or ",".
        exclude: Gestures to leave out, such as a class 0 that means "unmarked".
        samples_per_row: How many consecutive samples of the channels each row holds. 0 takes it to
            be one, but refuses a table that seems to have several.
        targets: The continuous targets, such as joint angles: columns, given as the electrodes
            are, or a variable such as "glove". With them, a file needs no labels.
    """

    rate: float = 0.0
    pattern: str = ""
    columns: tuple[Label, ...] = ()
    label_column: Label = ""
    repetition_column: Label = ""
    variable: str = ""
    channels_in: str = ""
    decimal: str = ""
    exclude: tuple[Label, ...] = ()
    samples_per_row: int = 0
    targets: tuple[Label, ...] = ()

    def __post_init__(self) -> None:
        if not (math.isfinite(self.rate) and self.rate >= 0):
            raise InputError(f"--rate is {self.rate}; give the samples per second, as in 1000.")
        if self.samples_per_row < 0:
            raise InputError(f"--samples-per-row is {self.samples_per_row}; give 1 or more.")
        if self.channels_in not in ("", "columns", "rows"):
            raise InputError(f"--channels-in is '{self.channels_in}'; give columns or rows.")
        if self.decimal not in ("", ".", ","):
            raise InputError(f"--decimal is '{self.decimal}'; give '.' or ','.")


def first_few(items: Sequence[object], most: int) -> str:
    """Lists up to `most` of the items for a message, and counts the others."""
    return listing(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One signal of a file, with whatever its format says of it. `roles` judges what it is for.

    Attributes:
        cells: Numbers, or else strings. A sensor with a rate of its own has a length of its own.
        position: Its place among the file's columns, from 0; None for a variable beside them.
        fault: The error to give if words, or a wrong length, spoil this column of numbers.
        kind: What the format says that it measures, such as "EMG", "Force" or "digital input".
        rate: Its sampling rate in Hz, if the format states one.
    """

    cells: Shaped[np.ndarray, "time"]
    position: int | None
    name: str = ""
    unit: str = ""
    fault: str = ""
    kind: str = ""
    rate: float = 0.0

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind in "OU"

    @property
    def has_fractions(self) -> bool:
        return not self.is_text and bool((self.cells[np.isfinite(self.cells)] % 1).any())

    @property
    def bare_name(self) -> str:
        """The name without the brackets that end it, which usually hold a unit."""
        return re.sub(r"\s*[\[(].*[\])]$", "", self.name)

    def length(self, zeros: bool = False) -> int:
        """Counts the cells, less the empty ones that end them, and optionally the `zeros`."""
        cells = self.cells
        filled = cells != "" if self.is_text else ~np.isnan(cells) & ((cells != 0) | (not zeros))
        return len(cells) - int(np.argmax(filled[::-1])) if filled.any() else 0

    def __str__(self) -> str:
        if self.position is None:
            return f"variable '{self.name}'"
        return f"column {self.position + 1}" + (f" ({self.name})" if self.name else "")


class Event(NamedTuple):
    """An annotation or a marker, in seconds from the first sample.

    With a `duration` of 0 it lasts until the next event. One with no `label` only ends another.
    """

    start: float
    duration: float
    label: str


@dataclasses.dataclass(frozen=True, eq=False)
class SampleTable:
    """What a file of any format is read into.

    Attributes:
        rate: What the file states for the columns that have no rate of their own; 0 for nothing.
        notes: What was understood, as clauses such as "commas are decimal marks".
        warnings: What was dropped or is in doubt, as such clauses.
        blanks: Empty last columns: trailing delimiters, unless electrodes are missing.
        breaks: The rows at which the recording was started again.
        events_column: The column of a side table that names the events, as --label-column may.
    """

    columns: tuple[Column, ...]
    rate: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    blanks: int = 0
    breaks: tuple[int, ...] = ()
    events_column: str = ""


def is_transposed(
    what: object, shape: tuple[int, ...], reading: Reading, channels: int | None
) -> bool:
    """Whether each row of a table of this `shape` is a channel."""
    rows, columns = shape
    if reading.channels_in:
        transposed = reading.channels_in == "rows"
    elif columns == channels or rows >= columns:
        transposed = False
    elif columns <= FEW_COLUMNS:
        transposed = rows == channels and columns >= 2 * rows
    elif rows == channels or columns >= 4 * rows or columns > MAX_COLUMNS:
        transposed = True
    else:
        raise InputError(
            f"{what} has {rows} rows and {columns} columns, and either could be the channels; give"
            " --channels-in columns or --channels-in rows."
        )
    check_channels(what, rows if transposed else columns)
    return transposed
