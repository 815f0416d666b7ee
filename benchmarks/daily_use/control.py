"""The cases of driving a hand: slips, delay, effort, and a wrong signal."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from unittest import mock

import numpy as np
from jaxtyping import Float

from benchmarks.daily_use import faults
from benchmarks.daily_use.accuracy import Row, loss
from benchmarks.daily_use.contenders import decide
from benchmarks.daily_use.continuous import Wearer, wearers
from benchmarks.daily_use.people import People, Person
from capsjax.data import Segment
from capsjax.decoder import Decoder, decision, fitting
from capsjax.decoder.batches import in_batches
from capsjax.decoder.evaluation import STILL, Feel, feel, total
from capsjax.decoder.voting import Voting
from capsjax.signal.sliding import window_views

_OPTIONS: dict[str, dict[str, float]] = {
    "each window": {},
    "vote 9": {"vote": 9},
    "vote 5, reject 0.7": {"vote": 5, "reject": 0.7},
    "vote 9, reject 0.7": {"vote": 9, "reject": 0.7},
    "steadiness 0.5": {"steady": 0.5},
    "steady": {"steady": True},
    "steadiness 2": {"steady": 2},
}
_VOTINGS = list(itertools.product(range(1, 16, 2), (0.0, 0.5, 0.6, 0.7, 0.8, 0.9)))
_MEASURES = {
    "slips": "slips in 100 holds",
    "delay_ms": "delay, ms",
    "release_ms": "release, ms",
    "false_moves": "false moves a minute",
}
_WRONG_SIGNALS = {  # the signal's scale, and the levels of noise that are added
    "a thousand times the scale": (1e3, 0),
    "a thousandth of the scale": (1e-3, 0),
    "only noise of 1 level": (0, 1),
    "only noise of 3 levels": (0, 3),
}
_EFFORTS = ("20P", "40P", "80P")


def slips(dataset: str, people: People) -> Iterator[Row]:
    steady, votings = collections.defaultdict(list), []
    for wearer in wearers(dataset, people.folder, people.most):
        person = Person(wearer.train, wearer.streams, people.libemg)
        for name, options in _OPTIONS.items():
            ours = _felt(wearer, person, decide(person.decoder, person.test, **options).decided)
            theirs = Feel()
            if person.peer and "steady" not in options:
                theirs = _felt(wearer, person, person.peer(person.test, **options).decided)
            for measure, title in _MEASURES.items():
                both = getattr(ours, measure), getattr(theirs, measure)
                yield loss(f"{dataset}, {name}: {title}", *both)
            if "steady" in options:
                steady[name].append((ours.slips, ours.delay_ms))
        felt = (_felt(wearer, person, voted) for voted in _every_voting(person))
        votings.append([(f.slips, f.delay_ms) for f in felt])
    counts, delays_ms = np.mean(votings, axis=0).T
    for name, (count, delay_ms) in ((name, np.mean(both, axis=0)) for name, both in steady.items()):
        best = counts[delays_ms <= delay_ms].min(initial=counts[0])
        title = f"{dataset}, {name}: slips as a share of the best voting's at no more delay"
        yield loss(title, 100 * count / best)


def reaction(people: People) -> Iterator[Row]:
    """What `slips` would give on myo_readings if `fit` learnt the wait after each cue."""
    for wearer in wearers("myo_readings", people.folder, people.most):
        person = Person(wearer.train, wearer.streams, None)
        with mock.patch.object(fitting, "still_waiting", return_value=0):
            decoder = person.decoder
        for name in ("each window", "vote 9", "steady"):
            felt = _felt(wearer, person, decide(decoder, person.test, **_OPTIONS[name]).decided)
            for measure, title in _MEASURES.items():
                yield loss(f"myo_readings, wait learnt, {name}: {title}", getattr(felt, measure))


def effort_order(people: People) -> Iterator[Row]:
    """Half of the repetitions at 40% train and each effort's other half tests, both ways round."""
    for whole in people.of("intensity"):
        segments, sound, spoilt = [*whole.train, *whole.test], [], []
        for half in np.array_split(sorted({segment.repetition for segment in whole.train}), 2):
            person = dataclasses.replace(
                whole, train=[s for s in whole.train if s.repetition in half]
            )
            test = [segment for segment in segments if segment.repetition not in half]
            sound.append(_mean_efforts(person, test))
            spoilt.append(_mean_efforts(person, faults.spoilt(test, faults.zeroed, 1, level=0.0)))
        efforts, dead = np.mean(sound, axis=0), np.mean(spoilt, axis=0)
        rises = np.sign(np.diff(efforts[:, 1:])).min(axis=-1).clip(0)
        yield Row("intensity, effort orders 20%, 40% and 80% rightly", *100 * rises.mean(axis=1))
        yield loss("intensity, effort at rest", *100 * efforts[:, 0].mean(axis=1))
        for n, level in enumerate(_EFFORTS):
            yield Row(f"intensity, effort at {level}", *100 * efforts[:, 1:, n].mean(axis=1))
        change = 100 * np.abs(dead - efforts)[:, 1:, 1].mean(axis=1)
        yield loss("intensity, its change at 40P with a dead electrode", *change)


def wrong_signal(people: People) -> Iterator[Row]:
    for dataset, rest in (("3dc", 0), ("myo25", 1)):
        for person in people.of(dataset):
            level = faults.level_of([s for s in person.train if s.gesture != rest])
            test, random = person.test[::4], np.random.default_rng(0)
            for name, (scale, noise) in _WRONG_SIGNALS.items():
                signals = (
                    scale * s.signal + random.normal(0, noise * level, s.signal.shape) for s in test
                )
                pair = person.decide(
                    [dataclasses.replace(s, signal=x) for s, x in zip(test, signals, strict=True)]
                )
                moves = [100 * d.moves(rest).mean() if d else np.nan for d in pair]
                yield loss(f"{dataset}, movements from {name}", *moves)


def _felt(wearer: Wearer, person: Person, decided: Sequence[int | None] | np.ndarray) -> Feel:
    rate, windowing = person.decoder.rate, person.decoder._state.windowing
    moves = np.array([gesture or STILL for gesture in decided])
    parts = np.split(moves, np.cumsum(windowing.counts(wearer.streams))[:-1])
    return total(
        feel(part, windowing.starts(stream) + windowing.window, cues, rate)
        for part, stream, cues in zip(parts, wearer.streams, wearer.cues, strict=True)
    )


def _every_voting(person: Person) -> Iterator[list[int | None]]:
    """The decisions under each of `_VOTINGS`, from probabilities that are computed once."""
    streams = [_probabilities(person.decoder, stream) for stream in person.test]
    for vote, reject in _VOTINGS:
        choices = (Voting(person.decoder._state, vote, reject, False) for _ in streams)
        yield [c(row)[0] for c, rows in zip(choices, streams, strict=True) for row in rows]


def _probabilities(decoder: Decoder, stream: Segment) -> np.ndarray:
    state = decoder._state
    windows = np.stack(window_views([stream.signal], state.window, state.windowing.hop))
    return in_batches(lambda some: decision.decide(state, some, state.ignored), windows)


def _mean_efforts(person: Person, test: Sequence[Segment]) -> Float[np.ndarray, "2 gestures 3"]:
    """Our mean effort and LibEMG's velocity, for each gesture from rest, at each of `_EFFORTS`."""
    sessions = np.repeat([s.session for s in test], person.decoder._state.windowing.counts(test))
    return np.array(
        [
            [
                [
                    d.effort[(d.truth == g) & (sessions == p)].mean() if d else np.nan
                    for p in _EFFORTS
                ]
                for g in person.decoder.gestures
            ]
            for d in person.decide(test)
        ]
    )
