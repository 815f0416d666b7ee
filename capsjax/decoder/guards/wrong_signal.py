"""Detects a signal that is wrong as a whole: in other units, or only noise on every lead.

Units show in the level. Noise can be as loud as a contraction, but a muscle reaches several
electrodes at once, and noise leaves them unrelated.
"""

import collections
import functools
import logging
import math

import numpy as np
from jaxtyping import Float

from capsjax.decoder.shapes import Batch, ChannelMarks
from capsjax.decoder.state import DecoderState
from capsjax.ops.discriminant import class_means
from capsjax.signal.sliding import evenly_spaced

# What can be wrong with a signal, in the words of its warning.
LOUD = "the signal's level is far above training's; check its units and the amplifier's gain"
FAINT = "the signal's level is far below training's; check its units and the amplifier's gain"
NOISE = "the signal has a movement's level but is only noise; check that the electrodes touch"

_OVERLAP = 2  # over their count, the chance correlation of windows that overlap by half
_TINY = 1e-30

log = logging.getLogger(__name__)


class SignalWatch:
    """Follows whether one stream's signal is wrong as a whole, and warns of that once."""

    def __init__(self, state: DecoderState) -> None:
        self._state, t = state, state.thresholds
        self._is_loud = self._is_noise = self._has_warned = False
        self._noise_windows = 0
        if state.network.pretrained:  # it remembers no wearer's levels to compare with
            return
        taught = abs(state.taught_amplitudes[:, ~state.ignored])
        self._quiet = np.percentile(taught.max(axis=1), t.taught_percentiles[0])
        self._loud = _taught_loudness(state)
        # A resting or swinging arm is hardly more than noise, and needs no warning.
        self._resting = t.resting_noise_ratio * state.taught_amplitudes.mean(axis=1).min()
        seeks_noise = t.noise_windows and "noisy" in state.kind.faults
        self._taught = _taught_correlations(state) if seeks_noise else None
        self._overlap = math.ceil(state.window / state.windowing.hop)
        self._recent = collections.deque[np.ndarray](maxlen=t.noise_windows * self._overlap)

    def __call__(
        self,
        ends: range,
        raw: Batch,
        prepared: Batch,
        amplitudes: Float[np.ndarray, "windows channels"],
        dead: ChannelMarks,
        probabilities: Float[np.ndarray, "windows classes"],
    ) -> list[str]:
        """Returns the fault of each of successive windows: `LOUD`, `FAINT`, `NOISE` or ""."""
        state, t = self._state, self._state.thresholds
        if state.network.pretrained:
            return [""] * len(ends)
        wrong, loudest = [], abs(amplitudes).max(axis=1)
        if (all_dead := dead.all(axis=1)).any():  # a faint signal counts as flat, and was zeroed
            faint, varies = state.z_score(raw[all_dead]), np.ptp(raw[all_dead], axis=1) > 0
            loudest[all_dead] = (np.abs(state.amplitudes(faint)) * varies).max(axis=1)
        if self._taught is not None:
            pairs = correlations((prepared * ~dead[:, None])[..., : t.correlated_channels])
        for row, end in enumerate(ends):
            if (live := ~dead[row]).any():
                # Once too loud, it stays so until it is usual, as rest is far below a movement.
                bound = t.usual_level_ratio if self._is_loud else t.wrong_level_ratio
                of_live = prepared[row, None][..., live], amplitudes[row, None][..., live]
                level = state.kind.loudness(*of_live, t.quiet_channel_share)
                self._is_loud = bool((level > bound * self._loud).any())
            is_faint = 0 < loudest[row] < self._quiet / t.wrong_level_ratio
            fault = LOUD if self._is_loud else FAINT if is_faint else ""
            if self._taught is not None and not fault:
                fault = NOISE if self._is_only_noise(pairs[row], probabilities[row]) else ""
            is_loud_noise = fault == NOISE and amplitudes[row].mean() > self._resting
            self._noise_windows = self._noise_windows + 1 if is_loud_noise else 0
            lasted = self._noise_windows * state.windowing.hop
            is_brief = fault == NOISE and lasted < t.noise_warning_s * state.rate
            if fault and not (is_brief or self._has_warned):
                log.warning("At %.2f s, %s. Nothing is decided.", end / state.rate, fault)
                self._has_warned = True
            wrong.append(fault)
        return wrong

    def _is_only_noise(self, pairs: Float[np.ndarray, "pairs"], probabilities: np.ndarray) -> bool:
        """Whether a window with these `correlations` is noise that was decided as a movement.

        It adds them up over windows that do not overlap, for as long as some movement is decided.
        A muscle's grow as they are added, and those of noise stay at chance.
        """
        assert self._taught is not None
        state, t = self._state, self._state.thresholds
        gesture, confidence = probabilities.argmax(), probabilities.max()
        if gesture == state.rest or np.isnan(confidence) or not (live := pairs != 0).any():
            self._recent.clear()
            self._is_noise = False
            return False
        self._recent.appendleft(pairs)
        apart = np.array(list(self._recent)[:: self._overlap])[:, live]
        # In deviations of a chi-squared mean, which is 1 by chance.
        deviation = math.sqrt(2 / live.sum())
        seen = (np.square(apart.sum(axis=0)).mean() / len(apart) - 1) / deviation
        expected = len(apart) * self._taught[gesture] / deviation
        if self._is_noise and seen < t.end_noise_ratio * t.noise_deviations:
            return True
        at_chance = seen < t.noise_deviations and self._taught[gesture] > t.least_taught_correlation
        self._is_noise = at_chance and expected > t.sure_noise_ratio * t.noise_deviations
        # A confidence that was scaled on training windows is no evidence against a window.
        is_unsure = state.network.calibrated and confidence < t.noise_confidence
        return self._is_noise or (at_chance and is_unsure)


def wrong_throughout(state: DecoderState, windows: Batch) -> str:
    """Returns `LOUD`, `NOISE` or "", for a whole recording's prepared windows."""
    t, live = state.thresholds, ~state.ignored
    if state.network.pretrained:
        return ""
    if "noisy" in state.kind.faults:
        pairs = correlations((windows * live)[..., : t.correlated_channels])
        related, taught = np.square(pairs.mean(axis=0)).sum(), _taught_correlations(state).mean()
        by_chance = t.noise_deviations * _OVERLAP / len(pairs)
        if related < pairs.shape[1] * min(by_chance, taught / t.wrong_level_ratio):
            return NOISE
    is_loud = _loudness(state, windows) > t.wrong_level_ratio * _taught_loudness(state)
    return LOUD if is_loud.any() else ""


def _loudness(state: DecoderState, windows: Batch) -> Float[np.ndarray, "measures"]:
    """That of the median channel in the loud windows."""
    live, high = ~state.ignored, state.thresholds.taught_percentiles[1]
    of_live = windows[..., live], np.asarray(state.amplitudes(windows))[:, live]
    return np.percentile(state.kind.loudness(*of_live, 0.5), high, axis=0)


@functools.lru_cache(2)
def _taught_loudness(state: DecoderState) -> Float[np.ndarray, "measures"]:
    loudness = _loudness(state, state.memory_as_worn.windows)
    return np.where(loudness > 0, loudness, np.inf)  # a measure that was 0 tells nothing


@functools.lru_cache(2)  # `predict` starts a stream for each recording
def _taught_correlations(state: DecoderState) -> Float[np.ndarray, "gestures"]:
    """How far each gesture's channels are related: the mean square of its mean `correlations`."""
    t, classes, memory = state.thresholds, len(state.gestures), state.memory_as_worn
    rows = evenly_spaced(np.arange(len(memory.labels)), t.correlated_windows * classes)
    windows, labels, _ = memory.take(rows)
    pairs = correlations((windows * ~state.ignored)[..., : t.correlated_channels])
    means = class_means(pairs, labels, np.arange(classes))
    chance = _OVERLAP / np.maximum(np.bincount(labels, minlength=classes), 1)
    return np.square(means).sum(axis=1) / max(means.shape[1], 1) - chance


def correlations(windows: Batch) -> Float[np.ndarray, "windows pairs"]:
    """Each pair of channels' covariance, over its deviation if they were independent.

    That deviation comes from their own spectra, so noise of any colour gives unit normals.
    """
    steps = np.diff(windows.astype(float), axis=1)
    spectra = np.fft.rfft(steps, axis=1)[:, 1:]
    power, (rows, columns) = np.abs(spectra) ** 2, np.triu_indices(steps.shape[2], 1)
    scaled = (spectra.conj().mT @ spectra).real / np.sqrt(power.mT @ power / 2 + _TINY)
    return scaled[:, rows, columns]
