"""Columns that count time, the sampling rate that they imply, and the samples that they miss."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int, Num

from capsjax.readers.table import Column

_UNITS = {
    1.0: ("s", "sec", "secs", "second", "seconds"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1e-6: ("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"),
    1e-9: ("ns", "nanos", "nanosecond", "nanoseconds"),
}
SECONDS = {name: seconds for seconds, names in _UNITS.items() for name in names}
STAMP = re.compile(r"(?:(\d+):)?(\d\d?):(\d\d)(?:[.,:](\d+))?")
_LIKELY_HZ = (50, 20_000)  # spans less than 1000x, so at most one unit of time fits
_ENOUGH_ROWS = 50_000
_ENOUGH_STEPS = 7
_BLOCK = 32  # packets, over which the pace is measured
_LONGEST_STRAY = 256  # rows of wrong stamps in one run
LONG_GAP = 0.1  # seconds
_LONGEST_STALL = 5.0  # seconds within which late samples arrive


class Clock(NamedTuple):
    """A time column in seconds, with the device's rate in Hz.

    `arrival` says that it may stamp when samples reached a computer, and not when they were taken.
    `unit` is the column's, in seconds.
    """

    seconds: Float64[np.ndarray, "time"]
    rate: float
    arrival: bool
    unit: float


def is_clock(cells: Num[np.ndarray, "time"]) -> bool:
    """Whether the values climb as a clock does, allowing for repeats, restarts and jitter."""
    times = cells[:_ENOUGH_ROWS].astype(np.float64)
    steps = np.diff(times[np.isfinite(times)])
    moves = np.count_nonzero(steps)
    if moves < _ENOUGH_STEPS:
        return bool(len(steps) >= 3 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0))
    drift = max(0.2, 5 / np.sqrt(len(steps)))
    return bool(np.count_nonzero(steps > 0) >= 0.9 * moves or steps.mean() > drift * steps.std())


def read_clock(column: Column, unit: float | None, named: bool) -> Clock | None:
    """Reads a time column, or returns None if its unit is ambiguous.

    `unit` is the column's, in seconds, if known. `named` says that its header calls it a time.
    """
    if column.is_text:
        times, unit = np.array([stamp_seconds(cell) for cell in column.cells]), 1.0
    else:
        times = column.cells.astype(np.float64)
    times = _without_strays(times)
    rows = np.flatnonzero(np.isfinite(times))
    known = times[rows]
    step, uncertainty = _step(times[:_ENOUGH_ROWS], 1 / (unit or 1))
    if not step > 0:
        return None
    if unit is None:
        # Whole numbers may count samples or packets, unless they are as large as Unix time.
        if (known % 1 == 0).all() and known[0] < 1e9 and (not named or abs(step - 1) < 0.05):
            return None
        low, high = _LIKELY_HZ
        unit = next((u for u in _UNITS if 0.99 * low <= 1 / (step * u) <= 1.01 * high), None)
        if unit is None:
            return None
    arrival = np.mean(np.abs(np.diff(known) / np.diff(rows) / step - 1) > 0.2) > 0.05
    return Clock(times * unit, _roundest(1 / (step * unit), uncertainty), bool(arrival), unit)


def find_losses(seconds: Float64[np.ndarray, "time"], rate: float) -> tuple[int, tuple[int, ...]]:
    """Returns how many samples are missing, and the rows that follow a long gap.

    Stamps lag behind the device's count of samples. After a stall the lag falls back as the
    backlog arrives, and after a loss it stays.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    late = np.where(steps < -LONG_GAP, 0, steps - np.diff(rows) / rate)  # or the clock restarted
    if not (late > 0.6 / rate).any():
        return 0, ()
    lag = np.concatenate([[0], np.cumsum(late)])
    least, ahead = lag.copy(), 1  # the least lag in the next few seconds, by doubling the span
    while ahead < min(_LONGEST_STALL * rate, len(lag)):
        least[:-ahead] = np.minimum(least[:-ahead], least[ahead:])
        ahead *= 2
    jitter = np.median((lag - least)[:-1][late > 0])
    jumps = np.diff(least)
    last = np.flatnonzero(late > 0)[-1]  # a file may end part of the way through a packet
    if jumps[last] <= 2 * np.median(late[late > 0]) and np.count_nonzero(late > 0.6 / rate) >= 3:
        jumps[last] = 0
    jumps[jumps < max(0.6 / rate, min(4 * jitter, LONG_GAP))] = 0
    return round(jumps.sum() * rate), tuple(rows[1:][jumps >= LONG_GAP].tolist())


def _without_strays(times: Float64[np.ndarray, "time"]) -> Float64[np.ndarray, "time"]:
    """Replaces by NaN the stamps that leap off the clock's course, and soon leap back to it.

    A clock that restarts does not leap back, and one that skips lost samples never steps back.
    """
    rows = np.flatnonzero(np.isfinite(times))
    known, times = times[rows], times.copy()
    steps = np.diff(known)
    if np.count_nonzero(steps > 0) < _ENOUGH_STEPS:
        return times
    usual = np.median(steps[steps > 0])
    # A clock that often steps back a little only jitters.
    jitter = 5 * usual if np.mean(steps < 0) > 0.1 else 0
    for i in np.flatnonzero(steps < -jitter):
        # The nearest leap forward of about this size is the other end of the strays.
        start, fall = max(0, int(i) - _LONGEST_STRAY), -steps[i]
        near = steps[start : i + _LONGEST_STRAY]
        leaps = start + np.flatnonzero((near > 0.9 * fall) & (near < 2 * fall + 3 * usual))
        if leaps.size:
            nearest = leaps[np.argmin(np.abs(leaps - i - 0.1))]  # the later of two, if tied
            first, last = np.sort([i, nearest])
            times[rows[first + 1 : last + 1]] = np.nan
    if steps[0] > 10 * usual:
        times[rows[0]] = np.nan  # left over from before the recording
    return times


def stamp_seconds(stamp: str) -> float:
    """Returns the seconds since midnight in a time stamp, or NaN.

    The date is not needed, since one leap among the steps is ignored.
    """
    if not (match := STAMP.search(stamp)):
        return np.nan
    hours, minutes, seconds, fraction = match.groups("0")
    return 3600 * float(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}")


def _step(times: Float64[np.ndarray, "time"], second: float) -> tuple[float, float]:
    """The device's time from one sample to the next, and how far off that may be, as a fraction.

    `second` is one second in the unit of the times.
    """
    rows = np.flatnonzero(np.isfinite(times))
    if len(rows) < 2:
        return 0.0, 0.0
    # A packet's stamp is right only where it first appears, and the file may start within one.
    moves = np.abs(np.diff(times[rows]))
    leaps = moves[moves > (long := 20 * np.median(moves))]
    # A computer may stamp each sample of a burst as it reads it, microseconds apart.
    bursts = len(leaps) > 3 and leaps.sum() > 0.8 * moves.sum() and np.median(leaps) < second
    fresh = rows[1:][moves > (long if bursts else 0)]
    rows = rows if len(fresh) == len(rows) - 1 else fresh
    if len(rows) < 2:
        return 0.0, 0.0
    steps, samples = np.diff(times[rows]), np.diff(rows)
    steady = np.abs(steps) <= 3 * np.quantile(np.abs(steps), 0.99, method="lower")  # no pauses
    steps, samples = steps[steady], samples[steady]
    if not steps.sum() > 0:
        return 0.0, 0.0
    on_time = _on_time(steps, samples)
    steps, samples = steps[on_time], samples[on_time]
    step = steps.sum() / samples.sum()
    # The errors of neighbouring steps cancel, so each step left out adds to what remains.
    stretches = 1 + np.count_nonzero(np.diff(on_time)) / 2
    error = 3 * np.std(steps - step * samples) * np.sqrt(stretches)
    return float(step), float(error / steps.sum())


def _on_time(
    steps: Float64[np.ndarray, "packets"], samples: Int[np.ndarray, "packets"]
) -> Bool[np.ndarray, "packets"]:
    """Marks the steps between packets that hide no lost packet, and belong to no backlog."""
    mean, packet = steps.sum() / samples.sum(), np.median(np.abs(steps))

    def wander(part: slice) -> float:
        step = steps[part].sum() / samples[part].sum()
        return float(np.ptp(np.cumsum(steps[part] - step * samples[part])))

    if len(steps) < _BLOCK or not packet > 0 or wander(slice(None)) <= 2 * packet:
        return np.ones(len(steps), bool)  # only rounded, or sent in regular bursts
    count = len(steps) // _BLOCK
    blocks = [slice(p[0], p[-1] + 1) for p in np.array_split(np.arange(len(steps)), count)]
    multiple = np.round(steps / packet)
    whole = (multiple >= 1) & (np.abs(steps / packet - multiple) < 0.3)
    if np.mean(whole & (samples == np.median(samples))) > 0.9:
        scattered = np.median([wander(block) for block in blocks]) > packet
        if scattered or np.mean(multiple > 1) < 0.1:
            return multiple == 1
    paces = np.array([steps[block].sum() / samples[block].sum() for block in blocks])
    errors = np.abs(paces - np.median(paces))
    usual = errors <= 6 * np.median(errors) + 1e-3 * mean
    return np.repeat(usual, [block.stop - block.start for block in blocks])


def _roundest(rate: float, uncertainty: float) -> float:
    """Rounds the rate within its uncertainty, so that short stamps give 2048 Hz, not 2048.07."""
    tolerance = rate * min(max(uncertainty, 1e-5), 0.01)
    rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 8))
    return next(value for value in rounded if abs(value - rate) <= tolerance)
