"""How hard the muscles work: which gesture is rest, and windows at other efforts."""

import numpy as np
from jaxtyping import Float, Int

from capsjax.decoder.thresholds import Thresholds

Batch = Float[np.ndarray, "windows time channels"]
Labels = Int[np.ndarray, "windows"]


def power_of(windows: Batch) -> Float[np.ndarray, "windows"]:
    return windows.var(axis=1).mean(axis=1)


def find_rest(windows: Batch, labels: Labels, t: Thresholds) -> tuple[int | None, float]:
    """Returns the label of rest, if it is a gesture, and the power below which a window is rest."""
    power = power_of(windows)
    (quietest, rest), *others = sorted((np.median(power[labels == k]), k) for k in set(labels))
    usual = np.median([level for level, _ in others]) if others else 0
    if quietest * t.rest_ratio < usual:
        return rest, min(np.sqrt(quietest * usual), t.rest_ratio * quietest)
    return None, quietest / t.rest_ratio


def with_varied_effort(
    windows: Batch, labels: Labels, seed: int, t: Thresholds, among: np.ndarray | bool = True
) -> Batch:
    """Scales each z-scored window of an active gesture by a random gain.

    The noise of the electrodes does not weaken with the muscles, so a window of rest makes it up.
    That is drawn from those marked in `among`.
    """
    random, resting = np.random.default_rng(seed), labels == find_rest(windows, labels, t)[0]
    gains = np.where(resting, 1, t.most_effort_gain ** random.uniform(-1, 1, len(labels)))
    gains = gains.astype(np.float32)[:, None, None]
    if not resting.any():
        return gains * windows
    noise = windows[random.choice(np.flatnonzero(resting & among), len(labels))]
    return gains * windows + np.sqrt(np.maximum(1 - gains**2, 0)) * noise
