"""What `adapt` loses on a recording that lacks taught gestures, or holds untaught ones."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from benchmarks.daily_use.accuracy import Row, loss
from benchmarks.daily_use.contenders import decide
from benchmarks.daily_use.people import People, Person
from capsjax.data import Segment
from capsjax.data.splits import by_repetition

_FIVE, _OTHERS = (1, 2, 3, 4, 5), (6, 7, 8)  # of myo25 and longterm, where 1 is rest
_TAUGHT = {"3dc": 5, "db5": 5, "myo_readings": 4, "ciil": 3}  # how many gestures are drawn
_MIXES = ((1, 0), (2, 0), (1, 1), (1, 3), (2, 2), (0, 2))  # gestures lacking, and untaught


def five_gestures(people: People) -> Iterator[Row]:
    """Trials 1 and 2 teach five gestures. `adapt` gets the wrong ones of 3, and 3 and 4 test."""
    for dataset, subject in ((d, p) for d in ("longterm", "myo25") for p in people.of(d)):
        segments, losses = [*subject.train, *subject.test], list[float]()
        for session in sorted({segment.session for segment in segments}):
            day = [s for s in segments if s.session == session]
            train = [s for s in day if s.gesture in _FIVE and s.repetition in (1, 2)]
            test = [s for s in day if s.gesture in _FIVE and s.repetition in (3, 4)]
            recordings = [
                [s for s in day if s.gesture in (1, *taught, *_OTHERS) and s.repetition == 3]
                for taught in ((2, 3), (4, 5), (2, 5))
            ]
            recordings += [[s for s in test if s.gesture in few] for few in ((2, 4), (1, 3, 5))]
            losses += _losses(Person(train, test, None), recordings)
        yield from _shares(dataset, losses)


def drawn_gestures(people: People) -> Iterator[Row]:
    """Of a training set, two repetitions teach, the third misleads, and the others test."""
    for dataset, count in _TAUGHT.items():
        for number, subject in enumerate(people.of(dataset)):
            random = np.random.default_rng(number)
            first, second, third, *later = by_repetition(subject.train)
            order = random.permutation(sorted({s.gesture for s in subject.train})).tolist()
            taught, others = order[:count], order[count:]
            mixes = (
                {*random.permutation(taught)[lacking:], *random.permutation(others)[:untaught]}
                for lacking, untaught in _MIXES
            )
            test = [s for repetition in later for s in repetition if s.gesture in taught]
            person = Person([*first, *second], test, None).taught(taught)
            recordings = ([s for s in third if s.gesture in mix] for mix in mixes)
            yield from _shares(f"{dataset}, drawn gestures", _losses(person, recordings))


def _losses(person: Person, recordings: Iterable[Sequence[Segment]]) -> list[float]:
    decoder, before = person.decoder, decide(person.decoder, person.test).accuracy
    adapted = (decoder.adapt(*(segment.signal for segment in each))[0] for each in recordings)
    return [0 if new is decoder else before - decide(new, person.test).accuracy for new in adapted]


def _shares(name: str, losses: Sequence[float]) -> Iterator[Row]:
    for points in (10, 3):
        title = f"{name}, misleading recordings on which adapt loses over {points} points"
        yield loss(title, 100 * float(np.mean(np.array(losses) > points)))
