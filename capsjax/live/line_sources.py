"""Samples from a pipe or a serial port, one a line, among whatever else the line sends.

A stream cannot be looked through first. So its first lines are held back until they can be read as
a file is, and from then on a line that is not of their form is skipped.
"""

import contextlib
import dataclasses
import itertools
import logging
import math
from collections.abc import Iterator

import numpy as np

from capsjax.compat.recordings import as_once_recorded
from capsjax.data import Layout
from capsjax.errors import InputError
from capsjax.live.arrivals import Arrivals
from capsjax.live.ports import Pieces, split_lines
from capsjax.live.source import Chunk, Source, report_choice
from capsjax.readers.clocks import LONG_GAP, stamp_seconds
from capsjax.readers.columns import expand_ranges, with_targets
from capsjax.readers.dialect import EMPTY
from capsjax.readers.electrode_names import Expected, by_name
from capsjax.readers.header import is_comment
from capsjax.readers.lines import as_table, find_form, find_parts
from capsjax.readers.roles import Role, declared_role, role_of
from capsjax.readers.rows import RowForm, Text
from capsjax.readers.signals import choose_electrodes, match_electrodes
from capsjax.readers.table import Column, Reading
from capsjax.readers.timing import find_clock, find_timing, rates_agree

_INPUT = "the input"
_LATEST_LINES = 16  # from which the form is taken, since a banner may come before them
_LINES_PER_TRY = 4
_FEW_ROWS = 11  # that confirm the form
_MANY_ROWS = 200  # that tell electrodes from other columns, if their number is unknown
_MOST_BAD_LINES = 500  # in a row
_LONGEST_PACKET_S = 0.5

Sample = tuple[list[float | None], bool]  # the values, and whether a gap comes before them

log = logging.getLogger(__name__)


class LineSource(Source):
    """The samples of the `expected` electrodes, which are found in the lines as a file's are.

    A pipe `may_be_early`, since a recording can be sent down it at any speed.
    """

    def __init__(
        self, pieces: Pieces, reading: Reading, expected: Expected, may_be_early: bool = False
    ) -> None:
        self._pieces, self._reading, self._expected = pieces, reading, expected
        self.rate = reading.rate or expected.rate
        self.arrivals, self.is_device = Arrivals(self.rate, may_be_early), not may_be_early
        self._skipped = self._bad_run = 0
        self._form: RowForm | None = None
        self._held: dict[int, str] = {}
        self._has_samples = False
        self._clock: tuple[int, float] | None = None  # a time column's place, and its unit
        self._due = math.nan  # the time on that clock by which the next sample should come

    def __iter__(self) -> Iterator[Chunk]:
        numbers, after_gap = itertools.count(1), False
        try:
            for lines, gap, ended in split_lines(self._timed_pieces()):
                after_gap |= gap
                samples: list[Sample] = []
                try:
                    for line in lines:
                        samples.extend(self._release(next(numbers), line, ended))
                finally:  # a refusal loses none of the samples before it
                    if samples:
                        yield from self._chunks(samples, after_gap)
                        after_gap = False
            if not self._has_samples:
                raise InputError("The input has no whole sample; check the device's baud rate.")
        finally:
            if self._skipped:
                log.warning("Skipped %d line(s) of the input that were not samples.", self._skipped)

    def _chunks(self, samples: list[Sample], after_gap: bool) -> Iterator[Chunk]:
        self.arrivals.add(len(samples))
        rows, gaps = zip(*samples, strict=True)
        with np.errstate(over="ignore"):
            values = np.array(rows, np.float32) * self._scales
        values[np.isinf(values)] = np.nan
        for n, part in enumerate(np.split(values, np.flatnonzero(gaps))):
            if len(part):
                yield Chunk(part, None, after_gap or n > 0)

    def _timed_pieces(self) -> Pieces:
        with contextlib.suppress(StopIteration):
            while True:
                with self.arrivals.waiting():
                    piece = next(self._pieces)
                yield piece

    def _release(self, number: int, line: str, ended: bool) -> Iterator[Sample]:
        """Holds a line, and yields the held lines' samples once their form and marks are clear."""
        if line.strip(EMPTY):
            self._held[number] = line
        final = ended or len(self._held) >= _MOST_BAD_LINES
        try:
            if final or (number in self._held and len(self._held) % _LINES_PER_TRY == 0):
                self._form = self._form or self._start(final)
            if not self._form:
                return
            form = self._form = self._form.settled(_INPUT, self._held.values())
        except InputError as error:
            if final:
                raise InputError(str(error)[0].upper() + str(error)[1:]) from None
            return  # these lines may yet prove to be a banner, or later ones settle the doubt
        held, self._held = self._held, {}
        for n, text in held.items():
            yield from self._sample(form, n, text)

    def _start(self, final: bool) -> RowForm | None:
        """Reads the held lines as a table and finds its electrodes, unless it is too short yet."""
        reading, expected, text = self._reading, self._expected, Text(_INPUT, self._held)
        latest = [line for line in reversed(self._held.values()) if not is_comment(line)]
        if not any(character.isdigit() for line in latest for character in line):
            raise InputError(
                f"The input {'has no numbers' if latest else 'is empty'}; send a line of numbers"
                " for each sample, and check the baud rate."
            )
        form = find_form(_INPUT, latest[:_LATEST_LINES], reading.decimal)
        form = dataclasses.replace(form, is_log=True)
        parts = find_parts(text, form)
        table, garbled = as_table(form, parts)
        enough = _FEW_ROWS if expected.channels or reading.columns else _MANY_ROWS
        if not final and len(parts.body.lines) - len(garbled) < enough:
            return None
        roles = with_targets(_INPUT, {c: _role(c) for c in table.columns}, reading, expected)
        chosen = [] if reading.columns else as_once_recorded(table.columns, expected.names)
        chosen = chosen or choose_electrodes(_INPUT, roles, reading, expected)
        names, units, self._scales = match_electrodes(
            _INPUT, chosen, table.blanks, reading, expected
        )
        clocks = {c: role for c, role in roles.items() if c not in chosen and _is_even(c)}
        find_timing(_INPUT, table, chosen, clocks, reading.rate, expected.rate, loosely=False)
        column, clock = find_clock(chosen, {c: r for c, r in roles.items() if c not in chosen})
        if column and clock and self.rate and (clock.arrival or rates_agree(clock.rate, self.rate)):
            self._clock = column.position or 0, clock.unit
        places = [*(column.position or 0 for column in chosen), *range(len(roles), form.width)]
        self._places, self._titles = places[: len(self._scales)], set(parts.titles)
        self.layout = Layout(len(self._places), names=names, units=expected.units or units)
        report_choice(_INPUT, chosen, roles, expected)
        for warning in table.warnings:
            log.warning("In the input, %s.", warning)
        for number in parts.cut:
            self._skip(number, "is cut short")
        self._held = dict(parts.body.lines)
        return form

    def _sample(self, form: RowForm, number: int, line: str) -> Iterator[Sample]:
        cells = form.dialect.split(line)
        padded = cells + [""] * (form.width - len(cells))
        sample = [form.dialect.number(padded[i]) for i in self._places]
        fault = form.misfit(cells)
        if not fault and None in sample:
            fault = f"has {padded[self._places[sample.index(None)]][:30]!r} where a number belongs"
        if fault and len(cells) >= form.least:
            self._follow_header(cells[: form.width])
        if line in self._titles or is_comment(line):
            return
        if fault:
            self._skip(number, fault)
            return
        self._bad_run, self._has_samples = 0, True
        yield sample, self._follows_gap(form, number, padded)

    def _follows_gap(self, form: RowForm, number: int, cells: list[str]) -> bool:
        """Whether a line's time is later than the samples before it account for."""
        if not self._clock:
            return False
        place, unit = self._clock
        value = form.dialect.number(cells[place])
        now = stamp_seconds(cells[place]) if value is None else value * unit
        if not math.isfinite(now):
            return False
        late = now - self._due
        # Each sample of a packet that shares a stamp gains time, at a pace that no drift outruns.
        self._due = min(max(now, self._due), now + _LONGEST_PACKET_S) + 0.95 / self.rate
        if is_gap := late >= LONG_GAP:
            log.warning("No window spans the gap of %.2f s before line %d.", late, number)
        return is_gap

    def _follow_header(self, cells: list[str]) -> None:
        """A board that resets prints its header again, and its named columns may have moved."""
        names, asked = self.layout.names, expand_ranges(self._reading.columns)
        if names and not any(str(column).isdigit() for column in asked):
            columns = [Column(np.empty(0), i, name) for i, name in enumerate(cells)]
            places = [c.position or 0 for c in by_name(columns, names)] or self._places
            self._places, self._clock = places, self._clock if places == self._places else None

    def _skip(self, number: int, cause: str) -> None:
        if not self._skipped:
            log.warning("The input's line %d %s; such lines are skipped.", number, cause)
        self._skipped += 1
        self._bad_run += 1
        if self._bad_run >= _MOST_BAD_LINES:
            raise InputError(
                f"The input has sent {_MOST_BAD_LINES} lines in a row that are not samples (line"
                f" {number} {cause}); check the device and its baud rate."
            )


def _role(column: Column) -> Role:
    """A column's role, as far as its first rows show it.

    For a while, a signal too may drift or sit at a few values. But it neither climbs evenly nor
    goes for long without falling.
    """
    if column.is_text or _is_even(column):
        return role_of(column)
    never_falls = len(column.cells) >= _MANY_ROWS and (np.diff(column.cells) >= 0).all()
    return role_of(column) if never_falls else declared_role(column) or Role.PLAIN


def _is_even(column: Column) -> bool:
    """Whether a column climbs in equal steps, but for a few, as a device's own clock does."""
    if column.is_text or len(column.cells) < 2 or not np.isfinite(column.cells).all():
        return False
    steps = np.diff(column.cells)
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < 0.25 * usual) >= 0.9)
