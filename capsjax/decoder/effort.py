"""How hard the muscles work: which gesture is rest, a window's effort, and other efforts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from capsjax.decoder.shapes import Batch, ChannelMarks, Labels, Marks, PerChannel, PerClass
from capsjax.decoder.thresholds import Thresholds

REST_NAMES = ("rest", "relax", "relaxed", "neutral", "idle", "none", "no motion", "no movement")


class Strengths(NamedTuple):
    """Each channel's amplitude at rest, and how far above that each gesture was taught."""

    at_rest: Float[np.ndarray, "channels"]
    taught: Float[np.ndarray, "gestures channels"]


def fit_strengths(
    amplitudes: np.ndarray, labels: Labels, classes: int, rest: int | None, floor: np.ndarray
) -> Strengths:
    """Takes each gesture's median amplitudes. `floor` stands in for rest, where there is none."""
    medians = {k: np.median(amplitudes[labels == k], axis=0) for k in np.unique(labels)}
    at_rest = medians.get(rest, floor)
    return Strengths(at_rest, np.stack([medians.get(k, at_rest) - at_rest for k in range(classes)]))


def efforts(strengths: Strengths, amplitudes: PerChannel, dead: ChannelMarks) -> PerClass:
    """Each window's effort, as if it were each gesture: 0 at rest, and 1 at the strength taught.

    It compares the live channels with those same channels in training. Each counts from its
    quietest gesture, which need not be rest: a tense arm relaxes some muscles when it moves.
    """
    xp, (at_rest, raised) = amplitudes.__array_namespace__(), strengths
    lowest, is_movement = raised.min(axis=0, initial=0), raised.any(axis=1, keepdims=True)
    above = amplitudes - (at_rest + lowest)[None].astype(np.float32)
    seen = xp.where(dead, 0, above).sum(axis=1, keepdims=True)
    taught = (np.atleast_2d(~dead) @ ((raised - lowest) * is_movement).T).astype(np.float32)
    return xp.maximum(seen, 0) * np.divide(1, taught, out=0 * taught, where=taught > 0)


def still_waiting(
    amplitudes: Float[np.ndarray, "windows"], at_rest: float, most: int, t: Thresholds
) -> int:
    """How many of a movement's first `most` windows come before the wearer has reacted."""
    held = np.median(amplitudes)
    if not held > np.sqrt(t.rest_ratio) * at_rest > 0:
        return 0
    return int(np.argmax(amplitudes[:most] > at_rest * (held / at_rest) ** t.onset_share))


def guess_rest(
    windows: Batch, labels: Labels, names: Sequence[str], t: Thresholds, brief: bool = False
) -> int | None:
    """Returns the label of rest: by its name, or as a quiet first gesture, or a far quieter one.

    Quiet alone is weak evidence, since one movement can have a tenth of the others' power. A
    `brief` gesture fills only a few of its take's windows, so those are compared.
    """
    for label, name in enumerate(names):
        if name.casefold().replace("_", " ") in REST_NAMES:
            return label
    variances, percentile = windows.var(axis=1), 90 if brief else 50
    powers = {int(k): np.percentile(variances[labels == k], percentile, 0) for k in set(labels)}
    for rank, label in enumerate(sorted(powers, key=lambda k: powers[k].mean())[:2]):
        if not len(others := np.array([power for k, power in powers.items() if k != label])):
            break
        ratio = t.rest_ratio if label == 0 and not brief else np.inf if rank else t.clear_rest_ratio
        is_even = (powers[label] <= t.rest_channel_ratio * others.min(axis=0)).all()
        is_quiet = powers[label].mean() < np.median(others.mean(axis=1)) / ratio
        if is_quiet and (is_even or label == 0):
            return label
    return None


def power_of(windows: Batch) -> Float[np.ndarray, "windows"]:
    return windows.var(axis=1).mean(axis=1)


def find_quiet(windows: Batch, labels: Labels, t: Thresholds) -> tuple[int | None, float]:
    """Returns the gesture that is as quiet as rest, if any, and the power below which one is."""
    power = power_of(windows)
    (quietest, rest), *others = sorted((np.median(power[labels == k]), k) for k in set(labels))
    usual = np.median([level for level, _ in others]) if others else 0
    if quietest * t.rest_ratio < usual:
        return rest, min(np.sqrt(quietest * usual), t.rest_ratio * quietest)
    return None, quietest / t.rest_ratio


def with_varied_effort(
    windows: Batch, labels: Labels, seed: int, t: Thresholds, noise_from: Marks | bool
) -> Batch:
    """Scales each z-scored window of an active gesture by a random gain.

    The noise of the electrodes does not weaken with the muscles, so a window of rest, drawn from
    `noise_from`, makes it up. That needs the labels, which `AUGMENTATIONS` are not given.
    """
    random, resting = np.random.default_rng(seed), labels == find_quiet(windows, labels, t)[0]
    gains = np.where(resting, 1, t.most_effort_gain ** random.uniform(-1, 1, len(labels)))
    gains = gains.astype(np.float32)[:, None, None]
    if not resting.any():
        return gains * windows
    noise = windows[random.choice(np.flatnonzero(resting & noise_from), len(labels))]
    return gains * windows + np.sqrt(np.maximum(1 - gains**2, 0)) * noise
