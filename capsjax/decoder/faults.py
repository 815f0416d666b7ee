"""Detects electrodes that have lost contact.

Each window is judged by itself. Noise needs more than that, and is in `guards.noise`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from capsjax.decoder.guards.noisy_channels import always_noisy
from capsjax.signal import to_samples, window_starts
from capsjax.signal.envelopes import is_envelope
from capsjax.signal.interference import LIMITS, without_interference

FAULTS = ("", "flat", "saturated", "NaN", "noisy")  # a channel's fault is an index here

_MISSING_SHARE = 0.1  # fewer missing samples than this are filled in
_RAIL_SHARE = 0.4  # of samples at a window's two extremes; a strong contraction clips fewer
_LEAST_FLAT_SAMPLES = 30  # an 8-bit armband at rest repeats a value for fewer samples than this


class Levels(NamedTuple):
    """Thresholds on the range of a channel within a window, in the signal's units.

    Attributes:
        silent: A channel whose range is below this is flat.
        loud: Only a channel whose range is above this can be saturated.
        envelope: Whether the signal is an envelope. That may sit still, at its floor or its top,
            so no window of it is flat or saturated.
    """

    silent: Float[np.ndarray, "channels"]
    loud: Float[np.ndarray, "channels"]
    envelope: bool = False


def fit_levels(
    signals: Sequence[Float[np.ndarray, "time channels"]], window: int, rate: float
) -> Levels:
    """Sets the thresholds from the quietest and the louder windows of `signals`."""
    windows = np.stack([fill_gaps(w) for w in window_views(signals, window, window)])
    # Without hum and sway, or a channel would seem flat once they had gone.
    clean, _ = without_interference(windows, rate, np.array(LIMITS))
    quiet, usual = np.percentile(clean.std(axis=1), [2, 90], axis=0)
    # The median over channels, since a turned armband moves each level to another channel.
    return Levels(quiet / 4, np.full_like(usual, 2 * np.median(usual)), is_envelope(windows))


def find_faults(
    window: Float[np.ndarray, "time channels"], levels: Levels
) -> Int[np.ndarray, "channels"]:
    """Returns each channel's fault as an index into `FAULTS`, which is 0 for a sound channel."""
    # A channel to a row: NumPy reduces along rows several times faster, and a stream waits on this.
    rows, samples = np.ascontiguousarray(fill_gaps(window).T), len(window)
    missing = samples - np.isfinite(window.T).sum(axis=1) > _MISSING_SHARE * samples
    if levels.envelope:
        return 3 * missing
    stretch, repeats = max(samples // 2, _LEAST_FLAT_SAMPLES), rows[:, 1:] == rows[:, :-1]
    low, high = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
    span = (high - low)[:, 0]
    flat = (
        repeats[:, :stretch].all(axis=1)
        | repeats[:, -stretch:].all(axis=1)
        | (span < levels.silent)
    )
    at_rails = ((rows == low) | (rows == high)).sum(axis=1) > _RAIL_SHARE * samples
    return np.where(missing, 3, np.where(flat, 1, 2 * (at_rails & (span > levels.loud))))


def lasting_faults(
    signals: Sequence[Float[np.ndarray, "time channels"]], window: int, levels: Levels
) -> dict[int, str]:
    """Returns the fault of each channel, from 0, that is bad in over a quarter of the windows."""
    views = window_views(signals, window, window)
    faults = np.stack([find_faults(w, levels) for w in views])
    windows = np.stack([fill_gaps(w) for w in views])
    if levels.envelope:
        throughout = FAULTS.index("flat") * (np.ptp(windows, axis=(0, 1)) == 0)
    else:
        throughout = FAULTS.index("noisy") * always_noisy(windows)
    faults = np.where(faults, faults, throughout * ((faults > 0).mean(axis=0) <= 0.25))
    return {
        channel: FAULTS[np.bincount(channel_faults[channel_faults > 0]).argmax()]
        for channel, channel_faults in enumerate(faults.T)
        if (channel_faults > 0).mean() > 0.25
    }


def bad_channels(
    signals: Sequence[Float[np.ndarray, "time channels"]], rate: float
) -> dict[int, str] | None:
    """Returns the lasting faults of recordings that no decoder has met; None if too short."""
    window = max(to_samples(200, rate), 8)
    if max(map(len, signals)) < window:
        return None
    return lasting_faults(signals, window, fit_levels(signals, window, rate))


def fault_spans(
    signals: Sequence[Float[np.ndarray, "time channels"]], rate: float
) -> list[tuple[int, int, int, str]]:
    """Returns the channel, start, stop and kind of each fault, in `signals` put end to end."""
    window, joined = max(to_samples(200, rate), 8), np.concatenate(signals)
    if len(joined) < window:
        return []
    levels = fit_levels([joined], window, rate)
    faults = np.stack([find_faults(w, levels) for w in window_views([joined], window, window)])
    for channel, fault in (bad_channels(signals, rate) or {}).items():
        if not faults[:, channel].any():  # it shows only in the whole recording
            faults[:, channel] = FAULTS.index(fault)
    return [
        (channel, start * window, stop * window, FAULTS[kinds[start]])
        for channel, kinds in enumerate(faults.T)
        for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(kinds)) + 1, len(kinds)])
        if kinds[start]
    ]


def fill_gaps(signal: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "time channels"]:
    """Replaces the samples that are not finite by their channel's mean."""
    finite = np.isfinite(signal)
    if finite.all():
        return signal
    mean = np.where(finite, signal, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
    return np.where(finite, signal, mean).astype(signal.dtype)


def window_views(
    signals: Sequence[Float[np.ndarray, "time channels"]], window: int, hop: int
) -> list[Float[np.ndarray, "window channels"]]:
    """Views of the windows of `signals`, one every `hop` samples."""
    return [s[at : at + window] for s in signals for at in window_starts(len(s), window, hop)]
