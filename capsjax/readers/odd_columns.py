"""Columns that could be electrodes by their own roles, but plainly differ in kind from the rest.

Each rule only raises a question, which `--columns` answers. None may be set off by an electrode
that is dead, noisy or offset, or by a table of envelopes.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float64

from capsjax.readers.roles import Role, Roles, name_words
from capsjax.readers.table import Column

_LEAST_ROWS, _ENOUGH_ROWS = 50, 20_000
# BrainFlow's electrodes, by the columns from the first of them to its clock: a Ganglion's, a
# Cyton's, and those of a Cyton with a Daisy.
_BRAINFLOW = {12: 4, 21: 8, 29: 16}
_PROCESSED = re.compile(
    r"env|envelope|rms|mav|rect|rectified|filt|filter|filtered|smooth|smoothed|proc|processed"
    r"|norm|normali[sz]ed|integrated|integral|activated|activation|notch|bandpass"
)
_INPUT = re.compile(r"v|mv|volts?|voltage|electric|potential|analog|ai|input|ch|chan|channel")


def odd_columns(columns: Sequence[Column], roles: Roles) -> dict[str, list[Column]]:
    """Returns the odd ones among the likely electrodes, under phrases that say what they seem."""
    rules: dict[str, Callable[[Sequence[Column], Roles], list[Column]]] = {
        "a board's other data, as BrainFlow saves them": _after_brainflows_electrodes,
        "derived from other columns, by name": _named_as_derived,
        "unnamed inputs beside named EMG": _unnamed_inputs,
        "named like a motion sensor's axes": _axes,
        "named unlike the electrodes": _named_otherwise,
    }
    if all(not column.is_text and len(column.cells) >= _LEAST_ROWS for column in columns):
        rules |= {
            "of a lower rate, ending early": _ending_early,
            "a board's settings, which hardly change": _settings,
            "of a lower rate, with values only every few rows": _slowly_updated,
            "the envelope of raw EMG in another column": _envelopes,
        }
    found = {}
    for phrase, rule in rules.items():
        if len(columns) > 1 and (odd := rule(columns, roles)):
            found[phrase], columns = odd, [column for column in columns if column not in odd]
    return found


def _after_brainflows_electrodes(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """BrainFlow saves a counter, the electrodes, other data, Unix time and a marker, unnamed."""
    table = [column for column in roles if column.position is not None]
    if len(table) < 3 or _are_named(columns) or any(column.is_text for column in table):
        return []
    clock = next((c for c in table[-2:] if roles[c] is Role.TIME and c.cells[0] > 1e9), None)
    first = next((i for i, column in enumerate(table) if roles[column] is not Role.TIME), 0)
    if not (clock and first and (count := _BRAINFLOW.get(table.index(clock) - first))):
        return []
    odd = [column for column in columns if column not in table[first : first + count]]
    # A table of as many electrodes may have the same two clocks.
    return odd if any(_change_share(column) < 0.5 for column in odd[-4:]) else []


def _are_named(columns: Sequence[Column]) -> bool:
    """Whether the names do more than count the columns, as `0` or `col_1` does."""
    return len({tuple(name_words(column.name)) for column in columns}) > 1


def _named_as_derived(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """As `CH1 RMS` beside `CH1`, or anything beside `CH1 raw`. `Rect fem` alone is a muscle."""
    if raw := [column for column in columns if "raw" in name_words(column.name)]:
        return [column for column in columns if column not in raw]

    def stem(column: Column) -> tuple[list[str], list[str]]:
        name = re.sub(r"[\[(][munµμ]?V[\])]", "", column.name)
        words = [word for word in name_words(name) if not _PROCESSED.fullmatch(word)]
        return words, re.findall(r"\d+", name)

    marked = [c for c in columns if any(map(_PROCESSED.fullmatch, name_words(c.name)))]
    stems = [stem(column) for column in columns if marked and column not in marked]
    return [c for c in marked if stems and (stem(c) in stems or not stem(c)[0])]


def _unnamed_inputs(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """As `Voltage.1` beside `Biceps.EMG4`, even if the format files them both under EMG."""
    words = {c: name_words(c.name.removeprefix(c.kind) or c.name) for c in columns if c.name}
    inputs = [column for column in words if all(map(_INPUT.fullmatch, words[column]))]
    named = [column for column in words if column not in inputs]
    if any(roles[column] is Role.EMG for column in named):
        return inputs
    # `ch1` is an electrode's name too, so then the others must outnumber such columns.
    channels = sum(roles[column] is Role.EMG for column in inputs)
    return inputs if len(named) > max(1, channels) else []


def _axes(columns: Sequence[Column], roles: Roles) -> list[Column]:
    letters = {c: c.bare_name.lower() for c in columns}
    axes = [column for column in columns if letters[column] in ("x", "y", "z")]
    return axes if len({letters[column] for column in axes}) == 3 else []


def _named_otherwise(columns: Sequence[Column], roles: Roles) -> list[Column]:
    sure = [column for column in columns if roles[column] is Role.EMG]
    odd = [column for column in columns if roles[column] is Role.PLAIN]
    filled = [column for column in odd if column.is_text or not np.isnan(column.cells).all()]
    if len(sure) == 1 and not any(column.is_text for column in columns):
        # One name is little to go by. The others may be muscles, beside a joint's slow angle.
        usual = _roughness(sure[0].cells)
        odd = [column for column in filled if 0 < _roughness(column.cells) < usual / 4] or odd
    is_odd = filled and not filled[0].fault and (len(sure) > 1 or (sure and filled[0].name))
    return odd if is_odd else []


def _ending_early(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """An electrode may fail halfway too, but alone, and until then it is like the others."""
    # Some software pads with zeros.
    ends = {c: c.length(zeros=True) for c in columns if not abs(c.cells[-1]) > 0}
    early = [column for column, end in ends.items() if 10 <= end <= 0.6 * len(column.cells)]
    full = [c for c in columns if ends.get(c, len(c.cells)) > 0.9 * len(c.cells)]
    if not (early and full):
        return []
    usual = np.median([_roughness(column.cells) for column in full])
    blank = [ends[column] for column in early if np.isnan(column.cells[-1])]
    return [
        column
        for column in early
        if blank.count(ends[column]) > 1
        or (usual > 0.3 and _roughness(column.cells[: ends[column]]) < usual / 4)
    ]


def _roughness(cells: np.ndarray) -> float:
    """The size of a step from row to row, relative to the spread: about 1 for raw EMG."""
    values = cells[:_ENOUGH_ROWS].astype(np.float64)
    values = values[np.isfinite(values)]
    return float(np.diff(values).std() / values.std()) if values[2:].size and values.std() else 0.0


def _settings(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """Still, unnamed columns after the electrodes, unless they could all be dead electrodes."""
    if _are_named(columns) or _change_share(columns[-1]) >= 0.5:
        return []
    shares = [_change_share(column) for column in columns]
    if max(shares) < 0.9:
        return []
    last = max(i for i, share in enumerate(shares) if share >= 0.5)
    still = list(columns[last + 1 :])
    constants = [c.cells[0] for c in still if not _change_share(c) and np.isfinite(c.cells[0])]
    after, before = columns[last].position or 0, still[-1].position or 0
    clocks = [c for c, role in roles.items() if role is Role.TIME]
    beyond_clock = [after < (column.position or 0) < before for column in clocks] == [True]
    varied = len(constants) >= max(4, len(columns) / 4) and len(set(constants)) > 1
    return still if beyond_clock or varied else []


def _changes(column: Column) -> np.ndarray:
    """The rows at which a column takes a new value."""
    rows = np.flatnonzero(np.isfinite(column.cells[:_ENOUGH_ROWS]))
    values = column.cells[rows]
    return rows[1:][values[1:] != values[:-1]]


def _change_share(column: Column) -> float:
    return len(_changes(column)) / max(1, min(len(column.cells), _ENOUGH_ROWS) - 1)


def _slowly_updated(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """A slower sensor's values come at even spaces. A coarse envelope's steps are uneven."""
    held, has_faster = [], False
    for column in columns:
        spaces = np.diff(_changes(column))
        if len(spaces) < 20:
            continue
        if (single := np.mean(spaces == 1)) > 0.5:
            has_faster = True
        elif single < 0.02 and np.mean(np.abs(spaces - np.median(spaces)) <= 1) > 0.8:
            held.append(column)
    return held if has_faster else []


def _envelopes(columns: Sequence[Column], roles: Roles) -> list[Column]:
    """Columns that rise from about zero, in step with the amplitude of a raw one."""
    rows = min(_ENOUGH_ROWS, *(len(column.cells) for column in columns))
    block = max(32, rows // 100)
    rising = [c for c in columns if _rises_from_zero(c.cells[:rows])] if rows >= 20 * block else []
    if not rising:
        return []

    def blocks(column: Column) -> Float64[np.ndarray, "blocks rows"]:
        cells = column.cells[: rows - rows % block].astype(np.float64)
        return np.nan_to_num(cells, posinf=0, neginf=0).reshape(-1, block)

    amplitudes = [b.std(axis=1) for b in map(blocks, columns) if _is_raw(b)]
    levels = {c: b.mean(axis=1) for c in rising if _slow_share(b := blocks(c)) > 0.15}
    return [
        column
        for column, level in levels.items()
        if any(raw.std() and np.corrcoef(level, raw)[0, 1] > 0.85 for raw in amplitudes)
    ]


def _rises_from_zero(cells: np.ndarray) -> bool:
    low, high = float(cells.min()), float(cells.max())
    return 0 < high < np.inf and -0.1 * high <= low < 0.3 * high


def _slow_share(blocks: Float64[np.ndarray, "blocks rows"]) -> float:
    """The share of the variance that lies between the blocks' means."""
    return float(blocks.mean(axis=1).var() / blocks.var()) if blocks.var() else 1.0


def _is_raw(blocks: Float64[np.ndarray, "blocks rows"]) -> bool:
    """Whether the values swing quickly, and about as far down as up."""
    if _slow_share(blocks) > 0.05:
        return False
    low, middle, high = np.quantile(blocks, [0.01, 0.5, 0.99])
    return bool(2 * min(middle - low, high - middle) > max(middle - low, high - middle))
