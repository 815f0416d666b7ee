"""Labelled windows as the device holds them: one signal and a table of starts.

The windows themselves are never stored, since at 97% overlap they are 30 times the signal.
"""

from collections.abc import Sequence

import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int


@struct.dataclass
class Windows:
    """Only the first `count` rows of the table are real; the rest pad it to a common shape."""

    signal: Float[np.ndarray | Array, "time *channels"]
    starts: Int[np.ndarray | Array, "windows"]
    labels: Int[np.ndarray | Array, "windows"]
    count: Int[np.ndarray | Array, ""]

    @classmethod
    def of(
        cls,
        signal: Float[np.ndarray, "time *channels"],
        starts: Int[np.ndarray, "windows"],
        labels: Int[np.ndarray, "windows"],
    ) -> "Windows":
        return cls(
            np.asarray(signal, np.float32),
            np.asarray(starts, np.int32),
            np.asarray(labels, np.int32),
            np.asarray(len(starts), np.int32),
        )

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """All the windows of `parts`, with their signals end to end."""
        offsets = np.cumsum([0] + [len(part.signal) for part in parts[:-1]])
        return cls.of(
            np.concatenate([part.signal for part in parts]),
            np.concatenate([p.starts[: p.count] + o for p, o in zip(parts, offsets, strict=True)]),
            np.concatenate([part.labels[: part.count] for part in parts]),
        )

    def thinned(self, most: int) -> "Windows":
        """At most so many of the windows, evenly spread."""
        rows = np.linspace(0, self.count - 1, min(most, int(self.count))).astype(int)
        signal, starts, labels = map(np.asarray, (self.signal, self.starts, self.labels))
        return Windows.of(signal, starts[rows], labels[rows])

    def padded(self, samples: int, rows: int) -> "Windows":
        def pad(array: np.ndarray | Array, size: int) -> np.ndarray:
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

        return Windows(
            pad(self.signal, samples), pad(self.starts, rows), pad(self.labels, rows), self.count
        )
