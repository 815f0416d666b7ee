"""Applying a function to many windows, a part at a time."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_BATCH = 32
_LEAST_BATCH = 8  # fewer windows are quicker one at a time
_PART_VALUES = 2**18  # enough to be worth a thread


def in_batches(function: Callable[[np.ndarray], Any], windows: np.ndarray) -> np.ndarray:
    """Calls a compiled function with only two shapes, so that only two programs are compiled."""
    count = len(windows)
    size = _BATCH if count >= _LEAST_BATCH else 1
    rows = np.arange(-(-count // size) * size).reshape(-1, size) % count
    return np.concatenate([function(windows[batch]) for batch in rows])[:count]


def on_every_core(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """Shares rows among threads, since NumPy keeps to one core for small matrices."""
    parts = np.array_split(rows, min(rows.size // _PART_VALUES + 1, len(rows)))
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return np.concatenate(list((threads.map if len(parts) > 1 else map)(function, parts)))
