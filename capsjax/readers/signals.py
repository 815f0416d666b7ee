"""From a file of any format to its electrodes' samples, with notes on what was understood."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float32

from capsjax.errors import InputError
from capsjax.readers.columns import (
    as_option,
    find_column,
    likely_electrodes,
    named_electrodes,
    with_targets,
)
from capsjax.readers.doubts import doubts
from capsjax.readers.electrode_names import Expected, by_name, name_key, unit_scales
from capsjax.readers.events import event_labels
from capsjax.readers.files import SourceFile
from capsjax.readers.formats import ARRAY_SUFFIXES, read_table
from capsjax.readers.limits import MAX_CHANNELS, check_channels
from capsjax.readers.odd_columns import odd_columns
from capsjax.readers.roles import Role, Roles, role_of, unit_of, volts
from capsjax.readers.table import Column, Reading, SampleTable, first_few
from capsjax.readers.timing import Timing, find_timing
from capsjax.readers.wide_rows import refuse_wide_rows, unfolded

DEVICE_FILE = "recording.json"  # which `record` puts beside its files
_MOST_LISTED = 16


@dataclasses.dataclass(frozen=True)
class Signal:
    """A file's electrodes, and what was understood of it.

    Attributes:
        names: The electrodes' names, if they tell all of them apart.
        units: Each electrode's unit, if any is a known voltage.
        others: The roles of the other columns, which have as many rows as the samples.
        targets: The targets that --targets names, if it names any.
    """

    samples: Float32[np.ndarray, "time channels"]
    timing: Timing
    names: tuple[str, ...]
    units: tuple[str, ...]
    others: Roles
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    targets: Float32[np.ndarray, "time outputs"] | None
    target_names: tuple[str, ...]

    @property
    def rate(self) -> float:
        """What the file itself says, unless --rate overruled it; 0 if it says nothing."""
        return self.timing.rate

    def stretches(self, rows: slice = slice(None)) -> list[slice]:
        """Cuts `rows` at every long gap in the recording, which no window may span."""
        start, stop, _ = rows.indices(len(self.samples))
        edges = [start, *(gap for gap in self.timing.gaps if start < gap < stop), stop]
        return [slice(*pair) for pair in itertools.pairwise(edges)]


def read_signal(
    file: SourceFile,
    reading: Reading,
    expected: Expected | int | None = None,
    labelled: bool = False,
) -> Signal:
    """Reads a file's electrodes, in the order and the units that are `expected`.

    A number expects so many channels. The label and repetition columns that `reading` names may be
    absent unless `labelled` is set.
    """
    expected = expected if isinstance(expected, Expected) else Expected(expected)
    per_row = max(reading.samples_per_row, 1)
    width = expected.channels and expected.channels * per_row
    apart = reading.targets or expected.targets  # so that no such variable is taken for the signal
    table = read_table(file, dataclasses.replace(reading, targets=apart), width)
    roles = with_targets(file, _roles(file, table, reading, labelled), reading, expected)
    if not (width or reading.columns) and file.sibling(DEVICE_FILE):
        width, table = _as_recorded(table, roles)
    electrodes = choose_electrodes(file, roles, reading, Expected(width, names=expected.names))
    others: Roles = {column: role for column, role in roles.items() if column not in electrodes}
    notes = [*table.notes, *_describe(electrodes, others)]
    if per_row > 1:
        electrodes, others = unfolded(file, electrodes, others, per_row)
        notes.append(f"each row holds {per_row} samples of the first {len(electrodes)} of those")
    elif not (reading.samples_per_row or len(electrodes) == expected.channels):
        refuse_wide_rows(file, electrodes)

    names, units, scales = match_electrodes(file, electrodes, table.blanks, reading, expected)
    samples = _samples(electrodes)
    if lacking := len(scales) - len(electrodes):
        samples = np.pad(samples, ((0, 0), (0, lacking)), constant_values=np.nan)
        notes.append(f"the last {lacking} column(s) are electrodes without values")
    elif table.blanks:
        notes.append("the empty cells that end each row are not electrodes")
    if (scales != 1).any():
        samples *= scales
        notes.append(f"the samples are converted from {units[0]} to {expected.units[0]}")

    loosely = file.suffix in ARRAY_SUFFIXES
    timing = find_timing(file, table, electrodes, others, reading.rate, expected.rate, loosely)
    others = {_on_rows(c, len(samples), timing.rate): role for c, role in others.items()}
    if table.events and Role.LABEL not in others.values():
        rate = timing.rate or reading.rate or expected.rate
        labels = event_labels(table.events, len(samples), rate, reading.exclude)
        others = {**others, labels: Role.LABEL}
    is_guess = not (width or reading.columns or reading.channels_in)
    warnings = (*table.warnings, *timing.warnings, *doubts(electrodes, samples, is_guess))
    notes.append(timing.source)
    outputs = [c for c, role in others.items() if role is Role.TARGET and reading.targets]
    targets = _samples(outputs) if outputs else None
    titles = tuple(column.name or str(column) for column in outputs)
    return Signal(samples, timing, names, units, others, tuple(notes), warnings, targets, titles)


def _roles(file: SourceFile, table: SampleTable, reading: Reading, labelled: bool) -> Roles:
    roles = {column: role_of(column) for column in table.columns}
    for wanted, role, option in (
        (reading.label_column, Role.LABEL, "--label-column"),
        (reading.repetition_column, Role.REPETITION, "--repetition-column"),
    ):
        if wanted in ("", table.events_column):
            continue
        try:
            column = find_column(file, table.columns, wanted, option)
        except InputError:
            if labelled:
                raise
        else:
            roles = {c: Role.OTHER if r is role else r for c, r in roles.items()} | {column: role}
    return roles


def _as_recorded(table: SampleTable, roles: Roles) -> tuple[int | None, SampleTable]:
    """The electrodes of a file from `record` were chosen then, so a doubt is only a warning."""
    likely = [column for column, role in roles.items() if role in (Role.EMG, Role.PLAIN)]
    odd = [
        f"column(s) {as_option(columns)} may be {phrase}, which --columns can leave out"
        for phrase, columns in odd_columns(likely, roles).items()
    ]
    return len(likely) or None, dataclasses.replace(table, warnings=(*table.warnings, *odd))


def choose_electrodes(
    file: object, roles: Roles, reading: Reading, expected: Expected
) -> list[Column]:
    """Returns the columns that the user names, or else the `expected` or the likely ones."""
    if reading.columns:
        electrodes = named_electrodes(file, roles, reading.columns)
    else:
        electrodes = by_name(list(roles), expected.names)
        electrodes = electrodes or likely_electrodes(file, roles, expected.channels)
    check_channels(file, len(electrodes), MAX_CHANNELS)
    if fault := next((column.fault for column in electrodes if column.fault), ""):
        raise InputError(f"{file} {fault}.")
    for column in electrodes:
        if column.is_text or not len(column.cells):
            raise InputError(f"In {file}, {column} holds no numbers; leave it out with --columns.")
    return electrodes


def match_electrodes(
    what: object, electrodes: Sequence[Column], blanks: int, reading: Reading, expected: Expected
) -> tuple[tuple[str, ...], tuple[str, ...], Float32[np.ndarray, "channels"]]:
    """Returns the electrodes' names and units, and each channel's factor to its `expected` unit.

    Electrodes that are too many or too few, or in another order, are refused. A table's `blanks`
    make up for any that are lacking. There are no names unless they tell all the electrodes apart.
    """
    lacking = (expected.channels or 0) - len(electrodes)
    if 0 < lacking <= blanks and not reading.columns:
        return (), (), np.ones(len(electrodes) + lacking, np.float32)
    if expected.channels not in (None, len(electrodes)):
        raise InputError(
            f"{what} has {len(electrodes)} channels where {expected.channels} are expected; use the"
            " same electrodes, or pick them out with --columns."
        )
    keys, wanted = [name_key(c.name) for c in electrodes], list(map(name_key, expected.names))
    names = tuple(c.name for c in electrodes) if len(set(keys) - {""}) == len(keys) else ()
    is_in_order = [key for key in keys if key in wanted] == [key for key in wanted if key in keys]
    if names and not (is_in_order or reading.columns):
        raise InputError(
            f"{what} has only some of the electrodes {', '.join(expected.names[:12])}, in another"
            " order; give the electrodes in that order with --columns."
        )
    units = tuple(unit if volts(unit) else "" for unit in map(unit_of, electrodes))
    return names, units if any(units) else (), unit_scales(units, expected.units)


def _samples(electrodes: Sequence[Column]) -> Float32[np.ndarray, "time channels"]:
    """Stacks the electrodes, cut to the shortest, since sensors may stop a moment apart."""
    rows = min(len(column.cells) for column in electrodes)
    with np.errstate(over="ignore"):
        samples = np.stack([column.cells[:rows] for column in electrodes], axis=1, dtype=np.float32)
    samples[np.isinf(samples)] = np.nan
    return samples


def _on_rows(column: Column, rows: int, rate: float) -> Column:
    """Returns the column with its value at each of the electrodes' samples."""
    if len(column.cells) in (0, rows):
        return column
    at = np.arange(rows) * (column.rate / rate if column.rate and rate else 1)
    cells = column.cells[np.minimum(at.astype(int), len(column.cells) - 1)]
    return dataclasses.replace(column, cells=cells)


def _describe(electrodes: Sequence[Column], others: Roles) -> list[str]:
    """Says which columns were taken, and which were left out and why."""
    left_out = collections.defaultdict(list)
    for column, role in others.items():
        if column.position is not None:
            could_serve = role in (Role.EMG, Role.PLAIN)
            left_out["not among those asked for" if could_serve else role.value].append(column)
    taken = [c.name or (c.position or 0) + 1 for c in electrodes]
    noun = "columns" if taken[1:] else "column"
    notes = [f"the electrodes are {noun} {first_few(taken, _MOST_LISTED)}"]
    for reason, columns in left_out.items():
        verdict = "are not electrodes" if columns[1:] else "is not an electrode"
        notes.append(f"{first_few(columns, _MOST_LISTED)} {verdict} ({reason})")
    return notes
