"""The cases that are scored. Each yields its rows for one subject after another."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.daily_use import faults
from benchmarks.daily_use.contenders import Decisions, decide
from benchmarks.daily_use.people import Pair, People, Person
from capsjax.data import Segment

_REST = 0  # in 3DC
_TAUGHT = (0, 2, 4, 5, 6, 7, 8)
_SINGLE_GESTURES = range(1, 9)  # longterm's rest and seven movements; the others combine two


class Row(NamedTuple):
    """One subject's figures in percent, with NaN for what was not measured."""

    name: str
    capsjax: float
    libemg: float
    confidence: float = np.nan
    lower_is_better: bool = False


def loss(name: str, ours: float, theirs: float = np.nan) -> Row:
    return Row(name, ours, theirs, lower_is_better=True)


def clean(people: People) -> Iterator[Row]:
    for person in people.of("3dc"):
        yield _accuracy("3DC, clean", *person.clean)


def faulty(name: str, fault: faults.Fault, count: int, people: People) -> Iterator[Row]:
    for person in people.of("3dc"):
        level = faults.level_of([s for s in person.train if s.gesture != _REST])
        row = _accuracy(name, *person.decide(faults.spoilt(person.test, fault, count, level)))
        yield from (row, _below(row, person.clean))


def reversed_leads(people: People) -> Iterator[Row]:
    """The first test repetition adapts, and the others test."""
    name = "3DC, two leads reversed"
    for person in people.of("3dc"):
        first = person.test[0].repetition
        spoilt = faults.spoilt(person.test, faults.reversed_leads, 2, level=0.0)
        given, later = _split(spoilt, lambda s, first=first: s.repetition == first)
        as_trained = person.decide([s for s in person.test if s.repetition != first])
        for row in _adapting(name, person, given, later):
            yield from (row, _below(row, as_trained))


def turned(people: People) -> Iterator[Row]:
    for person in people.of("ciil"):
        given, later = _split(person.test, lambda s: s.session == "trial_1")
        yield from _adapting("CIIL, armband turned", person, given, later)


def later_days(gestures: range, people: People) -> Iterator[Row]:
    """On each day, day 1's decoder adapts to trial 1, and the other trials test."""
    name = f"longterm, later days, {len(gestures)} gestures"
    for person in people.of("longterm"):
        person, days = dataclasses.replace(person.taught(gestures), window_ms=250.0), []
        for day in sorted({segment.session for segment in person.test}):
            trials = [s for s in person.test if s.session == day and s.gesture in gestures]
            days.append(_adapting(name, person, *_split(trials, lambda s: s.repetition == 1)))
        yield from (_mean(rows[0].name, rows) for rows in zip(*days, strict=True))


def untaught(people: People) -> Iterator[Row]:
    name = "3DC, false moves from untaught gestures"
    for person in people.of("3dc"):
        person = person.taught(_TAUGHT)
        (ours, theirs), steady = (
            person.decide(person.test),
            decide(person.decoder, person.test, steady=True),
        )
        yield Row(
            name, _false_moves(ours), _false_moves(theirs) if theirs else np.nan, np.nan, True
        )
        for title, moves in {
            "steady": _false_moves(steady),
            "steady, keeping 90% of as many right moves as single windows give": _false_moves(
                steady, ours
            ),
            "steady, without reject": 100
            * steady.moves(_REST)[~np.isin(steady.truth, _TAUGHT)].mean(),
        }.items():
            yield Row(f"{name}, {title}", moves, np.nan, lower_is_better=True)


def effort(people: People) -> Iterator[Row]:
    for person in people.of("intensity"):
        tolerant, usual_rows, tolerant_rows = person.fit(any_effort=True), [], []
        for session in ("20P", "80P"):
            test, name = [s for s in person.test if s.session == session], f"intensity, {session}"
            ours, theirs = person.decide(test)
            usual_rows.append(_accuracy(name, ours, theirs))
            tolerant_rows.append(_accuracy(f"{name}, any effort", decide(tolerant, test), theirs))
        yield from (*usual_rows, _mean("intensity, mean of 20P and 80P", usual_rows))
        yield from tolerant_rows
        yield _mean("intensity, mean of 20P and 80P, any effort", tolerant_rows)


def grid(people: People) -> Iterator[Row]:
    """The converter's offset would swamp LibEMG's amplitudes, so it gets centred recordings."""
    for person in people.of("flexemg"):
        peer = dataclasses.replace(person, train=_centred(person.train)).peer
        half_dead = faults.spoilt(person.test, faults.zeroed, 32, level=0.0)
        for name, test in (("clean", person.test), ("32 of 64 channels zeroed", half_dead)):
            ours, theirs = decide(person.decoder, test), peer and peer(_centred(test))
            yield _accuracy(f"flexemg, {name}", ours, theirs)


CASES: dict[str, Callable[[People], Iterator[Row]]] = {
    "clean": clean,
    "zeroed": functools.partial(faulty, "3DC, 2 of 10 channels zeroed", faults.zeroed, 2),
    "noise": functools.partial(faulty, "3DC, noise on one electrode", faults.noise, 1),
    "hum": functools.partial(faulty, "3DC, hum on two", faults.hum, 2),
    "sway": functools.partial(faulty, "3DC, sway on two", faults.sway, 2),
    "reversed": reversed_leads,
    "days22": functools.partial(later_days, range(1, 23)),
    "days8": functools.partial(later_days, _SINGLE_GESTURES),
    "untaught": untaught,
    "effort": effort,
    "turned": turned,
    "flexemg": grid,
}


def _adapting(
    name: str, person: Person, given: Sequence[Segment], later: Sequence[Segment]
) -> tuple[Row, Row]:
    """The rows before and after adapting to `given`. LibEMG cannot adapt without labels."""
    ours, theirs = person.decide(later)
    adapted, _ = person.decoder.adapt(*(segment.signal for segment in given))
    after = ours if adapted is person.decoder else decide(adapted, later)
    return _accuracy(name, ours, theirs), _accuracy(f"{name}, adapted", after, theirs)


def _false_moves(decisions: Decisions, counted_in: Decisions | None = None) -> float:
    """The percentage of untaught windows that move, when 90% of the right moves are kept."""
    right, wanted = (
        d.moves(_REST) & (d.decided == d.truth) for d in (decisions, counted_in or decisions)
    )
    least = np.quantile(decisions.confidence[right], max(1 - 0.9 * wanted.sum() / right.sum(), 0))
    moves = decisions.moves(_REST) & (decisions.confidence >= least)
    return 100 * float(moves[~np.isin(decisions.truth, _TAUGHT)].mean())


def _accuracy(name: str, ours: Decisions, theirs: Decisions | None) -> Row:
    peer = theirs.accuracy if theirs else np.nan
    return Row(name, ours.accuracy, peer, 100 * float(ours.confidence.mean()))


def _below(row: Row, clean: Pair) -> Row:
    best = _accuracy("", *clean)
    losses = best.capsjax - row.capsjax, best.libemg - row.libemg
    return Row(f"{row.name}, points below clean", *losses, lower_is_better=True)


def _mean(name: str, rows: Sequence[Row]) -> Row:
    return Row(name, *np.mean([(r.capsjax, r.libemg, r.confidence) for r in rows], axis=0))


def _centred(segments: Sequence[Segment]) -> list[Segment]:
    return [dataclasses.replace(s, signal=s.signal - s.signal.mean(axis=0)) for s in segments]


def _split(
    segments: Sequence[Segment], is_given: Callable[..., bool]
) -> tuple[list[Segment], list[Segment]]:
    return [s for s in segments if is_given(s)], [s for s in segments if not is_given(s)]
