"""Where the samples of a text start, and what the lines above them say of the columns."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence

from capsjax.readers.clocks import SECONDS
from capsjax.readers.dialect import SHEET_ERRORS, Dialect, is_number

COMMENTS = ("#", "%", "//")
_MOST_TITLE_LINES = 2000
_UNIT = re.compile(
    r"[\[(]?([munµμ]?(v|s|sec|volts?)|(milli|micro)?(seconds?|volts?)|hz|g|n|deg|°|(deg|°|rad)/s"
    r"|m/s.*|a\.?u\.?|adc|counts?|bits?|units?|-|%)?[\])]?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d:\d\d")
_SETTING = re.compile(r"[#%/\s]*[^\W\d][\w ()\[\]]{0,40}(:=.*|(=|: )\s*[-+]?\d[\d.]*\s*\w*\s*)")
_SUBJECT_TITLE = re.compile(r"[#%/\s]*(subject|participant|session|trial) \d+\s*", re.IGNORECASE)
_LIST = re.compile(
    r"[#%/\s]*(?:(?P<names>(?:channel|column|signal)[ _]?(?:names?|labels?|titles?)|labels|columns"
    r"|channels)|units?(?:name)?)\s*(?::=|:|=)(?P<items>.*)",
    re.IGNORECASE,
)
_RATE_NAME = (
    r"(?:(?P<sure>sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency|\.)?)|sampl(?:ed|ing) at"
    r"|f_?s|srate|sfreq"
    r"|samples[ _]per[ _]second|(?:acquisition|data)[ _](?:rate|frequency)|abtast(?:rate|frequenz)"
    r"|fr[ée]quence d.[ée]chantillonnage|frecuencia de muestreo)"
    r"|(?:^|(?<=[,;|\t#%/]))[ \"]{0,4}(?:emg[ _])?(?:rate|freq(?:uency)?))"
    r"(?:[ _]?(?:in )?[\[(]?(?P<unit>k?hz)[\])]?)?"
)
_RATE = re.compile(
    rf"(?<![^\W_]){_RATE_NAME}(?: is| of)?(?P<gap>[\s\"':=,;]{{1,12}})"
    r"(?P<number>\d{1,3}(?:[ ,]\d{3})(?:\.\d+)?(?=\s*(?:hz|$))|\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
    r"(?![\d.]*\s*(?:-|\u2013|to)\s*\d)\s*(?P<after>[^\W\d_]*)",
    re.IGNORECASE,
)
_RATE_UNITS = {"": 1, "hz": 1, "s": 1, "sps": 1, "samples": 1, "khz": 1e3, "ks": 1e3, "k": 1e3}
_PERIOD = re.compile(
    r"[#%/\s]*(?:(?:sampl(?:e|ing)[ _](?:interval|period)[\s:=,;]+|interval=\s*)(\d[\d.,]*) ?"
    r"([muµμ]?s)(?:ec)?\b|(\d[\d.,]*) ?([muµμ]?s)ec/sample)",
    re.IGNORECASE,
)
_OTHER_FREQUENCY = re.compile(r"filter|notch|mains|power|line|cut.?off|pass|baud|stim", re.I)
_OTHER_SENSOR = re.compile(
    r"(acc\w*|imu|gyro\w*|video|camera|force|marker|original|display)\W{0,3}$", re.IGNORECASE
)
_LONGEST_TITLE = 1000
_ROWS_BELOW = 10  # compared with a first row of numbers, to tell whether it is a header
_PLAIN_NAME = re.compile(r"[^\W\d]\w*( \d+)?( ?[\[(]\w+[\])])?")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENTS) and not line.startswith(SHEET_ERRORS)


def is_banner(line: str, width: int, dialect: Dialect) -> bool:
    """Whether a board's line is a message, although it may have a cell for each column."""
    cells = [cell for cell in dialect.split(line.lstrip("#%/ ")) if cell]
    if width == 1 and not _LIST.match(line):
        return not all(map(_PLAIN_NAME.fullmatch, cells))
    return _states_rate(line, dialect) or line.rstrip().endswith(("!", "..."))


def numeric_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    """The places of the columns in which most of the filled cells are numbers."""
    columns = enumerate(zip(*rows, strict=True))
    return [i for i, cells in columns if 2 * sum(map(is_number, cells)) > sum(map(bool, cells))]


def first_sample(lines: Sequence[str], typical: Sequence[Sequence[str]], dialect: Dialect) -> int:
    """The index of the first line that is like the `typical` rows."""
    columns = list(zip(*typical, strict=True))
    numeric = numeric_columns(typical)
    clocks = [i for i, cells in enumerate(columns) if all(map(_CLOCK.search, cells))]
    width = max(numeric + clocks, default=0) + 1

    def words(line: str) -> int | None:
        """How many words stand where numbers belong; None if it is no row of samples at all."""
        cells = dialect.split(line)
        if is_comment(line) or len(cells) < width or any(cells[len(columns) :]):
            return None
        if cells[0][:1].isalpha() and 0 in numeric and _states_rate(line, dialect):
            return None  # `Frequency,1500,1500` is a title, although it is mostly numbers
        if not all(_CLOCK.search(cells[i]) for i in clocks):
            return None
        count = sum(dialect.number(cells[i]) is None and not is_number(cells[i]) for i in numeric)
        return count if count < sum(is_number(cells[i]) for i in numeric) else None

    start = next((i for i, line in enumerate(lines[:_MOST_TITLE_LINES]) if words(line) == 0), None)
    if start is None:
        return next((i for i, line in enumerate(lines) if words(line) is not None), 0)
    # A damaged first row is refused like any other, and not skipped as a title.
    while start and words(lines[start - 1]) is not None:
        start -= 1
    return start + _is_numeric_header(lines[start : start + 1 + _ROWS_BELOW], numeric, dialect)


def names_and_units(
    above: Sequence[str], width: int, dialect: Dialect
) -> tuple[list[str], list[str]]:
    """Returns the columns' names and units from the lines `above` the samples, if they have any."""
    names, units = _listed(above, width)
    if names:  # a row of names still comes first, but no comment or setting is taken for one
        above = [line for line in above[-2:] if not is_comment(line) and "=" not in line]
    rows = [line for line in above[-8:] if not _is_setting(line, dialect)]
    row_names, row_units = _header_rows(rows, width, dialect)
    return row_names or names, row_units or units


def stated_rate(above: Sequence[str], dialect: Dialect) -> tuple[float, tuple[str, ...]]:
    """Returns the sampling rate in Hz that the lines `above` the samples state, and any warnings.

    The rate is 0 if they state none, or several of which none is said to be the EMG's.
    """
    above = [line[:_LONGEST_TITLE] for line in above[:_MOST_TITLE_LINES]]
    found: list[tuple[int, float]] = []
    for previous, line in itertools.pairwise(["", *above]):
        found += _rates(line, previous, dialect)
        # Some exports have a row of settings' names, and under it a row of their values.
        for name, value in zip(dialect.split(previous), dialect.split(line), strict=False):
            if is_number(value) and re.fullmatch(_RATE_NAME, name, re.IGNORECASE):
                found += _rates(f"{name}={value}", "", dialect)
    best = max((rank for rank, _ in found), default=0)
    rates = sorted({rate for rank, rate in found if rank == best})
    if len(rates) > 1:
        listed = " and ".join(f"{rate:g}" for rate in rates)
        return 0.0, (f"its header states rates of {listed} Hz, so none is used",)
    return (rates[0] if rates else 0.0), ()


def _rates(line: str, previous: str, dialect: Dialect) -> Iterator[tuple[int, float]]:
    """Yields each rate that a line states, after a rank of how surely it is the EMG's."""
    if match := _PERIOD.match(line):
        period = Dialect(";", ",").number(match[1] or match[3]) or math.inf
        seconds = period * SECONDS[(match[2] or match[4]).casefold()]
        if 10 <= (rate := 1 / seconds) < 1e6:
            yield 1, float(f"{rate:.7g}")
    for match in _RATE.finditer(line):
        number, unit = match["number"], (match["after"] or match["unit"] or "").lower()
        scale = _RATE_UNITS.get(unit, 1 if re.match(r"\s*[:=]", line[match.end() :]) else 0)
        if "," in match["gap"]:
            number = number.split(",")[0]
        elif scale == 1 and re.fullmatch(r"\d\d?[ ,]\d{3}(\.\d+)?|\d\.\d{3}", number):
            number = re.sub(r"[ ,.]", "", number, count=1)  # no EMG is sampled at 1.000 Hz
        elif dialect.decimal != "," and not match["after"] and line[match.end() :].strip():
            number = number.split(",")[0]
        rate = scale * float(number.replace(" ", "").replace(",", "."))
        before = line[: match.start()].rstrip("_")
        of_emg = "emg" in (before[-12:] + match[0]).lower()
        if match["sure"]:
            if 10 <= rate < 1e6 and not _OTHER_SENSOR.search(before):
                yield 1 + of_emg, rate
            continue
        # A bare "frequency" may be a filter's or the mains', also under a heading that says so.
        heading = "" if re.search(r"\d", previous) else previous
        if 100 <= rate <= 50_000 and not _OTHER_FREQUENCY.search(f"{heading} {line}"):
            yield 2 * of_emg, rate


def _is_setting(line: str, dialect: Dialect) -> bool:
    """Whether the line is like `Gain = 24` or `Frequency,1500`, and so is no row of names."""
    line = line[:_LONGEST_TITLE]
    if _SETTING.fullmatch(line) or _SUBJECT_TITLE.fullmatch(line) or _LIST.match(line):
        return True
    few = len([cell for cell in dialect.split(line) if cell]) <= 2 or dialect.delimiter == " "
    return bool(few or is_comment(line) or _RATE.match(line)) and _states_rate(line, dialect)


def _states_rate(line: str, dialect: Dialect) -> bool:
    return any(_rates(line[:_LONGEST_TITLE], "", dialect))


def _listed(above: Sequence[str], width: int) -> tuple[list[str], list[str]]:
    """The names and units in lines such as `# Labels:= FCR ECU` and `Units: mV`."""
    found: dict[bool, list[str]] = {True: [], False: []}
    for match in filter(None, map(_LIST.match, above[:_MOST_TITLE_LINES])):
        listed, are_names = match["items"].strip(" \t,;"), bool(match["names"])
        for delimiter in "\t;, ":
            items = Dialect(delimiter).split(listed)
            if match["items"].startswith("\t") and len(items) == width - 1:
                items = ["", *items]  # the line's own title stands over the first column
            elif not are_names and re.fullmatch(r"[munµμ]?V", listed):
                items = [listed] * width
            if len(items) == width and not all(map(is_number, items)):
                found[are_names] = items
                break
    return found[True], found[False]


def _header_rows(above: Sequence[str], width: int, dialect: Dialect) -> tuple[list[str], list[str]]:
    units: list[str] = []
    for line in reversed(above):
        cells = dialect.split(line.lstrip("#%/ ") if is_comment(line) else line)
        if dialect.delimiter == " " and len(cells) != width:
            cells = re.findall(r"[^\s#%]+(?:\s+[\[(][^\])]*[\])])?", line)  # `Time (s)` is one name
        filled = [cell for cell in cells if cell]
        if len(cells) == width - 1 > 1 and len(filled) == len(cells) and line.startswith('"'):
            cells = ["", *cells]  # R gives the column of row names no name
        if len(cells) < width or (dialect.delimiter == " " and len(cells) > width):
            continue
        if all(map(_UNIT.fullmatch, cells)) and not units:
            units = cells
        elif 2 * len(filled) >= width and any(re.search(r"\w", cell) for cell in filled):
            return cells, units
    # A program may print its header with another delimiter than its rows.
    for line, delimiter in itertools.product(above[-1:], ",;\t"):
        cells = Dialect(delimiter).split(line.lstrip("#%/ "))
        if len(cells) == width > 1 and all(map(_PLAIN_NAME.fullmatch, cells)):
            return cells, units
    return [], units


def _is_numeric_header(lines: Sequence[str], numeric: Collection[int], dialect: Dialect) -> bool:
    """Whether the first line is a header such as `0,1,2,3`, which pandas writes, or `time,1,2`."""
    first, *others = (dialect.split(line) for line in lines)
    numbers = [first[i] for i in numeric if is_number(first[i])]
    if not any(numbers == [str(n + i) for i in range(len(numbers))] for n in (0, 1)):
        return False
    # A few columns may count up by chance, unless no other row is of single digits.
    unlike = all(any(is_number(c) and len(c.lstrip("-+")) > 1 for c in row) for row in others)
    return len(others) >= _ROWS_BELOW and len(numbers) >= (2 if unlike else 4)
