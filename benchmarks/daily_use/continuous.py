"""Recordings as they were made, with every move from rest into a gesture and back."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from capsjax.data import DATASETS, Layout, Segment, Selection
from capsjax.data.datasets.movements import Continuous, find_movements
from capsjax.data.files import find_files

_TRAINING_S = 39.5  # of each file of myo_readings, and then up to its next change of label
_RATES = {"myo_readings": 200.0, "db5": 200.0, "unibo": 500.0}
_LAYOUTS = {"myo_readings": Layout.ring(8), "db5": DATASETS["db5"].layout, "unibo": Layout(4)}  # type: ignore[attr-defined]
_FILES = {"myo_readings": "-1/", "db5": "_E1_", "unibo": "_day_1_posture_1."}


class Wearer(NamedTuple):
    """One person's training segments, cut where the labels change, and their test streams."""

    train: list[Segment]
    streams: list[Continuous]


def wearers(name: str, folder: Path, most: int | None = None) -> Iterator[Wearer]:
    """Yields the first `most` people of "myo_readings", "db5" or "unibo". Rest is gesture 0."""
    dataset: Any = DATASETS[name]
    index = dataset.index(find_files(folder), folder, Selection(name, paper_exercises="A"))
    for subject, files in itertools.islice(index.files.items(), most):
        whole = [dataset.continuous(file) for file in files if _FILES[name] in str(file)]
        parts = [part for recording in whole for part in _parts(name, recording)]
        train = [
            Segment(signal[start:stop], _RATES[name], subject, "", int(labels[start]), n, _LAYOUTS[name])
            for n, ((signal, labels), is_test) in enumerate(parts)
            if not is_test
            for start, stop in itertools.pairwise([0, *_changes(labels), len(labels)])
        ]
        yield Wearer(train, [part for part, is_test in parts if is_test])


def _parts(name: str, whole: Continuous) -> Iterator[tuple[Continuous, bool]]:
    """Cuts a recording into parts, and says of each whether it is for testing."""
    if name == "myo_readings":
        late = [at for at in _changes(whole.labels) if at > _TRAINING_S * _RATES[name]]
        cuts, tests = late[:1], [False, True]
    else:  # by the dataset's usual split, in the middle of the rests between its repetitions
        moves = list(find_movements(whole.labels))
        is_test = [move.repetition in DATASETS[name].split.test_repetitions for move in moves]
        turns = _changes(np.array(is_test))
        cuts = [(moves[n - 1].stop + moves[n].start) // 2 for n in turns]
        tests = [is_test[n] for n in (0, *turns)]
    return zip(map(Continuous, *(np.split(array, cuts) for array in whole)), tests, strict=False)


def _changes(labels: np.ndarray) -> list[int]:
    return (np.flatnonzero(np.diff(labels)) + 1).tolist()
