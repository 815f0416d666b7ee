"""Finding the one movement in a recording that has rest before or after it."""

import numpy as np
from jaxtyping import Float

from capsjax.signal.sliding import to_samples

# Part of the prepared store's key, so raise it when the method or a constant changes.
METHOD_VERSION = 1

# None of these depends on the signal's units.
_SMOOTH_MS = 100.0  # the width of the envelope's moving mean
_REST_MS = 400.0  # the quietest stretch this long gives the level of rest
_HOLD_MS = 1000.0  # the loudest stretch this long gives the level of the movement
_RISE_MS = 500.0  # the longest rising edge
_LEAST_CONTRAST = 1.3  # a smaller ratio of the two levels is no movement
_BODY = 0.4  # of the way from rest to the movement, to count as the movement
_ONSET = 0.15  # of the same way, to count as its rising edge


def find_movement(
    signal: Float[np.ndarray, "time channels"], rate: float
) -> tuple[int, int] | None:
    """Finds where a movement starts and ends, from this signal alone.

    The movement is the stretch over which the envelope's excess above a threshold has the largest
    sum. So a twitch is left out if the pause after it outweighs it, and a brief lull is kept.

    Args:
        signal: Raw EMG, in any units and with any constant offset.
        rate: The sampling rate, in Hz.

    Returns:
        The movement's first sample and the sample after its last, or None if nothing stands out.
    """
    smooth, rest, hold, max_rise = (
        max(1, to_samples(ms, rate)) for ms in (_SMOOTH_MS, _REST_MS, _HOLD_MS, _RISE_MS)
    )
    if len(signal) < rest + hold:
        return None
    amplitude = _rectify(signal)
    amplitude = amplitude[:, amplitude.any(axis=0)]
    if not amplitude.size:
        return None
    # In units of each channel's rest, so that one tense muscle does not hide the others.
    relative = amplitude / amplitude.mean(axis=0)
    quietest = _moving_mean(relative.mean(axis=1), rest).argmin()
    at_rest = relative[quietest : quietest + rest].mean(axis=0)
    # Floored, since a coarse converter can give a rest of exact zeros.
    activity = (relative / np.maximum(at_rest, 0.05)).mean(axis=1)

    low, high = _moving_mean(activity, rest).min(), _moving_mean(activity, hold).max()
    if high < _LEAST_CONTRAST * low:
        return None
    padded = np.pad(activity, (smooth // 2, (smooth - 1) // 2), mode="reflect")
    level = (_moving_mean(padded, smooth) - low) / (high - low)
    # Clipped, so that a twitch counts by its length and not by its strength.
    start, stop = _largest_sum(np.clip(level - _BODY, -_BODY, _BODY))
    earliest = max(0, start - max_rise)
    resting = np.flatnonzero(level[earliest:start] < _ONSET)
    return (earliest + int(resting[-1]) + 1 if resting.size else earliest), stop


def _rectify(signal: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "time channels"]:
    """Returns the size of each step between samples, which ignores offsets and slow drift."""
    steps = np.abs(np.diff(signal.astype(np.float64), axis=0, prepend=signal[1:2]))
    return np.nan_to_num(steps, posinf=0.0)


def _moving_mean(values: Float[np.ndarray, " time"], width: int) -> Float[np.ndarray, " starts"]:
    return np.convolve(values, np.full(width, 1 / width), mode="valid")


def _largest_sum(values: Float[np.ndarray, " time"]) -> tuple[int, int]:
    """Returns the start and stop of the slice with the largest sum."""
    sums = np.concatenate([[0.0], np.cumsum(values)])
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return int(sums[: stop + 1].argmin()), stop
