"""Cross-validation folds over one person's repetitions, each of which holds every gesture."""

import collections
import itertools
import re
import statistics
from collections.abc import Sequence

import numpy as np

from capsjax.data.splits import by_repetition, copies, repetition_name
from capsjax.decoder.thresholds import Thresholds
from capsjax.errors import listing
from capsjax.segment import Label, Segment, sort_labels

_LONGEST_NAME = 24  # characters in the list of the first fold's repetitions

Repetition = list[Segment]  # of one gesture; usually one segment


def held_out_folds(segments: Sequence[Segment]) -> dict[str, list[Segment]]:
    """Returns the segments to hold out in each fold, by the fold's name.

    Each gesture's repetitions are cut, in order, into as many blocks as there are folds. There are
    five folds, or as many as the scarcest gesture has repetitions. A gesture with one repetition
    is never held out. If that leaves fewer than two gestures there are no folds, since a score on
    rest alone would say nothing of the decoder.
    """
    repeated = [found for found in repetitions_by_gesture(segments).values() if len(found) > 1]
    if len(repeated) < 2:
        return {}
    count = min(Thresholds.most_folds, *map(len, repeated))
    folds: list[list[Segment]] = [[] for _ in range(count)]
    for repetitions in repeated:
        for fold, block in zip(folds, _blocks(len(repetitions), count), strict=True):
            fold += [segment for repetition in repetitions[block] for segment in repetition]
    return dict(zip(_fold_names(repeated, count), folds, strict=True))


def repetitions_by_gesture(segments: Sequence[Segment]) -> dict[Label, list[Repetition]]:
    """Returns each gesture's repetitions, in order of session and number.

    A copy of a recording, whatever its labels, joins that one's repetition, so that no fold is
    tested on what it was trained on.
    """
    repeats = copies(segments)
    by_gesture = _numbered([segment for segment in segments if segment not in repeats])
    for repetition in itertools.chain(*by_gesture.values()):
        repetition += [copy for copy, first in repeats.items() if first in repetition]
    return by_gesture


def _numbered(segments: Sequence[Segment]) -> dict[Label, list[Repetition]]:
    """Groups each gesture's segments by their repetition's number.

    Some files give all rest one number, such as 0. So where a gesture has fewer numbers than the
    median gesture, but segments enough, each of its segments counts as a repetition.
    """
    by_gesture = {
        gesture: sorted(
            by_repetition([s for s in segments if s.gesture == gesture]), key=_by_number
        )
        for gesture in sort_labels(segment.gesture for segment in segments)
    }
    if len(set(map(_names, by_gesture.values()))) == 1:
        return by_gesture
    counts = [len(found) for found in by_gesture.values() if sum(map(len, found)) > 1]
    usual_count = statistics.median_high(counts or [1])
    for gesture, repetitions in by_gesture.items():
        if len(repetitions) < usual_count <= sum(map(len, repetitions)):
            by_gesture[gesture] = [[s] for repetition in repetitions for s in repetition]
    return by_gesture


def _blocks(length: int, count: int) -> list[slice]:
    return [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(length), count)]


def _fold_names(gestures: Sequence[Sequence[Repetition]], count: int) -> list[str]:
    """Names each fold by its repetitions, in the numbering that most gestures share."""
    numberings = collections.Counter(map(_names, gestures))
    commonest = min(
        numberings, key=lambda names: (len(set(names)) < len(names), -numberings[names], len(names))
    )
    blocks = [commonest[block] for block in _blocks(len(commonest), count)]
    if len(blocks[0]) <= 2 or len(listing(blocks[0])) <= _LONGEST_NAME:
        return [listing(block) for block in blocks]
    return [f"{block[0]} to {block[-1]}" for block in blocks]


def _names(repetitions: Sequence[Repetition]) -> tuple[str, ...]:
    return tuple(repetition_name(first) for first, *_ in repetitions)


def _by_number(repetition: Repetition) -> list[list[Label]]:
    """A sort key that puts `monday/10` after `monday/9`, and `day10` after `day9`."""
    names = (re.split(r"(\d+)", name) for name in _names([repetition])[0].split("/"))
    return [[int(part) if i % 2 else part for i, part in enumerate(name)] for name in names]
