"""Detects electrodes that give noise in place of EMG.

A contraction shows on several electrodes, in a pattern like one from training. Noise is loud on
one, shares nothing with the others, and leaves them in a pattern that does not account for it.
"""

import statistics

import numpy as np
from jaxtyping import Bool, Float

from capsjax.signal.windows import evenly_spaced

_PATTERNS = 200
_STRONGER = (2.5, 6.0)  # times the amplitude shown in training, which is still no fault
_LEAST_CHANNELS = 3  # of which the median is a sound one
_SURE_AFTER = 5  # detections
_TINY = 1e-12


def fit_patterns(
    windows: Float[np.ndarray, "windows time channels"],
) -> Float[np.ndarray, "efforts patterns channels"]:
    """Returns the log powers of some z-scored training windows, as shown and with more effort."""
    power = np.exp(_log_power(windows[evenly_spaced(np.arange(len(windows)), _PATTERNS)]))
    active = np.maximum(power - 3 * np.percentile(power, 10, axis=0), 0)
    return np.log([power + (gain**2 - 1) * active for gain in (1, *_STRONGER)], dtype=np.float32)


class NoiseDetector:
    """Follows the noisy channels of one stream.

    Once it is sure of a channel, that stays noisy until its power halves, since during a
    contraction one window often cannot tell.
    """

    def __init__(self, patterns: Float[np.ndarray, "efforts patterns channels"]) -> None:
        channels = patterns.shape[-1]
        self._usual = np.median(patterns[0], axis=0)
        self._patterns = patterns.reshape(-1, channels)
        self._detections = np.zeros(channels, int)
        self._floor = np.full(channels, np.inf)

    def __call__(
        self, window: Float[np.ndarray, "time channels"], dead: Bool[np.ndarray, "channels"]
    ) -> tuple[Bool[np.ndarray, "channels"], Bool[np.ndarray, "channels"]]:
        """Returns the channels to do without in this z-scored window, and those surely noisy."""
        power = _log_power(window)
        quiet_again = power < self._floor - np.log(2)
        self._detections[quiet_again], self._floor[quiet_again] = 0, np.inf
        found = np.zeros_like(dead)
        if (live := ~dead).sum() >= _LEAST_CHANNELS and np.isfinite(power[live]).all():
            loud = (power > self._usual)[live]
            found[live] = _noisy(window[:, live], power[live], self._patterns[:, live], loud)
        self._detections += found
        self._floor[found] = np.minimum(self._floor, power)[found]
        sure = self._detections >= _SURE_AFTER
        return found | sure, sure


def always_noisy(
    windows: Float[np.ndarray, "windows time channels"],
) -> Bool[np.ndarray, "channels"]:
    """Marks the channels that stay loud while the others come and go. It needs no training."""
    steps = np.diff(windows, axis=1)
    taper = np.hanning(steps.shape[1]).astype(np.float32)[:, None]
    # The median over frequencies, which hum and sway leave alone.
    level = np.median(np.abs(np.fft.rfft(steps * taper, axis=1, norm="ortho")), axis=1).astype(
        np.float64
    )
    quiet, busy = np.percentile(np.log(level + _TINY), [10, 90], axis=0)
    if (live := busy > np.log(2 * _TINY)).sum() < _LEAST_CHANNELS:
        return np.zeros_like(live)
    swing = np.median((busy - quiet)[live])
    steady = (busy - quiet < swing / 2) & (swing > np.log(2))
    loud = quiet > np.median(quiet[live]) + np.log(4)
    return steady & loud & (_shared(steps) < 0.12)


def _noisy(
    window: Float[np.ndarray, "time channels"],
    power: Float[np.ndarray, "channels"],
    patterns: Float[np.ndarray, "patterns channels"],
    loud: Bool[np.ndarray, "channels"],
) -> Bool[np.ndarray, "channels"]:
    samples, channels = window.shape
    relative = power - statistics.median(power.tolist())  # several times as quick as NumPy's
    if not (suspect := loud & (relative > 1)).any():
        return suspect
    suspect &= _shared(np.diff(window, axis=0)[None]) < max(0.15, 10 / samples)
    if not suspect.any():
        return suspect
    errors = relative - (patterns - np.median(patterns, axis=1, keepdims=True))
    # Noise only adds power, so a pattern is forgiven more for a channel above it than below.
    excess = errors[np.minimum(errors**2, np.where(errors > 0, 1.5, 9)).sum(axis=1).argmin()]
    # A new movement or a turned armband fits badly all round, and that raises the bar.
    misfit = np.sqrt(np.sort(excess**2)[: channels - 1 - channels // 8].mean())
    return suspect & (excess > 1 + 5 * misfit)


def _shared(windows: Float[np.ndarray, "windows time channels"]) -> Float[np.ndarray, "channels"]:
    """Each channel's largest squared correlation with another, with all windows counting alike."""
    unit = windows / (np.linalg.norm(windows, axis=1, keepdims=True) + _TINY)
    correlation = (unit.mT @ unit).mean(axis=0)
    return np.square(correlation * (1 - np.eye(len(correlation)))).max(axis=0)


def _log_power(
    windows: Float[np.ndarray, "*batch time channels"],
) -> Float[np.ndarray, "*batch channels"]:
    """Of the steps between samples, which stresses the frequencies where EMG is weakest."""
    return np.log(np.square(np.diff(windows, axis=-2), dtype=np.float64).mean(axis=-2) + _TINY)
