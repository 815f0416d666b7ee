"""What `fit`'s background of everyday activity gains and costs, on real Myo recordings.

    python -m benchmarks.background DIR [--validation]

DIR holds myo_readings, CIIL, and MyoDisCo with its everyday activity. Each wearer of the first two
is paired with a person of the last. The design was chosen on the first four people of each, whom
`--validation` measures. Without it, all the others are measured.
"""

import argparse
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.daily_use import faults
from benchmarks.daily_use.contenders import decide
from benchmarks.daily_use.people import People, Person
from capsjax import decoder as api
from capsjax.data import Segment, Selection, open_recordings
from capsjax.data.datasets.myodisco import EVERYDAY
from capsjax.data.splits import by_repetition
from capsjax.segment import runs

_VALIDATION_PEOPLE = 4

Signals = Sequence[np.ndarray]


def balanced_accuracy(
    decoder: api.Decoder, segments: Sequence[Segment], steady: bool = False
) -> float:
    """In percent. As in `evaluate`, a hand without a decision is at rest."""
    truth, decided, *_ = decide(decoder, segments, steady=steady)
    decided = np.array([decoder.rest if gesture is None else gesture for gesture in decided])
    return 100 * float(np.mean([np.mean(decided[truth == g] == g) for g in set(truth)]))


def false_moves(decoder: api.Decoder, activity: Signals, steady: bool) -> float:
    """The runs of decisions for a movement, in a minute."""
    moves = 0
    for signal in activity:
        gestures = [decision.gesture for decision in decoder.predict(signal, steady=steady)]
        decided = np.array([decoder.rest if g is None else g for g in gestures])
        moves += sum(decided[start] != decoder.rest for start, _ in runs(decided))
    return 60 * decoder.rate * moves / sum(map(len, activity))


def measures(wearer: Person, rest: int, own: Signals, other: Signals) -> Iterator[dict]:
    """Two thirds of the first session train, with or without the first half of `own` activity."""
    repetitions, (given, *later) = by_repetition(wearer.train), by_repetition(wearer.test)
    train = [s for repetition in repetitions[: 2 * len(repetitions) // 3] for s in repetition]
    test = [s for s in wearer.train if s not in train]
    one_zeroed = faults.spoilt(test, faults.zeroed, 1, level=0.0)
    worn_again = [s for repetition in later for s in repetition]
    first, second = zip(*(np.array_split(signal, 2) for signal in own), strict=True)
    activities = {"same person": second, "another": [s[len(s) // 2 :] for s in other]}
    for background in ((), first):
        signals, gestures = [s.signal for s in train], [s.gesture for s in train]
        fitted = api.fit(signals, gestures, train[0].rate, rest=rest, background=background)
        adapted, _ = fitted.adapt(*(s.signal for s in given))
        calibrated = fitted.calibrate([s.signal for s in given], [s.gesture for s in given])
        row = {
            "background": bool(background),
            "accuracy": balanced_accuracy(fitted, test),
            "accuracy, steady": balanced_accuracy(fitted, test, steady=True),
            "accuracy, one channel zeroed": balanced_accuracy(fitted, one_zeroed),
            "accuracy, worn again": balanced_accuracy(fitted, worn_again),
            "accuracy, worn again and adapted": balanced_accuracy(adapted, worn_again),
            "accuracy, worn again and calibrated": balanced_accuracy(calibrated, worn_again),
        }
        for name, activity in activities.items():
            row[f"false moves, {name}"] = false_moves(fitted, activity, steady=False)
            row[f"false moves, {name}, steady"] = false_moves(fitted, activity, steady=True)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="DIR", type=Path)
    parser.add_argument("--validation", action="store_true", help="the people it was designed on")
    flags = parser.parse_args()
    logging.disable(logging.WARNING)  # every bad channel would be named
    chosen = slice(_VALIDATION_PEOPLE) if flags.validation else slice(_VALIDATION_PEOPLE, None)
    busy = open_recordings(Selection("myodisco", str(flags.path)))
    everyday = [
        [s.signal for s in busy.read(subject) if s.session == EVERYDAY]
        for subject in busy.subjects[chosen]
    ]
    rows = []
    for dataset, rest in (("myo_readings", 0), ("ciil", 2)):
        for n, wearer in enumerate(People(flags.path, None, None).of(dataset)[chosen]):
            own, other = (everyday[(n + step) % len(everyday)] for step in (0, 1))
            rows += [{"data": dataset, **row} for row in measures(wearer, rest, own, other)]
    table = pd.DataFrame(rows).groupby(["data", "background"], sort=False)
    print(table.mean().assign(wearers=table.size()).T.round(1).to_string())
    for dataset, its_rows in pd.DataFrame(rows).groupby("data", sort=False):
        without, taught = its_rows.accuracy.to_numpy().reshape(-1, 2).T
        print(f"Points lost by each wearer of {dataset}:", np.sort(without - taught).round(1))


if __name__ == "__main__":
    main()
