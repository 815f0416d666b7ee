"""Applying a function to many windows, a part at a time."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_BATCH = 32
_LEAST_BATCH = 8  # fewer windows are quicker one at a time
_MOST_THREADS = 8
_PART_VALUES = 2**18  # enough to be worth a thread


def in_batches(function: Callable[[np.ndarray], Any], windows: np.ndarray) -> np.ndarray:
    """Calls a compiled function with only two shapes, so that only two programs are compiled."""
    count = len(windows)
    size = _BATCH if count >= _LEAST_BATCH else 1
    rows = np.arange(-(-count // size) * size).reshape(-1, size) % count
    first = function(windows[rows[0]])  # by itself, since it may compile
    return np.concatenate([first, *_mapped(function, [*windows[rows[1:]]])])[:count]


def on_every_core(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """Shares rows among threads, since NumPy keeps to one core for small matrices."""
    parts = np.array_split(rows, min(rows.size // _PART_VALUES + 1, len(rows)))
    return np.concatenate(_mapped(function, parts))


def _mapped(function: Callable[[np.ndarray], Any], parts: list[np.ndarray]) -> list[np.ndarray]:
    if len(parts) < 2:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
        return list(threads.map(function, parts))
