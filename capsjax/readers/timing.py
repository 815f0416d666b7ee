"""A file's sampling rate, from its header or its clock, checked against what the user expects."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence

from capsjax.errors import InputError
from capsjax.readers.clocks import LONG_GAP, Clock, find_losses, read_clock
from capsjax.readers.columns import as_option
from capsjax.readers.roles import Role, Roles, role_of_name, time_unit
from capsjax.readers.table import Column, SampleTable

_TOLERANCE = 0.05
_HEADER_TOLERANCE = 0.01  # enough for a rounded 1111.11, but not for 2000 in place of 2048
_POLLING_TOLERANCE = 0.15  # how far the pace of a program that polls a device may vary


@dataclasses.dataclass(frozen=True)
class Timing:
    """When a file's samples were taken.

    Attributes:
        rate: In Hz; 0 if the file does not say.
        source: A clause that says where the rate came from.
        fault: Why the file gives no rate, if it was meant to.
        gaps: The rows that follow a long gap.
        leeway: The fraction by which --rate may fairly differ from `rate`.
    """

    rate: float
    source: str
    fault: str = ""
    gaps: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    leeway: float = 0.0


def rates_agree(one: float, other: float, tolerance: float = _TOLERANCE) -> bool:
    return not (one and other) or abs(one - other) <= tolerance * other


def rate_for_all(timings: Collection[Timing]) -> float:
    """Returns the roundest --rate that would serve for all these files, or 0."""
    rates = [timing.rate for timing in timings if timing.rate]
    for digits in range(1, 6):
        rate = float(f"{(min(rates) + max(rates)) / 2:.{digits}g}")
        if all(rates_agree(timing.rate, rate, timing.leeway) for timing in timings):
            return rate
    return 0.0


def find_timing(
    what: object,
    table: SampleTable,
    electrodes: Sequence[Column],
    others: Roles,
    given: float,
    expected: float,
    loosely: bool,
) -> Timing:
    """Finds the electrodes' rate and any losses, and refuses a rate that is not the one wanted.

    `given` is --rate, which overrules stamps of arrival. `expected` is a decoder's rate, which does
    not. With `loosely`, a stated rate may differ from --rate by 5%, as a measured one may.
    """
    rate, source = _stated_rate(what, table, electrodes), "the rate is stated in the file"
    tolerance = _HEADER_TOLERANCE if rate and not loosely else _TOLERANCE
    column, clock = find_clock(electrodes, others)
    warnings = []
    if clock and not rate:
        rate, source = clock.rate, f"the rate comes from the times in {column}"
        if clock.arrival and not rates_agree(rate, given):
            warnings.append(f"the times suggest {rate:g} Hz, but --rate overrules them")
            rate, source = given, "the rate comes from --rate"
        elif clock.arrival and not rates_agree(rate, expected):
            raise InputError(
                f"The samples of {what} arrived at {rate:g} Hz, but {expected:g} Hz is expected; if"
                f" the device did run at that rate, say so with --rate {expected:g}."
            )
    for wanted, within in ((given, tolerance), (expected, _TOLERANCE)):
        if not rates_agree(rate, wanted, within):
            raise InputError(
                f"{what} says that it was sampled at {rate:g} Hz, but {wanted:g} Hz is expected;"
                f" {'correct --rate, or ' if given else ''}use a recording at that rate."
            )
    if not rate:
        faults = (c.fault for c, role in others.items() if role is Role.TIME and c.fault)
        source = "the rate comes from --rate" if given else "the file does not state its rate"
        return Timing(0.0, source, next(faults, ""), table.breaks)
    # A clock that disagrees with the header is another sensor's, or counts in another unit.
    usable = clock and (clock.arrival or rates_agree(clock.rate, rate))
    lost, gaps = 0, list[int]()
    for start, stop in itertools.pairwise([0, *table.breaks, len(electrodes[0].cells)]):
        count, rows = find_losses(clock.seconds[start:stop], rate) if clock and usable else (0, ())
        lost, gaps = lost + count, [*gaps, *(start + row for row in rows)]
    if lost:
        share = lost / (lost + len(electrodes[0].cells))
        parted = f", and no window will span the {len(gaps)} gap(s) of over {LONG_GAP:g} s"
        warnings.append(f"about {lost} samples ({share:.1%}) are missing{parted if gaps else ''}")
    leeway = _POLLING_TOLERANCE if clock and clock.arrival and rate == clock.rate else tolerance
    return Timing(rate, source, "", tuple(sorted([*gaps, *table.breaks])), tuple(warnings), leeway)


def _stated_rate(what: object, table: SampleTable, electrodes: Sequence[Column]) -> float:
    first, *others = electrodes
    for column in others:
        if not rates_agree(column.rate, first.rate, 1e-3):
            top = max(other.rate for other in electrodes)
            fastest = [other for other in electrodes if rates_agree(other.rate, top, 1e-3)]
            raise InputError(
                f"In {what}, {first} has {first.rate:g} samples a second but {column} has"
                f" {column.rate:g}; pick electrodes of one rate, as with --columns"
                f" {as_option(fastest)}."
            )
    return first.rate or table.rate


def find_clock(electrodes: Sequence[Column], others: Roles) -> tuple[Column | None, Clock | None]:
    """The first time column of the electrodes' own that gives a rate."""
    first, rows = electrodes[0].position or 0, min(len(column.cells) for column in electrodes)
    times = [c for c, role in others.items() if role is Role.TIME and len(c.cells) >= rows]
    if len({column.name for column in times}) < len(times):  # each sensor has its own
        times.sort(key=lambda column: column.position != first - 1)
    for column in times:
        named = role_of_name(column.name) is Role.TIME
        cut = dataclasses.replace(column, cells=column.cells[:rows])
        if not column.fault and (clock := read_clock(cut, time_unit(column), named)):
            return column, clock
    return None, None
