"""Brief gestures: where one is in its take, what a model is asked, and when that is an event."""

import math

import numpy as np
from jaxtyping import Float, Int

from capsjax.signal.kinds import Signal
from capsjax.signal.sliding import to_samples

REFRACTORY_S = 1.0  # after an event, in which there is no other

_SMOOTH_MS = 200
# From the peak: a model should answer between the inner two, and may between the outer two.
_ANSWER_MS = (0, 200, 450, 700)


def activity_of(signal: Signal, rate: float | int, envelope: bool) -> Float[np.ndarray, "time"]:
    """The mean level over the channels, in the 200 ms round each sample."""
    finite = np.ma.masked_invalid(signal)
    levels = abs(finite - (finite.min(axis=0) if envelope else finite.mean(axis=0))).filled(0)
    width = min(max(to_samples(_SMOOTH_MS, rate), 1), len(signal))
    return np.convolve(levels.mean(axis=1), np.full(width, 1 / width), "same")


def peak_of(signal: Signal, rate: float | int, envelope: bool) -> int:
    """The middle sample of the most active 200 ms."""
    return int(activity_of(signal, rate, envelope).argmax())


def event_targets(
    samples: int, peak: int, gesture: int, nothing: int, rate: float | int
) -> Float[np.ndarray, "time 1"]:
    """A take's target at each sample: `gesture` soon after its peak, NaN round that, or `nothing`.

    After a late peak the answer is due earlier, so that it still falls within the take.
    """
    edges = peak + np.array([to_samples(ms, rate) for ms in _ANSWER_MS])
    early, start, stop, late = np.maximum(edges - max(edges[2] - samples, 0), 0)
    targets = np.full((samples, 1), nothing, np.float32)
    targets[early:late] = np.nan
    targets[start:stop] = gesture
    return targets


def find_events(
    probabilities: Float[np.ndarray, "hops classes"],
    threshold: float | int,
    hop_s: float,
    first: int = 0,
) -> tuple[Int[np.ndarray, "events"], int]:
    """Finds the hops, from `first` on, at which some gesture is likelier than the threshold.

    The last class is no gesture. The others count together, since a new wearer's gesture is often
    plainly one of them, but split between two. Also returns the hop from which the next may come.
    """
    events = []
    for hop in np.flatnonzero(1 - probabilities[:, -1] > threshold).tolist():
        if hop >= first:
            events.append(hop)
            first = hop + math.ceil(round(REFRACTORY_S / hop_s, 6))
    return np.array(events, int), first
