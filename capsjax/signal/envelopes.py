"""Envelopes, as from a MyoWare or NinaPro DB1: telling them from raw EMG, and their features."""

import numpy as np
from jaxtyping import Array, Float

_BLOCK_WINDOWS = 4
_LEAST_BLOCKS = 4
_LEAST_LEVEL, _LEAST_STEP = 0.05, 0.005  # of a channel's deviation; they keep logarithms finite


def envelope_features(
    levels: Float[np.ndarray | Array, "batch time channels"],
) -> Float[np.ndarray | Array, "batch 4 channels"]:
    """The log of each half window's mean, the log of the mean step, and the root of the mean.

    `levels` count up from each channel's floor, in units of its deviation.
    """
    xp, half = levels.__array_namespace__(), max(levels.shape[1] // 2, 1)
    early, late = (xp.maximum(x.mean(axis=1), 0) for x in (levels[:, :half], levels[:, -half:]))
    step = abs(levels[:, 1:] - levels[:, :-1]).mean(axis=1)
    logs = map(xp.log, (early + _LEAST_LEVEL, late + _LEAST_LEVEL, step + _LEAST_STEP))
    return xp.stack([*logs, xp.sqrt(early + late + _LEAST_LEVEL)], axis=1)


def is_envelope(windows: Float[np.ndarray, "windows time channels"]) -> bool:
    """Whether consecutive windows of finite samples hold a level, rather than a signal about one.

    An envelope varies mostly slowly. So does raw EMG whose baseline drifts, but that is not also
    smooth, or made of repeated values, or livelier where it is higher.
    """
    stacked = windows[..., np.ptp(windows, axis=(0, 1)) > 0].astype(np.float64)
    if not stacked.size:
        return False
    means, deviations = stacked.mean(axis=1), stacked.std(axis=1)
    total, steps = stacked.var(axis=(0, 1)), np.diff(stacked, axis=1)
    blocks = np.array_split(
        means, min(max(len(means) // _BLOCK_WINDOWS, _LEAST_BLOCKS), len(means))
    )
    if np.median(np.var([block.mean(axis=0) for block in blocks], axis=0) / total) < 0.5:
        return False
    # Of changes, since a drift and the order of the gestures may go together by chance.
    rises, livens = (np.diff(level, axis=0) for level in (means, deviations))
    scale = np.linalg.norm(rises, axis=0) * np.linalg.norm(livens, axis=0)
    correlation = (rises * livens).sum(axis=0) / np.maximum(scale, 1e-300)
    repeats = (steps == 0).mean(axis=(0, 1))
    return bool(np.median(repeats) > 0.5 or np.median(correlation) > 0.3 or _smooth(stacked, steps))


def _smooth(
    windows: Float[np.ndarray, "windows time channels"],
    steps: Float[np.ndarray, "windows steps channels"],
) -> bool:
    return bool(np.median(steps.var(axis=1) / np.maximum(windows.var(axis=1), 1e-300)) < 0.15)
