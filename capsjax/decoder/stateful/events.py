"""The decoder of brief gestures, which gives an event for each and nothing between them."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from capsjax.decoder.api import as_segments, known_segments
from capsjax.decoder.effort import REST_NAMES
from capsjax.decoder.fitting import AUTO
from capsjax.decoder.stateful.base import StatefulDecoder, StatefulStream, untrained_network
from capsjax.decoder.stateful.network import Network
from capsjax.decoder.stateful.takes import (
    NOTHING,
    beside_background,
    kept_background,
    with_event_targets,
)
from capsjax.decoder.storage import Tree, require
from capsjax.decoder.streaming import Decision
from capsjax.errors import InputError, listing
from capsjax.segment import Label, Layout, Segment, as_tuples, sort_labels
from capsjax.signal.events import activity_of, find_events
from capsjax.signal.sliding import evenly_spaced
from capsjax.training.tasks import Events

# On validation people, these gave about half a false event a minute, and one after calibrating.
_THRESHOLDS = (0.7, 0.85)
_KEPT_TAKES = 5  # of each gesture
_LEAST_PEAK = 1.8  # times the level of a take's quiet part

log = logging.getLogger(__name__)


class EventDecoder(StatefulDecoder):
    """Turns EMG into an event for each brief gesture. Get one from `fit_events` or `load`.

    It keeps some of the signal that it was fitted to, for `calibrate`, and saves that too: up to
    20 minutes of the background, and five takes of each gesture.

    Args:
        network: The weights and the preprocessing.
        memory: The segments that it keeps.
        thresholds: Its own `threshold`, and that of a decoder that is calibrated from it.
        tuning: The settings by which `calibrate` trains.

    Attributes:
        threshold: An event comes when the probability of any gesture passes this, unless `reject`
            is given. That probability is the event's `confidence`.
    """

    kind, output = "events", "probabilities"

    def __init__(
        self,
        network: Network,
        memory: Sequence[Segment],
        thresholds: Sequence[float] = _THRESHOLDS,
        tuning: Mapping[str, Any] = Events.tuning,
    ) -> None:
        super().__init__(network)
        self._memory, self._tuning = memory, dict(tuning)
        self.threshold, self._later_threshold = thresholds

    @property
    def gestures(self) -> dict[Label, str]:
        """The gestures' names, by the labels that events carry."""
        windowing = self._network.windowing
        return dict(zip(windowing.classes[:-1], windowing.titles([]), strict=False))

    def predict(self, signal: ArrayLike, *, reject: float = 0.0) -> list[Decision]:
        """Finds a whole recording's events from a fresh state, as a stream would.

        Args:
            signal: The samples, of shape (time, channels).
            reject: As for `stream`.
        """
        return self._stream(reject, batched=True).push(signal)

    def stream(self, *, reject: float = 0.0) -> StatefulStream:
        """Returns a stream with a fresh state, whose `push(samples)` gives any new events.

        Args:
            reject: A threshold from 0 to 1 in place of the decoder's own, which 0 leaves. A higher
                one gives fewer false events, and misses more gestures.
        """
        return self._stream(reject, batched=False)

    def calibrate(
        self, signals: Sequence[ArrayLike], gestures: Sequence[Label], *, seed: int = 0
    ) -> "EventDecoder":
        """Returns the decoder tuned to a wearer, beside the everyday activity that it keeps.

        Args:
            signals: An array of shape (time, channels) for each take, about five of each gesture.
            gestures: The label or name of each. One that the decoder lacks, such as rest, is taught
                as no event. A gesture without takes keeps the remembered ones.
            seed: Seeds the batches and the dropout.
        """
        segments = known_segments(signals, gestures, self)
        if not (given := {s.gesture for s in segments}).intersection(self.gestures):
            raise InputError(f"No take is of the decoder's gestures, {listing(self.gestures)}.")
        if others := sort_labels(given.difference(self.gestures)):
            log.info("Takes of %s are taught as no event.", listing(others))
        segments += [s for s in self._memory if s.gesture not in {*given, NOTHING}]
        background = [s for s in self._memory if s.gesture == NOTHING]
        network = _trained(self._network, segments, background, self._tuning, seed)
        memory = remembered(segments, background, list(self.gestures))
        return EventDecoder(network, memory, (self._later_threshold,) * 2, self._tuning)

    def _stream(self, reject: float, batched: bool) -> StatefulStream:
        if not 0 <= reject <= 1:
            raise InputError(f"The confidence to reject below must be from 0 to 1, not {reject}.")
        w, wait = self._network.windowing, 0

        def events(ends: range, probabilities: np.ndarray) -> Iterator[Decision]:
            nonlocal wait
            rows, wait = find_events(probabilities, reject or self.threshold, w.hop / w.rate, wait)
            wait -= len(ends)
            for row, odds in zip(rows, probabilities[rows], strict=True):
                gesture = w.classes[odds[:-1].argmax()]
                yield Decision(ends[row] / w.rate, gesture, float(1 - odds[-1]), ())

        return StatefulStream(self._network, events, batched)

    def _stored(self) -> tuple[Tree, Tree]:
        settings, arrays = super()._stored()
        settings |= {"thresholds": (self.threshold, self._later_threshold), "tuning": self._tuning}
        settings["memory"] = [segment.gesture for segment in self._memory]
        return settings, arrays | {"memory": {str(n): s.signal for n, s in enumerate(self._memory)}}

    @classmethod
    def _from_stored(cls, settings: Tree, arrays: Tree) -> Self:
        network, labels = Network.from_stored(settings, arrays, Events()), settings["memory"]
        signals = [arrays["memory"][str(n)] for n in range(len(labels))]
        memory = as_segments(signals, labels, None, network.windowing.rate, network.layout)
        require({"threshold": all(0 < value <= 1 for value in settings["thresholds"])})
        tuning = {name: as_tuples(settings["tuning"][name]) for name in Events.tuning}
        return cls(network, memory, settings["thresholds"], tuning)


def fit_events(
    signals: Sequence[ArrayLike],
    gestures: Sequence[Label],
    rate: float,
    *,
    rest: Label | None = AUTO,
    background: Sequence[ArrayLike] = (),
    layout: Layout | None = None,
    window_ms: float = 100.0,
    hop_ms: float = 50.0,
    seed: int = 0,
    envelope: bool | None = None,
) -> EventDecoder:
    """Trains a decoder of brief gestures, on one person's takes or on many people's.

    Args:
        signals: An array of shape (time, channels) for each take, which holds one brief gesture
            somewhere inside it.
        gestures: A whole number or a name for each take.
        rate: The sampling rate, in Hz.
        rest: The gesture whose takes hold no event, or None. "auto" goes by names and peaks.
        background: Recordings of everyday activity, in which no gesture is meant.
        layout, window_ms, hop_ms, seed, envelope: As for `fit`.
    """
    takes = as_segments(signals, gestures, None, rate, layout)
    labels = sort_labels(take.gesture for take in takes)
    if rest == AUTO:
        rest = _likely_rest(takes, labels)
    if rest not in (None, *labels) or labels == [rest]:
        raise InputError(f"Rest must be one of several gestures, of {listing(labels)}, not {rest}.")
    everyday: list[Segment] = []
    if len(background):
        everyday = as_segments(background, [NOTHING] * len(background), None, rate, takes[0].layout)
    else:
        log.warning("Without a background, everyday activity will give many false events.")
    classes = (*(label for label in labels if label != rest), NOTHING)
    network = untrained_network(takes + everyday, Events(), classes, window_ms, hop_ms, envelope)
    network = _trained(network, takes, everyday, Events.training, seed)
    return EventDecoder(network, remembered(takes, everyday, classes))


def _likely_rest(takes: Sequence[Segment], labels: Sequence[Label]) -> Label | None:
    """The gesture that is named so, or else one whose takes have no peak."""

    def is_flat(gesture: Label) -> bool:
        own = (activity_of(s.signal, s.rate, False) for s in takes if s.gesture == gesture)
        return np.mean([a.max() <= _LEAST_PEAK * np.percentile(a, 20) for a in own]) > 0.5

    named = [label for label in labels if str(label).casefold() in REST_NAMES]
    rest = next(iter(named or filter(is_flat, labels)), None)
    log.info("%s is taken as rest; --rest says otherwise.", "No gesture" if rest is None else rest)
    return rest


def remembered(
    takes: Sequence[Segment], background: Sequence[Segment], gestures: Sequence[Label]
) -> list[Segment]:
    """What a decoder keeps, so that `calibrate` forgets neither everyday life nor a gesture."""
    kept = [dataclasses.replace(s, gesture=NOTHING) for s in kept_background(background)]
    for own in ([take for take in takes if take.gesture == gesture] for gesture in gestures):
        kept += [own[n] for n in evenly_spaced(np.arange(len(own)), _KEPT_TAKES)]
    return kept


def _trained(
    network: Network,
    takes: Sequence[Segment],
    background: Sequence[Segment],
    settings: Mapping[str, Any],
    seed: int,
) -> Network:
    classes, envelope = network.windowing.classes, network.windowing.envelope
    train = [with_event_targets(s, classes, envelope) for s in beside_background(takes, background)]
    return network.with_weights(*network.train(settings, seed, (train, ())))
