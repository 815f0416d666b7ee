"""Decisions as the samples arrive. `predict` is a stream that is given a whole recording."""

import collections
import functools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from capsjax.data.segment import Label
from capsjax.decoder.faults import FAULTS, fill_gaps, find_faults
from capsjax.decoder.guards.noisy_channels import NoiseDetector
from capsjax.decoder.scoring import Scorer
from capsjax.decoder.state import DecoderState
from capsjax.errors import InputError, listing
from capsjax.signal.filters import BandPass
from capsjax.signal.interference import lasting_hum, sources, without_interference

_HUM_WINDOWS = 40  # that a report of hum rests on
_MOST_DEVIATIONS = 1e12  # the square of a sample beyond this would overflow

log = logging.getLogger(__name__)


class Decision(NamedTuple):
    """A decoder's verdict on one window.

    Attributes:
        time_s: When the window ends, in seconds from the start of the recording or stream.
        gesture: A key of `Decoder.gestures`. It is None if the confidence is below `reject`, or if
            the window could not be decoded, as when every channel is bad.
        confidence: The probability of the winning gesture, from 0 to 1, averaged over the windows
            that voted.
        bad_channels: The channels, from 0, that are flat, saturated, NaN or noisy in this window.
            Those that the decoder has ignored since training are not listed.
    """

    time_s: float
    gesture: Label | None
    confidence: float
    bad_channels: tuple[int, ...]


class Stream:
    """Decodes samples as they arrive. Get one from `Decoder.stream`.

    It keeps less than one window of signal between calls, so it can run for any length of time.

    Args:
        state: The decoder's weights, preprocessing and settings.
        scorer: The decoder's compiled function from a window to probabilities.
        vote: Each decision is the majority of this many latest windows.
        reject: The confidence, from 0 to 1, below which a decision's gesture is None.
    """

    def __init__(self, state: DecoderState, scorer: Scorer, vote: int, reject: float) -> None:
        if vote < 1:
            raise InputError(f"The vote must be over 1 or more decisions, not {vote}.")
        if not 0 <= reject <= 1:
            raise InputError(f"The confidence to reject below must be from 0 to 1, not {reject}.")
        self._state, self._scorer, self._reject = state, scorer, reject
        self._recent: collections.deque[np.ndarray] = collections.deque(maxlen=vote)
        # Faults show in the samples as they came, so those are kept beside the filtered ones.
        self._buffers = np.empty((2, 0, state.layout.channels), np.float32)
        self._band_pass = BandPass(state.rate, *state.band_hz) if state.band_hz else None
        guards = None if state.levels.envelope else state.guards
        self._noise = NoiseDetector(guards.patterns) if guards else None
        if state.limits is not None:
            sources(state.window, state.rate)  # cached now, so that the first decision is quick
        self._prominences: list[np.ndarray] | None = []
        self._samples_seen = 0
        self._next_end = state.window
        self._reported = np.zeros(state.layout.channels, bool)

    def push(self, samples: ArrayLike) -> list[Decision]:
        """Adds samples to the stream, and decodes the windows that they complete.

        Args:
            samples: One sample of shape (channels,), or a chunk of shape (time, channels).

        Returns:
            The new decisions, in order, which may be none. They do not depend on how the signal
            was cut into chunks.
        """
        window = self._state.window
        chunk = as_signal(samples, self._state.layout.channels)
        filtered = self._band_pass(chunk) if self._band_pass else chunk
        signals = np.concatenate([self._buffers, [chunk, filtered]], axis=1)
        length = signals.shape[1]
        self._samples_seen += len(chunk)
        decisions = []
        while self._next_end <= self._samples_seen:
            end = length - (self._samples_seen - self._next_end)
            decisions.append(self._decide(*signals[:, end - window : end]))
            self._next_end += self._state.hop
        self._buffers = signals[:, max(length - window + 1, 0) :].copy()
        return decisions

    def _decide(
        self, raw: Float[np.ndarray, "time channels"], filtered: Float[np.ndarray, "time channels"]
    ) -> Decision:
        state = self._state
        time_s = self._next_end / state.rate
        faults = find_faults(raw, state.levels) * ~state.ignored
        unusable = faults > 0
        window = np.where(unusable, np.float32(0), state.z_score(fill_gaps(filtered)))
        decodable = bool(np.abs(window).max() < _MOST_DEVIATIONS)
        if decodable and state.limits is not None:
            window, prominences = without_interference(window, state.rate, state.limits)
            self._report_hum(prominences * (prominences > state.limits[:, None]), time_s)
        if decodable and self._noise:
            suspect, noisy = self._noise(window, unusable | state.ignored)
            faults[noisy], unusable = FAULTS.index("noisy"), unusable | suspect
        if bad := tuple(np.flatnonzero(faults).tolist()):
            self._warn_of_new_faults(faults, time_s)
        decodable &= not (unusable | state.ignored).all()
        probabilities = self._scorer(window, unusable) if decodable else None
        if probabilities is None or not np.isfinite(probabilities).all():
            self._recent.clear()
            return Decision(time_s, None, 0.0, bad)
        self._recent.append(probabilities)
        winner, confidence = _majority(self._recent)
        gesture = state.gestures[winner] if confidence >= self._reject else None
        return Decision(time_s, gesture, confidence, bad)

    def _report_hum(self, removed: Float[np.ndarray, "sources channels"], time_s: float) -> None:
        """Says once that hum is being removed."""
        if self._prominences is None:
            return
        self._prominences.append(removed)
        if len(self._prominences) == _HUM_WINDOWS:
            if hum := lasting_hum(np.stack(self._prominences)):
                log.info("At %.2f s there is %s; removing it.", time_s, hum)
            self._prominences = None if hum else []

    def _warn_of_new_faults(self, faults: np.ndarray, time_s: float) -> None:
        """Warns once for each channel, since a loose contact comes and goes many times a second."""
        if len(new := np.flatnonzero((faults > 0) & ~self._reported)):
            self._reported[new] = True
            found = listing(f"channel {c + 1} is {FAULTS[faults[c]]}" for c in new)
            outcome = "no decision is possible" if faults.all() else "decoding from the others"
            log.warning("At %.2f s, %s; %s.", time_s, found, outcome)


def _majority(recent: Sequence[Float[np.ndarray, "classes"]]) -> tuple[int, float]:
    """The class that won most windows, and its mean probability, which also breaks ties."""
    mean = functools.reduce(np.add, recent) / len(recent)
    votes = np.bincount(
        [probabilities.argmax() for probabilities in recent], minlength=len(recent[0])
    )
    winner = int((votes + mean / 2).argmax())
    return winner, float(mean[winner])


def as_signal(
    samples: ArrayLike, channels: int | None = None
) -> Float[np.ndarray, "time channels"]:
    """Returns a caller's array as float32, and refuses it unless it has a row per sample."""
    try:
        with np.errstate(over="ignore"):
            signal = np.asarray(samples, np.float32, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The signal is not an array of numbers ({error}).") from error
    if channels and signal.shape in ((channels,), (0,)):
        signal = signal.reshape(-1, channels)
    if signal.ndim != 2 or signal.shape[1] != (channels or max(signal.shape[1], 1)):
        raise InputError(
            f"The signal has shape {signal.shape}, but should have a row per sample and"
            f" {channels or 'one or more'} channels as columns."
        )
    return signal
