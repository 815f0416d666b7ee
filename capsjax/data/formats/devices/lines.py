"""Samples from a pipe or a serial port, one a line, among whatever else the line sends.

Unlike a file, a stream cannot be looked through first. Its first few lines are held back until
they agree on a shape, and from then on a line of any other shape is skipped.
"""

import collections
import contextlib
import logging
import operator
import re
from collections.abc import Sequence

from capsjax.data.formats.devices import cuts
from capsjax.data.formats.devices.serial_text import Line, number, parse_line
from capsjax.data.formats.dialect import is_number
from capsjax.data.formats.electrode_names import check_order, name_key, unit_scales
from capsjax.data.segment import Label
from capsjax.errors import InputError, listing

_LONGEST_LINE = 2**16
_AGREEING_LINES = 3  # fewer than any window has, so that no decision waits for them
_MOST_BAD_LINES = 500  # in a row
_COMMENT = re.compile(r"\s*(#|%|//)\s*((labels|columns|channels)\s*[:=]+\s*)?", re.IGNORECASE)

log = logging.getLogger(__name__)

Sample = list[float]


class _BadLineError(Exception):
    """Says what is wrong with a line, as in "has 2 values where the others have 3"."""


class LineParser:
    """Turns bytes, in chunks of any size, into samples of `channels` values; 0 takes them all.

    The electrodes are the `columns`, by name or by number from 1, where a time prefix counts as a
    column. Without `columns` they are the decoder's electrode `names`, if a header or the pairs
    have them all, and otherwise all the values. An empty or missing value is NaN. Where the header
    gives voltages in other `units` than the decoder's, the values are converted.

    `feed` and `close` raise an `InputError` once it is clear that the lines hold no samples.

    Attributes:
        skipped: How many lines were neither samples, nor empty, nor the header.
        first_skipped: A clause that says what was wrong with the first of them.
    """

    def __init__(
        self,
        channels: int,
        columns: Sequence[Label] = (),
        names: Sequence[str] = (),
        units: Sequence[str] = (),
    ):
        if columns and len(columns) != channels:
            raise InputError(
                f"--columns names {len(columns)} columns, but the decoder has {channels} channels;"
                " name one for each."
            )
        self.skipped, self.first_skipped = 0, ""
        self._channels, self._columns, self._names = channels, columns, names
        self._wanted_channels, self._units = channels, units
        self._scales: list[float] = []  # to the decoder's units, unless the values are in them
        self._rest, self._after_cr, self._too_long = b"", False, False
        self._count = self._bad_run = 0
        self._cause = ""  # of the last bad line
        self._held: list[tuple[int, Line]] = []
        self._usual: Line | None = None  # a line of the shape that the first ones agreed on
        self._chosen: list[int] = []  # the electrodes' places in it, unless they are all its values
        self._header: list[str] = []
        self._recent: collections.deque[Line] = collections.deque(maxlen=cuts.NEIGHBOURS)

    @property
    def started(self) -> bool:
        """Whether the lines have turned out to hold samples."""
        return self._usual is not None

    @property
    def names(self) -> tuple[str, ...]:
        """The electrodes' names, if a header or the pairs give them."""
        places = self._chosen or range(self._channels)
        return tuple(self._header[i] for i in places) if len(self._header) > max(places) else ()

    def interrupt(self) -> None:
        """Forgets a line that a gap has cut, so that it is not joined to another."""
        self._rest = b""

    def feed(self, data: bytes) -> list[Sample]:
        """Returns the samples of the lines that `data` completes."""
        self._check_run()
        if not data:
            return []
        if self._after_cr:
            data = data.removeprefix(b"\n")
        self._after_cr = data.endswith(b"\r")
        lines = (self._rest + data).splitlines()
        self._rest = lines.pop() if lines and not data.endswith((b"\n", b"\r")) else b""
        samples: list[Sample] = []
        for raw in lines:
            self._read(raw, samples)
            if self._bad_run >= _MOST_BAD_LINES:
                break
        if len(self._rest) > _LONGEST_LINE:
            self._rest, self._too_long = b"", True
            self._bad_run += 1
            self._cause = f"line {self._count + 1} does not end"
        if self._bad_run >= _MOST_BAD_LINES and not self.started:
            self._start_or_refuse(samples)
        if not samples:  # otherwise at the next call, so that they are not lost
            self._check_run()
        return samples

    def close(self) -> list[Sample]:
        """Returns the last samples, when the input has ended."""
        self._check_run()
        samples: list[Sample] = []
        rest, self._rest = self._rest, b""
        if rest or self._too_long:
            self._read(rest, samples, ended=False)
        if not self.started:
            self._start_or_refuse(samples)
        return samples

    def _read(self, raw: bytes, samples: list[Sample], ended: bool = True) -> None:
        self._count += 1
        if self._too_long or len(raw) > _LONGEST_LINE:
            self._too_long = False
            return self._skip(self._count, "is too long")
        text = raw.decode("utf-8", "replace").removeprefix("\ufeff").replace("\u2212", "-")
        if "\0" in text:
            return self._skip(self._count, "is not UTF-8 text")
        line = parse_line(text)
        if not self.started and (comment := _COMMENT.match(text)):
            bare = parse_line(text[comment.end() :])  # a header may be written as a comment
            line = line if bare.has_numbers else bare
        if not any(line.cells):
            return None
        if self._usual is None:
            self._hold(line, samples)
        elif not ended and cuts.lost_end(line.cells[-1], [r.cells[-1] for r in self._recent]):
            self._skip(self._count, "is cut short")
        else:
            self._take(self._count, line, self._usual, samples)
        return None

    def _hold(self, line: Line, samples: list[Sample]) -> None:
        """Keeps a line back, and starts if it agrees with those just before it."""
        self._held.append((self._count, line))
        self._bad_run += 1
        if line.has_numbers:
            latest = [other for _, other in self._held[-_AGREEING_LINES - 1 :]]
            alike = [other for other in latest if other.shape == line.shape and other.has_numbers]
            if len(alike) >= _AGREEING_LINES:
                with contextlib.suppress(InputError):  # they may yet prove to be a banner
                    self._start(alike, samples)

    def _start_or_refuse(self, samples: list[Sample]) -> None:
        """Starts with the commonest lines, when no more are to be waited for."""
        numeric = [line for _, line in self._held if line.has_numbers]
        if not numeric:
            if len(self._held) >= self.skipped and not self._too_long:
                raise _no_samples("it has no numbers" if self._held else "it is empty")
            raise _no_samples(self._cause)
        # Lines of numbers alone outvote a banner's lines, which have words among their numbers.
        plain = [line for line in numeric if None not in map(number, line.cells)]
        votes = collections.Counter(line.shape for line in numeric + plain)
        shape = max(votes, key=lambda shape: (votes[shape], shape[-1]))
        self._start([line for line in numeric if line.shape == shape], samples)

    def _start(self, alike: Sequence[Line], samples: list[Sample]) -> None:
        """Takes the held lines that are like these, or refuses if these do not fit the decoder."""
        usual = max(alike, key=lambda line: len(_numbered(line)))
        numbered = _numbered(usual)
        first, usual = next(
            (n, line)
            for n, line in self._held
            if line.shape == usual.shape
            and line.has_numbers
            and all(number(line.cells[i]) is not None or line.names for i in numbered)
        )
        above = [(n, line) for n, line in self._held if n < first]
        self._channels = self._wanted_channels or len(_unpadded(usual.cells))
        header = self._choose(usual, above)
        faults = [fault for line in alike if (fault := self._fault(line, usual))]
        if 2 * len(faults) > len(alike):
            raise _no_samples(f"nearly every line {faults[-1]}")
        self._usual = usual
        self._scales = self._find_scales([self._header, *(line.cells for _, line in above[-2:])])
        for n, line in self._held:
            if n >= first:
                self._take(n, line, usual, samples)
            elif n != header:
                self._skip(n, "is not a sample")
        self._held = []

    def _choose(self, usual: Line, above: Sequence[tuple[int, Line]]) -> int:
        """Finds the electrodes in lines like the `usual` one. Returns the header's line, or 0."""
        width = len(_unpadded(usual.cells))
        headers = [(0, list(usual.names))] * bool(usual.names) or [
            (n, line.cells)
            for n, line in reversed(above)
            if width <= len(line.cells)
            and len(_unpadded(line.cells)) <= len(usual.cells)
            and None in map(number, line.cells)
        ]
        wanted = self._columns or self._names
        for n, header in headers:
            chosen = _positions(wanted, header, bool(usual.stamp), bool(self._columns))
            if chosen and max(chosen) < len(usual.cells):
                self._header, self._chosen = header, chosen
                return n
        n, header = headers[0] if headers else (0, [])
        self._header, self._chosen = header, []
        if self._columns:
            self._chosen = [_position(column, header, usual) for column in self._columns]
        elif self._channels not in (width, len(usual.cells)):
            raise InputError(
                f"The input's lines have {width} values, but the decoder has {self._channels}"
                " channels; send only the electrodes, or name them with --columns."
            )
        else:
            check_order("The input", header, self._names)
        return n

    def _find_scales(self, rows: Sequence[Sequence[str]]) -> list[float]:
        """The factors to the decoder's units, from rows of names like `FCR (uV)` or of units."""
        places = self._chosen or range(self._channels)
        for row in (row for row in rows if len(row) > max(places)):
            units = [re.split(r"[\[(]", row[i])[-1] for i in places]
            if ((scales := unit_scales(units, self._units)) != 1).any():
                return scales.tolist()
        return []

    def _fault(self, line: Line, usual: Line) -> str:
        """Returns what is wrong with a line, or nothing."""
        try:
            self._values(line, usual)
        except _BadLineError as error:
            return str(error)
        return ""

    def _take(self, count: int, line: Line, usual: Line, samples: list[Sample]) -> None:
        try:
            values = self._values(line, usual)
        except _BadLineError as error:
            self._follow_header(line)
            self._skip(count, str(error))
        else:
            samples.append(
                list(map(operator.mul, values, self._scales)) if self._scales else values
            )
            self._bad_run = 0
            self._recent.append(line)

    def _follow_header(self, line: Line) -> None:
        """A board that resets prints its header again, and its named columns may have moved."""
        numbered = any(isinstance(column, int) for column in self._columns)
        if numbered or line.names or not self._header or len(line.cells) != len(self._header):
            return
        wanted = [self._header[i] for i in self._chosen]
        if moved := _positions(wanted, line.cells, stamped=False, numbered=False):
            self._header, self._chosen = line.cells, moved

    def _values(self, line: Line, usual: Line) -> Sample:
        stamp, tag, names, cells = line
        if names != usual.names:
            if not set(names) >= set(usual.names) or not usual.names:
                raise _BadLineError("does not name the same values as the others")
            cells = [cells[names.index(name)] for name in usual.names]
        if tag != usual.tag or (usual.stamp and not stamp):
            raise _BadLineError("does not start as the others do")
        if self._chosen:
            fits = len(cells) == len(usual.cells) or cells[len(usual.cells) :] == [""]
            cells = [cells[i] for i in self._chosen] if fits else cells
        elif len(cells) == self._channels + 1 and not cells[-1]:
            fits, cells = True, cells[:-1]  # a trailing delimiter
        else:  # after which `2,3,` is the end of a line, and not a sample that lacks its last value
            padded = len(usual.cells) > self._channels
            fits = len(cells) == self._channels and not (padded and not cells[-1])
        if not fits:
            count, width = len(_unpadded(cells)), len(_unpadded(usual.cells))
            raise _BadLineError(f"has {count} value(s) where the others have {width}")
        try:
            return list(map(float, cells))  # the usual line, in half the time
        except ValueError:
            values = [number(cell) for cell in cells]
        if None in values:
            raise _BadLineError(f"has {cells[values.index(None)][:30]!r} where a number belongs")
        return [value for value in values if value is not None]

    def _skip(self, count: int, cause: str) -> None:
        self._cause = f"line {count} {cause}"
        self.first_skipped = self.first_skipped or self._cause
        self.skipped += 1
        self._bad_run += 1

    def _check_run(self) -> None:
        if self._bad_run >= _MOST_BAD_LINES:
            raise InputError(
                f"The input has sent {_MOST_BAD_LINES} lines in a row that are not samples"
                f" ({self._cause}); check the device and its baud rate."
            )


def _no_samples(cause: str) -> InputError:
    return InputError(
        f"The input holds no samples, since {cause}; send a line of numbers for each sample, and"
        " check the baud rate."
    )


def _numbered(line: Line) -> list[int]:
    return [i for i, cell in enumerate(line.cells) if is_number(cell)]


def _unpadded(cells: Sequence[str]) -> Sequence[str]:
    return cells if cells[-1] else cells[:-1]


def _positions(
    wanted: Sequence[Label], header: Sequence[str], stamped: bool, numbered: bool
) -> list[int]:
    """The place of each `wanted` name or number in the `header`; none unless it has them all."""
    keys = [name_key(name.replace(",", ".")) for name in header]  # --columns splits at commas
    found = []
    for item in wanted:
        if numbered and isinstance(item, int):
            found.append(item - 1 - stamped)
        elif keys.count(key := name_key(str(item).replace(",", "."))) == 1:
            found.append(keys.index(key))
        else:
            return []
    return found if found and min(found) >= 0 else []


def _position(column: Label, header: Sequence[str], usual: Line) -> int:
    stamped = bool(usual.stamp)
    found = _positions([column], header, stamped, numbered=True)
    if found and found[0] < len(usual.cells):
        return found[0]
    known = f"one of {listing(filter(None, header))} or " if header else ""
    raise InputError(
        f"The input has no column '{column}' of values; give {known}a number from {1 + stamped} to"
        f" {len(usual.cells) + stamped}{', since column 1 is the time' * stamped}."
    )
