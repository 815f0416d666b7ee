"""Detects electrodes that have lost contact.

Each window is judged by itself. Noise needs more than that, and is in `guards.noisy_channels`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from capsjax.decoder.guards.noisy_channels import always_noisy
from capsjax.decoder.shapes import Batch, Signals
from capsjax.decoder.thresholds import LEAST_WINDOW, Thresholds
from capsjax.segment import runs
from capsjax.signal.envelopes import holds_envelopes
from capsjax.signal.interference import sources, without_interference
from capsjax.signal.kinds import Kind, kind_of
from capsjax.signal.sliding import to_samples, window_views

FAULTS = ("", "flat", "saturated", "NaN", "noisy")  # a channel's fault is an index here


class Levels(NamedTuple):
    """Thresholds on the range of a channel within a window, in the signal's units.

    Attributes:
        silent: A channel whose range is below this is flat.
        loud: Only a channel whose range is above this can be saturated.
    """

    silent: Float[np.ndarray, "channels"]
    loud: Float[np.ndarray, "channels"]


def fit_levels(signals: Signals, window: int, rate: float, t: Thresholds) -> Levels:
    """Sets the thresholds from the quietest and the louder windows of `signals`."""
    windows = fill_gaps(np.stack(window_views(signals, window, window)))
    # Without hum and sway, or a channel would seem flat once they had gone.
    shapes = sources(window, rate, t.sway_hz, t.wander, t.neighbours_hz)
    clean, _ = without_interference(windows, shapes, np.array(t.prominence_limits))
    quiet, busy = np.percentile(clean.std(axis=1), t.level_percentiles, axis=0)
    # The median over channels, since a turned armband moves each level to another channel.
    loud = np.full_like(busy, t.loud_ratio * np.median(busy))
    return Levels(t.silent_ratio * quiet, loud)


def find_faults(
    windows: Batch, levels: Levels, kind: Kind, t: Thresholds
) -> Int[np.ndarray, "windows channels"]:
    """Returns each channel's fault as an index into `FAULTS`, which is 0 for a sound channel."""
    # A channel to a row: NumPy reduces along rows several times faster, and a stream waits on this.
    rows, samples = np.ascontiguousarray(windows.mT), windows.shape[1]
    missing = samples - np.isfinite(rows).sum(axis=-1) > t.missing_share * samples
    if "flat" not in kind.faults:
        return FAULTS.index("NaN") * missing
    rows = fill_gaps(rows.mT).mT
    stretch = max(int(t.flat_share * samples), t.least_flat_samples)
    repeats = rows[..., 1:] == rows[..., :-1]
    low, high = rows.min(axis=-1, keepdims=True), rows.max(axis=-1, keepdims=True)
    span = (high - low)[..., 0]
    still = repeats[..., :stretch].all(axis=-1) | repeats[..., -stretch:].all(axis=-1)
    flat = still | (span < levels.silent)
    at_rails = ((rows == low) | (rows == high)).sum(axis=-1) > t.rail_share * samples
    return np.select([missing, flat, at_rails & (span > levels.loud)], [3, 1, 2])


def lasting_faults(
    signals: Signals, window: int, levels: Levels, kind: Kind, t: Thresholds
) -> dict[int, str]:
    """Returns the fault of each channel, from 0, that is bad in much of the recordings."""
    windows = np.stack(window_views(signals, window, window))
    faults, windows = find_faults(windows, levels, kind, t), fill_gaps(windows)
    if "noisy" in kind.faults:
        throughout = FAULTS.index("noisy") * always_noisy(windows, t)
    else:
        throughout = FAULTS.index("flat") * (np.ptp(windows, axis=(0, 1)) == 0)
    faults = np.where(faults, faults, throughout * ((faults > 0).mean(axis=0) <= t.lasting_share))
    return {
        channel: FAULTS[np.bincount(channel_faults[channel_faults > 0]).argmax()]
        for channel, channel_faults in enumerate(faults.T)
        if (channel_faults > 0).mean() > t.lasting_share
    }


def bad_channels(
    signals: Signals, rate: float, envelope: bool | None = None
) -> dict[int, str] | None:
    """Returns the recordings' lasting faults without a decoder, or None if they are too short."""
    t = Thresholds()
    window = max(to_samples(t.inspected_ms, rate), LEAST_WINDOW)
    if max(map(len, signals)) < window:
        return None
    kind = kind_of(holds_envelopes(signals, rate) if envelope is None else envelope)
    return lasting_faults(signals, window, fit_levels(signals, window, rate, t), kind, t)


def fault_spans(signals: Signals, rate: float, envelope: bool) -> list[tuple[int, int, int, str]]:
    """Returns the channel, start, stop and kind of each fault, in `signals` put end to end."""
    t, joined = Thresholds(), np.concatenate(signals)
    window = max(to_samples(t.inspected_ms, rate), LEAST_WINDOW)
    if len(joined) < window:
        return []
    windows = np.stack(window_views([joined], window, window))
    faults = find_faults(windows, fit_levels([joined], window, rate, t), kind_of(envelope), t)
    for channel, fault in (bad_channels(signals, rate, envelope) or {}).items():
        if not faults[:, channel].any():  # it shows only in the whole recording
            faults[:, channel] = FAULTS.index(fault)
    return [
        (channel, start * window, stop * window, FAULTS[kinds[start]])
        for channel, kinds in enumerate(faults.T)
        for start, stop in runs(kinds)
        if kinds[start]
    ]


def fill_gaps(signal: Float[np.ndarray, "*batch time c"]) -> Float[np.ndarray, "*batch time c"]:
    """Replaces the samples that are not finite by their channel's mean."""
    finite = np.isfinite(signal)
    if finite.all():
        return signal
    mean = np.where(finite, signal, 0).sum(axis=-2) / np.maximum(finite.sum(axis=-2), 1)
    return np.where(finite, signal, mean[..., None, :]).astype(signal.dtype)
