"""Labelled windows as the device holds them: one signal and a table of starts.

The windows themselves are never stored, since at 97% overlap they are 30 times the signal.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from capsjax.signal.augmentation import Augmentation
from capsjax.signal.windows import evenly_spaced


@struct.dataclass
class Windows:
    """Labelled windows, held as one signal and a table of where each starts.

    Make them with `Windows.of`. The windows' length is the recipe's `window`.

    Attributes:
        signal: The samples, `(time, *channels)`, in float32.
        starts: Each window's first sample, `(windows,)`.
        labels: Each window's class, `(windows,)`, counted from 0.
        count: The number of real rows in the table, as a scalar array. Any after them are padding.
        augmentation: The patches and masks through which every training batch passes, if any.
        lengths: For whole movements, the samples in each, `(windows,)`. Only a model that reads
            features can train on those.
        episodes: The rows of whole batches, `(episodes, batch)`, to draw in place of single
            windows. They need a capsule network, and are for pretraining on several people.
    """

    signal: Float[np.ndarray | Array, "time *channels"]
    starts: Int[np.ndarray | Array, "windows"]
    labels: Int[np.ndarray | Array, "windows"]
    count: Int[np.ndarray | Array, ""]
    augmentation: Augmentation | None = None
    lengths: Int[np.ndarray, "windows"] | None = None
    episodes: Int[np.ndarray | Array, "episodes batch"] | None = None

    @property
    def channels(self) -> tuple[int, ...]:
        """The shape of one sample as a model sees it, after any augmentation: `(channels,)`."""
        if self.augmentation is None:
            return self.signal.shape[1:]
        return (math.prod(self.augmentation.patches.shape[1:]),)

    @classmethod
    def of(
        cls,
        signal: Float[np.ndarray, "time *channels"],
        starts: Int[np.ndarray, "windows"],
        labels: Int[np.ndarray, "windows"],
    ) -> "Windows":
        """Makes windows from a signal and a table of starts and labels.

        Args:
            signal: The samples, `(time, *channels)`.
            starts: Each window's first sample, `(windows,)`, as from `window_starts`.
            labels: Each window's class, `(windows,)`, counted from 0.

        Returns:
            The windows, with the signal in float32 and the table in int32.
        """
        return cls(
            np.asarray(signal, np.float32),
            np.asarray(starts, np.int32),
            np.asarray(labels, np.int32),
            np.asarray(len(starts), np.int32),
        )

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """Concatenates sets of windows, putting their signals end to end.

        Args:
            parts: One or more sets of windows with the same channels.

        Returns:
            All their real windows in order, without any `augmentation` or `lengths`.
        """
        offsets = np.cumsum([0] + [len(part.signal) for part in parts[:-1]])
        return cls.of(
            np.concatenate([part.signal for part in parts]),
            np.concatenate([p.starts[: p.count] + o for p, o in zip(parts, offsets, strict=True)]),
            np.concatenate([part.labels[: part.count] for part in parts]),
        )

    def thinned(self, most: int) -> "Windows":
        """Selects evenly spread windows.

        Args:
            most: The most windows to keep.

        Returns:
            That many windows, or all if there are fewer, on the same signal.
        """
        return self.take(evenly_spaced(np.arange(int(self.count)), most))

    def take(self, rows: Int[np.ndarray, "rows"]) -> "Windows":
        """Selects windows by their rows in the table.

        Args:
            rows: The indices of the windows to keep, `(rows,)`.

        Returns:
            Those windows in that order, on the same signal.
        """
        starts, labels = np.asarray(self.starts)[rows], np.asarray(self.labels)[rows]
        count = np.asarray(len(rows), np.int32)
        lengths = None if self.lengths is None else self.lengths[rows]
        return dataclasses.replace(self, starts=starts, labels=labels, count=count, lengths=lengths)

    def of_channels(self, channels: Int[np.ndarray, "*channels"]) -> "Windows":
        """Selects channels of the signal.

        Args:
            channels: The channels' indices, in an array of any shape, which is read row by row.

        Returns:
            The same windows, on a signal of `(time, channels.size)`.
        """
        return dataclasses.replace(self, signal=np.take(self.signal, channels.ravel(), axis=1))

    def padded(self, samples: int, rows: int) -> "Windows":
        """Pads the signal and the table with zeros, so that members can share one shape.

        Args:
            samples: The signal's new length, no less than its present one.
            rows: The table's new length, no less than its present one.

        Returns:
            Windows with the same `count`, `augmentation` and `episodes`, and without `lengths`.
        """

        def pad(array: np.ndarray | Array, size: int) -> np.ndarray:
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

        table = pad(self.starts, rows), pad(self.labels, rows), self.count
        return Windows(pad(self.signal, samples), *table, self.augmentation, episodes=self.episodes)


def power_of_two(least: int) -> int:
    """Returns the smallest power of two that is `least` or more."""
    return 1 << (least - 1).bit_length()
