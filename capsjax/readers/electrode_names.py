"""Matches a file's electrodes to those that a decoder, or an earlier file, has named."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float32

from capsjax.readers.roles import volts
from capsjax.readers.table import Column


@dataclasses.dataclass(frozen=True)
class Expected:
    """What a file or a stream must hold. A field at its default asks for nothing.

    `targets` names columns that it may hold, and that are then no electrodes.
    """

    channels: int | None = None
    rate: float = 0.0
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()


def name_key(name: str) -> str:
    """Returns a name without what spelling may change: its case, spacing and unit."""
    plain = re.sub(r"\s*[\[(][^\[(]*[\])]$", lambda m: "" if volts(m[0]) else m[0], name.strip())
    return re.sub(r"[\s_]+", "", plain).casefold()


def numbered_names(channels: int) -> tuple[str, ...]:
    """What `record` calls electrodes that have no usable names of their own."""
    return tuple(f"EMG {channel + 1}" for channel in range(channels))


def by_name(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    """Returns the column of each name, or nothing unless every name has exactly one."""
    keys = [name_key(column.name) for column in columns]
    wanted = [name_key(name) for name in names]
    found = all(keys.count(key) == 1 for key in wanted)
    return [columns[keys.index(key)] for key in wanted] if found else []


def unit_scales(found: Sequence[str], expected: Sequence[str]) -> Float32[np.ndarray, "channels"]:
    """Returns the factors from one list of units to another, which are 1 where one is unknown."""
    if len(found) != len(expected):
        return np.ones(len(found), np.float32)
    pairs = zip(map(volts, found), map(volts, expected), strict=True)
    return np.array([ours / theirs if ours and theirs else 1 for ours, theirs in pairs], np.float32)
