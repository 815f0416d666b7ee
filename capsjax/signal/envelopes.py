"""Envelopes, as from a MyoWare or NinaPro DB1: telling them from raw EMG, and their features."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from capsjax.signal.sliding import Array, to_samples

_FORGOTTEN_MS = 10  # raw EMG has little power below 20 Hz, so it forgets its value this soon
_LEAST_LEVEL, _LEAST_STEP = 0.05, 0.005  # of a channel's deviation; they keep logarithms finite


def envelope_features(
    levels: Float[np.ndarray | Array, "batch time channels"],
) -> Float[np.ndarray | Array, "batch 6 channels"]:
    """Logs of each half window's mean and of the mean step, the mean's root, and logs of extremes.

    `levels` count up from each channel's floor, in units of its deviation.
    """
    xp, half = levels.__array_namespace__(), max(levels.shape[1] // 2, 1)
    means = levels[:, :half].mean(axis=1), levels[:, -half:].mean(axis=1)
    summaries = (*means, levels.min(axis=1), levels.max(axis=1))
    early, late, low, high = (xp.maximum(x, 0) + _LEAST_LEVEL for x in summaries)
    step = abs(levels[:, 1:] - levels[:, :-1]).mean(axis=1) + _LEAST_STEP
    root = xp.sqrt(early + late - _LEAST_LEVEL)
    return xp.stack([*map(xp.log, (early, late, step)), root, xp.log(low), xp.log(high)], axis=1)


def holds_envelopes(
    signals: Sequence[Float[np.ndarray, "_ channels"]], rate: float | int, size: int = 0
) -> bool:
    """Whether recordings seem to be envelopes: they show most of the `envelope_signs`."""
    return sum(envelope_signs(signals, rate, size)) >= 2


def envelope_signs(
    signals: Sequence[Float[np.ndarray, "_ channels"]], rate: float | int, size: int = 0
) -> list[bool]:
    """Looks for three signs of an envelope, in windows of 200 ms or of `size` samples.

    Smoothing keeps a signal near its last value, and keeps a step from undoing the step before.
    Rectifying makes it livelier where it is higher. Raw EMG shows none of these, at any offset or
    gain. Sway can fake a sign and noise can hide one, so signs that disagree leave doubt.
    """
    size = size or max(to_samples(200, rate), 8)
    parts = [s[: len(s) // size * size].reshape(-1, size, s.shape[1]) for s in signals]
    lag, every = max(min(to_samples(_FORGOTTEN_MS, rate), size // 4), 1), np.concatenate(parts).T
    channels = (windows.T[np.isfinite(windows).all(axis=0)].astype(float) for windows in every)
    found = [_correlations(windows, lag) for windows in channels if np.ptp(windows, axis=1).any()]
    # Raw EMG gives 0, -1/2 and 0, and a moving mean of its size about 1, 0 and 0.6.
    return (np.median(found, axis=0) > (0.5, -0.25, 0.3)).tolist() if found else [False] * 3


def _correlations(windows: Float[np.ndarray, "windows time"], lag: int) -> tuple[float, ...]:
    """One channel's correlations: of successive samples, of successive steps, of level with jitter.

    The first two come from its liveliest windows, since at rest either kind is the sensor's noise.
    """
    steps, variance = windows[:, lag:] - windows[:, :-lag], windows.var(axis=1)
    jitter = np.abs(steps[:, lag:] - steps[:, :-lag]).mean(axis=1)  # to which sway hardly adds
    varies = np.ptp(windows, axis=1) > 0
    wide, rough = (varies & (x >= np.percentile(x[varies], 75)) for x in (variance, jitter))
    return (
        1 - np.median(np.square(steps[wide]).mean(axis=1) / (2 * variance[wide])),
        np.median(_cosine(steps[rough, lag:], steps[rough, :-lag])),
        # Of changes, since a drift and the order of the gestures may agree by chance.
        _cosine(np.diff(windows.mean(axis=1)), np.diff(jitter)),
    )


def _cosine(a: np.ndarray, b: np.ndarray) -> Any:
    return np.vecdot(a, b) / (np.sqrt(np.vecdot(a, a) * np.vecdot(b, b)) + 1e-300)
