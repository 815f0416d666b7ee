"""The one type that every reader returns."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float32, Int

from capsjax.data.limits import MAX_CHANNELS
from capsjax.errors import InputError

Label = int | str
Grids = tuple[tuple[tuple[int, ...], ...], ...]

SIMULATED = "simulated"  # the session of every segment that the simulator made


def parse_label(text: str) -> Label:
    """Digits are a number, so that `07` and `7` are one subject; anything else is a name."""
    return int(text) if text.isascii() and text.isdigit() else text


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels: numbers in order, then names in order."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the electrodes sit. Channels count from 0.

    Attributes:
        rings: Each lists its channels in order round the limb.
        grids: Of one shape. `grids[grid][row][column]` is a channel.
    """

    channels: int
    rings: tuple[tuple[int, ...], ...] = ()
    grids: Grids = ()

    @classmethod
    def ring(cls, channels: int) -> "Layout":
        return cls(channels, (tuple(range(channels)),))

    @classmethod
    def of_grids(cls, channels: Int[np.ndarray, "grids rows columns"]) -> "Layout":
        return cls(channels.size, grids=as_tuples(channels.tolist()))

    @classmethod
    def row_by_row(cls, grids: int, rows: int, columns: int) -> "Layout":
        return cls.of_grids(np.arange(grids * rows * columns).reshape(grids, rows, columns))

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Layout":
        return cls(**{name: as_tuples(value) for name, value in fields.items()})


def check_grid_shape(shape: tuple[Any, ...], field: str) -> None:
    """`shape` is empty, or the arguments of `Layout.row_by_row`."""
    whole = len(shape) == 3 and all(isinstance(size, int) and size > 0 for size in shape)
    if shape and not (whole and math.prod(shape) <= MAX_CHANNELS):
        raise InputError(
            f"--config.{field} takes the number of grids, their rows and their columns, as in"
            f" 2,8,8, with at most {MAX_CHANNELS} electrodes in all."
        )


def as_tuples(value: Any) -> Any:
    """Lists at any depth as tuples, which is what they were before JSON."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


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
