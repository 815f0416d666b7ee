"""`Segment`, which every reader returns, with its labels and its electrode layout."""

import dataclasses
import itertools
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float32, Int

from capsjax.errors import InputError
from capsjax.readers.limits import MAX_CHANNELS

Label = int | str
Grids = tuple[tuple[tuple[int, ...], ...], ...]

SIMULATED = "simulated"  # the session of every segment that the simulator made


def parse_label(text: str) -> Label:
    """Returns digits as a number, so that `07` and `7` are one label, and other text as it is."""
    return int(text) if text.isascii() and text.isdigit() else text


def composed(label: Label) -> Label:
    """Returns a gesture with its accents composed, so that the two ways to store `é` are one."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels: numbers in order, then names in order."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


def runs(*labels: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each stretch in which none of these equally long arrays changes."""
    changes = np.flatnonzero(np.any([each[1:] != each[:-1] for each in labels], axis=0)) + 1
    size = len(labels[0])
    return list(itertools.pairwise([0, *changes.tolist(), size])) if size else []


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the electrodes sit. Channels count from 0.

    Attributes:
        channels: The number of electrodes.
        rings: For each ring, its channels in order round the limb. A channel may be in no ring.
        grids: Grids of one shape, where `grids[grid][row][column]` is the channel at that place.
        names: Each electrode's name, by which a decoder finds it in a file; or empty. Neither the
            names nor the units count when layouts are compared.
        units: Each electrode's unit, such as "mV", or "" if that is unknown; or empty.
    """

    channels: int
    rings: tuple[tuple[int, ...], ...] = ()
    grids: Grids = ()
    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    units: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def ring(cls, channels: int) -> "Layout":
        """Makes the layout of one armband.

        Args:
            channels: The number of electrodes.

        Returns:
            A layout with all the channels in one ring, in order.
        """
        return cls(channels, (tuple(range(channels)),))

    @classmethod
    def of_grids(cls, channels: Int[np.ndarray, "grids rows columns"]) -> "Layout":
        """Makes the layout of grids that are wired in any order.

        Args:
            channels: The channel at each place, of shape (grids, rows, columns).

        Returns:
            A layout with those grids and no rings.
        """
        return cls(channels.size, grids=as_tuples(channels.tolist()))

    @classmethod
    def row_by_row(cls, grids: int, rows: int, columns: int) -> "Layout":
        """Makes the layout of grids whose channels are numbered along each row in turn.

        Args:
            grids: The number of grids.
            rows: The rows of each.
            columns: The columns of each.

        Returns:
            A layout with those grids and no rings.
        """
        return cls.of_grids(np.arange(grids * rows * columns).reshape(grids, rows, columns))

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Layout":
        """Rebuilds a layout that was stored as JSON.

        Args:
            fields: What `dataclasses.asdict` gave for it, with lists in place of tuples.

        Returns:
            The layout.
        """
        return cls(**{name: as_tuples(value) for name, value in fields.items()})


def equal_rings(layout: Layout) -> int:
    """Returns how many rings of one size the channels make in order, or 0 if they make none."""
    in_order = [channel for ring in layout.rings for channel in ring] == [*range(layout.channels)]
    return len(layout.rings) if in_order and len(set(map(len, layout.rings))) == 1 else 0


def check_grid_shape(shape: tuple[Any, ...], field: str) -> None:
    """Refuses a config's `field` unless it is empty, or the arguments of `Layout.row_by_row`."""
    whole = len(shape) == 3 and all(isinstance(size, int) and size > 0 for size in shape)
    if shape and not (whole and math.prod(shape) <= MAX_CHANNELS):
        raise InputError(
            f"--config.{field} takes the number of grids, their rows and their columns, as in"
            f" 2,8,8, with at most {MAX_CHANNELS} electrodes in all."
        )


def as_tuples(value: Any) -> Any:
    """Turns lists at any depth back into the tuples that they were before JSON."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """The signal of one repetition of one gesture, with its labels.

    Attributes:
        signal: Float32 samples of shape (time, channels), in the units of the source file.
        rate: The sampling rate, in Hz.
        subject: The person's number or name.
        session: The session's name, or "" where the recordings have none.
        gesture: The gesture's number or name. `read_segments` gives None if a file names none.
        repetition: The repetition's number or name, within the session.
        layout: Where the electrodes sit.
        conditions: Any other labels, by name, such as `{"posture": 2}`. A study can split or
            score by them.
        targets: For regression, what should be estimated at each sample, `(time, outputs)`, such as
            joint angles. NaN marks a value that is unknown.
        target_names: The name of each output; or empty, to number them from 1.
    """

    signal: Float32[np.ndarray, "time channels"]
    rate: float
    subject: Label
    session: str
    gesture: Label
    repetition: Label
    layout: Layout
    conditions: Mapping[str, Label] = dataclasses.field(default_factory=dict)
    targets: Float32[np.ndarray, "time outputs"] | None = None
    target_names: tuple[str, ...] = ()

    @property
    def simulated(self) -> bool:
        """Whether the simulator made this segment."""
        return self.session == SIMULATED

    def crop(self, start: int, stop: int) -> "Segment":
        """Cuts out a part of the segment.

        Args:
            start: The first sample to keep.
            stop: The sample after the last to keep.

        Returns:
            A segment with the same labels, and copies of that part of the signal and targets.
        """
        # Copies, since a view would keep the whole recording in memory.
        targets = None if self.targets is None else self.targets[start:stop].copy()
        return dataclasses.replace(self, signal=self.signal[start:stop].copy(), targets=targets)
