"""Sliding windows, kept as a table of starts and cut only when a batch needs them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from jax import Array
else:
    Array = Any  # for the annotations of modules that must load without JAX


def to_samples(milliseconds: float | int, rate: float | int) -> int:
    """Converts a duration to the nearest whole number of samples.

    Args:
        milliseconds: The duration, in ms.
        rate: The sampling rate, in Hz.

    Returns:
        The number of samples. A half rounds to the even number.
    """
    return round(milliseconds * rate / 1000)


def window_starts(samples: int, window: int, hop: int) -> Int[np.ndarray, "windows"]:
    """Returns the first sample of each whole sliding window of a signal.

    Args:
        samples: The signal's length, in samples.
        window: A window's length, in samples.
        hop: The step from one start to the next, in samples.

    Returns:
        The starts in int32, `(windows,)`. It is empty if the signal is shorter than one window.
    """
    return np.arange(0, samples - window + 1, hop, dtype=np.int32)


def window_views(
    signals: Sequence[Float[np.ndarray, "_time channels"]], window: int, hop: int
) -> list[Float[np.ndarray, "window channels"]]:
    """Views of the windows of `signals`, one every `hop` samples."""
    return [s[at : at + window] for s in signals for at in window_starts(len(s), window, hop)]


def evenly_spaced(rows: Int[np.ndarray, "rows"], most: int) -> Int[np.ndarray, "kept"]:
    """At most `most` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def gather_windows(
    signal: Float[Array, "time *channels"], starts: Int[Array, "batch"], window: int
) -> Float[Array, "batch window *channels"]:
    """Cuts a batch of windows out of a signal.

    Args:
        signal: A JAX array, `(time, *channels)`.
        starts: Each window's first sample, `(batch,)`. A window that would run past the signal's
            end is moved back to fit.
        window: A window's length in samples, as a Python integer.

    Returns:
        The windows, `(batch, window, *channels)`.
    """
    import jax

    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(signal, start, window))(starts)
