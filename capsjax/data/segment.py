"""The one type that every reader returns."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float32

Label = int | str

SIMULATED = "simulated"  # the session of every segment that the simulator made


def parse_label(text: str) -> Label:
    """Digits are a number, so that `07` and `7` are one subject; anything else is a name."""
    return int(text) if text.isascii() and text.isdigit() else text


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels: numbers in order, then names in order."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the electrodes sit. Each ring lists its channels, from 0, in order round the limb."""

    channels: int
    rings: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def ring(cls, channels: int) -> "Layout":
        return cls(channels, (tuple(range(channels)),))


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """One repetition of one gesture, in the units of the source file, at `rate` Hz."""

    signal: Float32[np.ndarray, "time channels"]
    rate: float
    subject: Label
    session: str
    gesture: Label
    repetition: Label
    layout: Layout

    @property
    def simulated(self) -> bool:
        return self.session == SIMULATED

    def crop(self, start: int, stop: int) -> "Segment":
        # A copy, since a view would keep the whole recording in memory.
        return dataclasses.replace(self, signal=self.signal[start:stop].copy())
