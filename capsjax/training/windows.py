"""Labelled windows as the device holds them: one signal and a table of starts.

The windows themselves are never stored, since at 97% overlap they are 30 times the signal.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError
from capsjax.signal.augmentation import PatchMasks, Rings
from capsjax.signal.sliding import evenly_spaced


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
        subjects: Each window's person, `(windows,)`, counted from 0, for a loss that asks.
        sessions: Each window's session, likewise.
        rings: Each ring's channels in order, for an augmentation that asks; None if unknown.
        targets: For regression, what to estimate from each window, `(windows, outputs)`.
    """

    signal: Float[np.ndarray | Array, "time *channels"]
    starts: Int[np.ndarray | Array, "windows"]
    labels: Int[np.ndarray | Array, "windows"]
    count: Int[np.ndarray | Array, ""]
    augmentation: PatchMasks | None = None
    lengths: Int[np.ndarray, "windows"] | None = None
    episodes: Int[np.ndarray | Array, "episodes batch"] | None = None
    subjects: Int[np.ndarray | Array, "windows"] | None = None
    sessions: Int[np.ndarray | Array, "windows"] | None = None
    rings: Rings | None = struct.field(pytree_node=False, default=None)
    targets: Float[np.ndarray | Array, "windows outputs"] | None = None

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
        labels: Int[np.ndarray, "windows"] | None = None,
        subjects: Int[np.ndarray, "windows"] | None = None,
        sessions: Int[np.ndarray, "windows"] | None = None,
        targets: Float[np.ndarray, "windows outputs"] | None = None,
    ) -> "Windows":
        """Makes windows from a signal and a table of starts and labels.

        Args:
            signal: The samples, `(time, *channels)`.
            starts: Each window's first sample, `(windows,)`, as from `window_starts`.
            labels: Each window's class, `(windows,)`, counted from 0.
            subjects: Each window's person, likewise, if the model's `training_loss` asks.
            sessions: Each window's session, likewise.
            targets: In place of labels, each window's values, `(windows, outputs)`, in any units.
                A NaN is left out of the loss. A model with state needs the windows in time order.

        Returns:
            The windows, with the signal in float32 and the table in int32.

        Raises:
            InputError: If a label is not a whole number.
        """
        if labels is None:
            labels = np.zeros(len(starts), int)
        if np.any(np.mod(labels, 1)):
            raise InputError(
                "Labels must be whole numbers; number the classes from 0, or give continuous"
                " values as targets, with task=Regression() in the recipe."
            )
        return cls(
            np.asarray(signal, np.float32),
            np.asarray(starts, np.int32),
            np.asarray(labels, np.int32),
            np.asarray(len(starts), np.int32),
            subjects=None if subjects is None else np.asarray(subjects, np.int32),
            sessions=None if sessions is None else np.asarray(sessions, np.int32),
            targets=None if targets is None else np.column_stack([targets]).astype(np.float32),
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

        def column(name: str) -> Any:
            if any(getattr(part, name) is None for part in parts):
                return None
            return np.concatenate([getattr(part, name)[: part.count] for part in parts])

        joined = cls.of(
            np.concatenate([part.signal for part in parts]),
            np.concatenate([p.starts[: p.count] + o for p, o in zip(parts, offsets, strict=True)]),
            *map(column, ("labels", "subjects", "sessions", "targets")),
        )
        return dataclasses.replace(joined, rings=parts[0].rings)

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
        table: dict[str, Any] = {
            name: np.asarray(column)[rows]
            for name in ("starts", "labels", "lengths", "subjects", "sessions", "targets")
            if (column := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, count=np.asarray(len(rows), np.int32), **table)

    def of_channels(self, channels: Int[np.ndarray, "*channels"]) -> "Windows":
        """Selects channels of the signal.

        Args:
            channels: The channels' indices, in an array of any shape, which is read row by row.

        Returns:
            The same windows, on a signal of `(time, channels.size)`.
        """
        kept = channels.ravel().tolist()
        rings = self.rings and tuple(
            tuple(map(kept.index, ring)) for ring in self.rings if set(ring) <= set(kept)
        )
        return dataclasses.replace(self, signal=np.take(self.signal, kept, axis=1), rings=rings)

    def padded(self, samples: int, rows: int) -> "Windows":
        """Pads the signal and the table with zeros, so that members can share one shape.

        Args:
            samples: The signal's new length, no less than its present one.
            rows: The table's new length, no less than its present one.

        Returns:
            The same windows without `lengths`. Any missing `subjects` and `sessions` are 0.
        """

        def pad(array: np.ndarray | Array, size: int) -> np.ndarray:
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

        table: dict[str, Any] = {
            name: np.zeros(rows, np.int32)
            if (column := getattr(self, name)) is None
            else pad(column, rows)
            for name in ("starts", "labels", "subjects", "sessions")
        }
        table["targets"] = None if self.targets is None else pad(self.targets, rows)
        return dataclasses.replace(self, signal=pad(self.signal, samples), lengths=None, **table)


def power_of_two(least: int) -> int:
    """Returns the smallest power of two that is `least` or more."""
    return 1 << (least - 1).bit_length()
