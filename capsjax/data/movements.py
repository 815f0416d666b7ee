"""Finding the movements in a continuous recording whose every sample has a label."""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Movement(NamedTuple):
    start: int
    stop: int
    label: int
    repetition: int


def find_movements(
    labels: Int[np.ndarray, "time"], repetitions: Int[np.ndarray, "time"]
) -> Iterator[Movement]:
    """Each run of one non-zero label. Repetitions mark out nothing, as they run on through rest."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    runs: collections.Counter[int] = collections.Counter()
    for start, stop in itertools.pairwise(edges):
        if stop == start or (label := int(labels[start])) == 0:
            continue
        runs[label] += 1
        marked, counts = np.unique(repetitions[start:stop], return_counts=True)
        counts[marked <= 0] = 0
        repetition = int(marked[counts.argmax()]) if counts.any() else runs[label]
        yield Movement(start, stop, label, repetition)
