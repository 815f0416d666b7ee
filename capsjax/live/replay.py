"""Plays a recording, or the simulator, at its real pace, in place of a device."""

import dataclasses
import itertools
import logging
import operator
import time
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from capsjax.data import Segment, Simulation
from capsjax.errors import InputError
from capsjax.live.source import Chunk, Source

REST = "rest"
_CHUNK_S = 0.01
_USUAL_GESTURES = ("fist", "open", "pinch", "point", "flexion", "extension")
_SIMULATED_GESTURES = 12
_LEAST_HZ = 50
_MOST_VALUES = 2**20  # in each second, since six minutes of them are held in memory

log = logging.getLogger(__name__)


class Replay(Source):
    """Plays `playlist` once. Asked for a gesture that `takes` has, it plays that in its place."""

    def __init__(self, playlist: Sequence[Segment], takes: Sequence[Segment]) -> None:
        self.rate, self.layout = playlist[0].rate, playlist[0].layout
        self._takes, self._pieces = takes, self._cut(playlist)

    def prompt(self, gesture: str, repetition: int) -> None:
        if takes := [take for take in self._takes if str(take.gesture) == gesture]:
            self._pieces = itertools.cycle(self._cut([takes[(repetition - 1) % len(takes)]]))

    def __iter__(self) -> Iterator[Chunk]:
        due = time.monotonic()
        while chunk := next(self._pieces, None):
            due += len(chunk.samples) / self.rate
            time.sleep(max(due - time.monotonic(), 0))
            yield chunk

    def _cut(self, segments: Sequence[Segment]) -> Iterator[Chunk]:
        size = max(round(_CHUNK_S * self.rate), 1)
        labels = operator.attrgetter("subject", "session", "gesture", "repetition", "conditions")
        for _, parts in itertools.groupby(segments, labels):  # only a gap parts one repetition
            for n, part in enumerate(parts):
                for at in range(0, len(part.signal), size):
                    yield Chunk(part.signal[at : at + size], None, n > 0 and not at)


def replay_simulator(gestures: Sequence[str], rate: float, channels: int) -> Replay:
    """Returns a simulated wearer, who makes each of the gestures in turn unless prompted."""
    if not _LEAST_HZ <= rate <= _MOST_VALUES / channels:
        raise InputError(
            f"The simulator makes {channels} channels at {_LEAST_HZ} to {_MOST_VALUES // channels}"
            f" Hz, not at {rate:g} Hz; check the rate, or replay a recording."
        )
    log.info("The signal is simulated, so no accuracy on it says anything about real EMG.")
    simulation = Simulation(1, _SIMULATED_GESTURES, 6, channels, rate, 4500.0, rest_ms=4500.0)
    names = tuple(f"simulated {channel + 1}" for channel in range(channels))
    layout = dataclasses.replace(simulation.layout, names=names)
    simulated, random, takes = simulation.segments(1), np.random.default_rng(0), []
    for gesture in dict.fromkeys([REST, *gestures]):
        # By name, so that a gesture looks the same whichever others are asked for.
        number = len(_USUAL_GESTURES) + zlib.crc32(gesture.encode()) % len(_USUAL_GESTURES)
        number = _USUAL_GESTURES.index(gesture) if gesture in _USUAL_GESTURES else number
        for take in (s for s in simulated if s.gesture == number + 1):
            signal = simulation.rest(random) if gesture == REST else take.signal
            takes.append(dataclasses.replace(take, signal=signal, gesture=gesture, layout=layout))
    last = [take.crop(0, round(2 * rate)) for take in takes if take.repetition == 6]
    return Replay(last, takes)
