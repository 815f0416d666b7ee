"""Takes of brief gestures: as a model trains on them, and as its events are judged."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from capsjax.segment import Label, Segment
from capsjax.signal.events import event_targets, peak_of
from capsjax.signal.sliding import evenly_spaced

if TYPE_CHECKING:
    import pandas as pd

NOTHING = "(no event)"  # the last class
_SEVERAL = "(several)"
_PIECE_S, _KEPT_PIECES = 10, 120  # of everyday activity, for tuning


def with_event_targets(segment: Segment, classes: Sequence[Label], envelope: bool) -> Segment:
    """Finds a take's gesture. A segment whose gesture is not among the `classes` holds no event."""
    samples, nothing = len(segment.signal), len(classes) - 1
    gesture = classes.index(segment.gesture) if segment.gesture in classes else nothing
    targets = np.full((samples, 1), nothing, np.float32)
    if gesture != nothing:
        peak = peak_of(segment.signal, segment.rate, envelope)
        targets = event_targets(samples, peak, gesture, nothing, segment.rate)
    return dataclasses.replace(segment, targets=targets)


def kept_background(background: Sequence[Segment]) -> list[Segment]:
    """Up to 20 minutes of everyday activity, in pieces that are spread over all of it."""
    size = round(_PIECE_S * background[0].rate) if background else 1
    pieces = [(s, start) for s in background for start in range(0, len(s.signal), size)]
    kept = (pieces[n] for n in evenly_spaced(np.arange(len(pieces)), _KEPT_PIECES))
    return [segment.crop(start, start + size) for segment, start in kept]


def beside_background(takes: Sequence[Segment], background: Sequence[Segment]) -> list[Segment]:
    """A training set in which the takes are repeated, if need be, to fill about two fifths."""
    ours, others = (sum(len(s.signal) for s in each) for each in (takes, background))
    return [*takes] * max(round(2 * others / (3 * ours)), 1) + [*background]


def judged(
    segments: Sequence[Segment],
    classes: Sequence[Label],
    ends: Int[np.ndarray, "events"],
    decided: Sequence[Label | None],
    envelope: bool,
) -> "pd.DataFrame":
    """A row for each segment of a stream, given the number of samples before each event.

    A take is right if it holds exactly one event, of its gesture.
    """
    import pandas as pd

    rows, stops = [], np.cumsum([len(segment.signal) for segment in segments])
    owners = np.searchsorted(stops, ends)
    for number, s in enumerate(segments):
        own, is_take = np.flatnonzero(owners == number), s.gesture in classes
        decision = decided[own[0]] if len(own) == 1 else _SEVERAL if len(own) else NOTHING
        right, delay = is_take and decision == s.gesture, np.nan
        if right:
            start = stops[number] - len(s.signal)
            delay = 1000 * (ends[own[0]] - start - peak_of(s.signal, s.rate, envelope)) / s.rate
        minutes = len(s.signal) / s.rate / 60
        rows.append((s.gesture, s.repetition, is_take, decision, right, delay, len(own), minutes))
    names = "gesture repetition is_take decision right delay_ms events minutes"
    return pd.DataFrame(rows, columns=names.split())


def event_row(rows: "pd.DataFrame", is_activity: "pd.Series") -> dict[str, float]:
    """Scores `judged` rows. Every event in those that are activity is a false one."""
    takes, activity = rows[rows.is_take], rows[is_activity]
    return {
        "right": takes.right.mean(),
        "false_per_minute": activity.events.sum() / (activity.minutes.sum() or np.nan),
        "delay_ms": takes.delay_ms.dropna().median(),
        "takes": len(takes),
    }
