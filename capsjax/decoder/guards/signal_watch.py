"""Withholds a stream's decisions while its signal is wrong as a whole, and says so once."""

import logging
import math

import numpy as np
from jaxtyping import Bool, Float

from capsjax.decoder.guards.wrong_signal import NOISE, Batch, LevelWatch, NoiseWatch, correlations
from capsjax.decoder.state import DecoderState

_LASTING_S = 0.5  # of noise, before it is worth a warning

log = logging.getLogger(__name__)


class SignalWatch:
    """The checks of `wrong_signal`, as far as they apply to a decoder."""

    def __init__(self, state: DecoderState) -> None:
        self._state, t = state, state.thresholds
        self._level: LevelWatch | None = None
        self._noise: NoiseWatch | None = None
        self._noise_windows, self._has_warned = 0, False
        if state.network.pretrained:  # which remembers nobody's levels
            return
        self._level = LevelWatch(abs(state.taught_amplitudes[:, ~state.ignored]), t)
        # A resting arm is only noise too, to a decoder without rest, and needs no warning.
        weakest = state.taught_amplitudes.mean(axis=1).min()
        self._resting = 2 * weakest if state.rest is None else 0.0
        if t.noise_windows and not state.levels.envelope:
            overlap = math.ceil(state.window / state.windowing.hop)
            self._noise = NoiseWatch(state.taught_correlations, overlap, t)

    def __call__(
        self,
        ends: range,
        raw: Batch,
        prepared: Batch,
        amplitudes: Float[np.ndarray, "windows channels"],
        dead: Bool[np.ndarray, "windows channels"],
        probabilities: Float[np.ndarray, "windows classes"],
    ) -> list[str]:
        """Returns the fault of each of successive windows: `LOUD`, `FAINT`, `NOISE` or ""."""
        if not self._level:
            return [""] * len(ends)
        state, wrong, loudest = self._state, [], abs(amplitudes).max(axis=1)
        if (unheard := dead.all(axis=1)).any():  # a faint signal counts as flat, and was zeroed
            faint, varies = state.z_score(raw[unheard]), np.ptp(raw[unheard], axis=1) > 0
            loudest[unheard] = (np.abs(state.amplitudes(faint)) * varies).max(axis=1)
        pairs = correlations(prepared * ~dead[:, None]) if self._noise else prepared
        for row, end in enumerate(ends):
            fault = self._level(abs(amplitudes[row, ~dead[row]]), loudest[row])
            if self._noise and not fault:
                winner, confidence = probabilities[row].argmax(), probabilities[row].max()
                gesture = None if winner == state.rest or np.isnan(confidence) else int(winner)
                # A rough confidence is no evidence against a window.
                confidence = confidence if state.network.calibrated else 1.0
                fault = NOISE if self._noise(pairs[row], gesture, confidence) else ""
            is_loud_noise = fault == NOISE and amplitudes[row].mean() > self._resting
            self._noise_windows = (self._noise_windows + 1) * is_loud_noise
            lasted = self._noise_windows * state.windowing.hop
            is_brief = fault == NOISE and lasted < _LASTING_S * state.rate
            if fault and not (is_brief or self._has_warned):
                log.warning("At %.2f s, %s. Nothing is decided.", end / state.rate, fault)
                self._has_warned = True
            wrong.append(fault)
        return wrong
