"""Finding the movements in a continuous recording whose every sample has a label."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int

from capsjax.data.splits import by_repetition
from capsjax.segment import Segment, runs

REST = 0


class Continuous(NamedTuple):
    """A recording as it was made, in which `REST` labels the samples between movements."""

    signal: Float32[np.ndarray, "time channels"]
    labels: Int[np.ndarray, "time"]


class Movement(NamedTuple):
    start: int
    stop: int
    label: int
    repetition: int


def find_movements(
    labels: Int[np.ndarray, "time"],
    repetitions: Int[np.ndarray, "time"] | None = None,
    rests: bool = False,
) -> Iterator[Movement]:
    """Yields each stretch of one non-zero label, with the repetition that most of it is marked as.

    Only the labels set the boundaries, since repetition numbers carry on through rest. A
    movement without a number is counted among those of its label. With `rests`, the rest that
    leads up to a movement comes before it, as the same repetition.
    """
    repetitions = np.zeros_like(labels) if repetitions is None else repetitions
    occurrences: collections.Counter[int] = collections.Counter()
    end = 0  # of the last movement
    for start, stop in runs(labels):
        if (label := int(labels[start])) == REST:
            continue
        occurrences[label] += 1
        marked, counts = np.unique(repetitions[start:stop], return_counts=True)
        counts[marked <= 0] = 0
        repetition = int(marked[counts.argmax()]) if counts.any() else occurrences[label]
        if rests and end < start:
            yield Movement(end, start, REST, repetition)
        yield Movement(start, stop, label, repetition)
        end = stop


def with_half_rests(movements: Sequence[Movement], samples: int) -> list[Movement]:
    """Widens each movement to the middle of the rests on either side, in so many `samples`."""
    edges = np.array([0, *(at for movement in movements for at in movement[:2]), samples])
    cuts = (edges[::2] + edges[1::2]) // 2
    return [m._replace(start=cuts[n], stop=cuts[n + 1]) for n, m in enumerate(movements)]


def with_rest_capped(segments: Sequence[Segment]) -> list[Segment]:
    """Keeps one stretch of rest for each repetition, no longer than the mean movement.

    Uncapped, rest is most of a recording, and answering "rest" to everything would score well.
    """
    movements = [segment for segment in segments if segment.gesture != REST]
    most, kept = sum(len(segment.signal) for segment in movements) // len(movements), []
    for group in by_repetition([segment for segment in segments if segment.gesture == REST]):
        typical = sorted(group, key=lambda segment: len(segment.signal))[len(group) // 2]
        start = max(len(typical.signal) - most, 0) // 2
        kept.append(typical.crop(start, start + most))
    return kept + movements
