"""The paper's two ways to give a model only a part of a subject's training set."""

import dataclasses
import math
from collections.abc import Sequence

from capsjax.data import Segment
from capsjax.data.splits import by_repetition
from capsjax.windowing import Windowing


def earliest_windows(
    segments: Sequence[Segment], percent: int, windowing: Windowing
) -> list[Segment]:
    """Temporal segmentation: each segment, cut after the first `percent` of its windows.

    The share is of the window starts, since a quarter of a second is shorter than one window.
    """

    def crop(segment: Segment) -> Segment:
        starts = windowing.starts(segment)
        last = starts[math.ceil(len(starts) * percent / 100) - 1]
        return dataclasses.replace(segment, signal=segment.signal[: last + windowing.window])

    return [crop(segment) for segment in segments]


def earliest_repetitions(
    segments: Sequence[Segment], percent: int, windowing: Windowing
) -> list[Segment]:
    """Repetition segmentation: the first `percent` of the repetitions, rounded up."""
    groups = by_repetition(segments)
    kept = groups[: math.ceil(len(groups) * percent / 100)]
    return [segment for group in kept for segment in group]


SEGMENTATIONS = {"temporal": earliest_windows, "repetition": earliest_repetitions}
