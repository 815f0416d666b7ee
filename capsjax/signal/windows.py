"""Sliding windows, kept as a table of starts and cut only when a batch needs them."""

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int


def to_samples(milliseconds: float | int, rate: float | int) -> int:
    """The one place where a duration becomes a number of samples."""
    return round(milliseconds * rate / 1000)


def window_starts(samples: int, window: int, hop: int) -> Int[np.ndarray, "windows"]:
    """Where each whole window begins; none if the signal is shorter than one window."""
    return np.arange(0, samples - window + 1, hop, dtype=np.int32)


def spread(rows: Int[np.ndarray, "rows"], most: int) -> Int[np.ndarray, "kept"]:
    """At most `most` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def gather_windows(
    signal: Float[Array, "time *channels"], starts: Int[Array, "batch"], window: int
) -> Float[Array, "batch window *channels"]:
    return jax.vmap(lambda start: lax.dynamic_slice_in_dim(signal, start, window))(starts)
