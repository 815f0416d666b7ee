"""Decisions as the samples arrive. `predict` is a stream that decides in batches."""

import collections
import functools
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from capsjax.decoder import decision, effort
from capsjax.decoder.batches import in_batches
from capsjax.decoder.faults import FAULTS, fill_gaps, find_faults
from capsjax.decoder.guards.noisy_channels import NoiseDetector
from capsjax.decoder.guards.wrong_signal import NOISE, SignalWatch
from capsjax.decoder.hops import Hops
from capsjax.decoder.shapes import Batch, ChannelMarks
from capsjax.decoder.state import DecoderState
from capsjax.decoder.voting import Voting
from capsjax.errors import InputError, listing
from capsjax.segment import Label
from capsjax.signal.filters import BandPass
from capsjax.signal.interference import lasting_hum

_MOST_DEVIATIONS = 1e12  # the square of a sample beyond this would overflow

log = logging.getLogger(__name__)


class _Verdict(NamedTuple):
    time_s: float
    gesture: Label | None
    confidence: float
    bad_channels: tuple[int, ...]


class Decision(_Verdict):
    """A decoder's verdict on one window. It unpacks into, and compares by, its first four values.

    Attributes:
        time_s: When the window ends, in seconds from the start of the recording or stream.
        gesture: A key of `Decoder.gestures`. It is None if the confidence is below `reject`, if
            `steady` believes in no gesture, or if the window could not be decoded, as when every
            channel is bad or the signal's level is wrong.
        confidence: The probability of the winning gesture, from 0 to 1, averaged over the windows
            that voted. With `steady`, its odds are averaged since the gesture began.
        bad_channels: The channels, from 0, that are flat, saturated, NaN or noisy in this window.
            Those that the decoder has ignored since training are not listed.
        effort: How hard the gesture is made: 0 at rest or without a gesture, 1 at the strength at
            which it was taught, and more above that. It is smoothed.
    """

    effort = 0.0

    def __new__(
        cls,
        time_s: float,
        gesture: Label | None,
        confidence: float,
        bad_channels: tuple[int, ...],
        effort: float = 0.0,
    ) -> Self:
        decision = super().__new__(cls, time_s, gesture, confidence, bad_channels)
        decision.effort = effort
        return decision

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "effort": self.effort, **changes})

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, effort={self.effort!r})"


class Stream:
    """Decodes samples as they arrive. Get one from `Decoder.stream`.

    It keeps less than one window of signal between calls, so it can run for any length of time.

    Args:
        state: The decoder's weights, preprocessing and settings.
        voting: How each window's probabilities become a gesture.
        batched: Whether to decide many windows at once, which is quicker but may compile. Without
            it the stream compiles now, so that its first window is as quick as the rest.
    """

    def __init__(self, state: DecoderState, voting: Voting, batched: bool = False) -> None:
        self._state, self._voting, channels = state, voting, state.layout.channels
        self._watch, self._strengths = SignalWatch(state), state.strengths
        self._efforts: np.ndarray | None = None
        # Faults show in the samples as they came, so those are kept beside the filtered ones.
        self._hops = Hops(state.window, state.windowing.hop, 2 * channels, batched)
        band, patterns = state.windowing.band_hz, state.guards.patterns
        self._band_pass = BandPass(state.rate, *band) if band else None
        self._noise = None if patterns is None else NoiseDetector(patterns, state.thresholds)
        self._prominences: list[np.ndarray] | None = []
        self._reported = np.zeros(channels, bool)
        if not batched:
            silence = np.zeros((1, state.window, channels), np.float32)
            decision.decide(state, silence, np.zeros(channels, bool))

    def push(self, samples: ArrayLike) -> list[Decision]:
        """Adds samples to the stream, and decodes the windows that they complete.

        Args:
            samples: One sample of shape (channels,), or a chunk of shape (time, channels).

        Returns:
            The new decisions, in order, which may be none. They do not depend on how the signal
            was cut into chunks.
        """
        chunk = as_signal(samples, self._state.layout.channels)
        filtered = self._band_pass(chunk) if self._band_pass else chunk
        decisions: list[Decision] = []
        for ends, both in self._hops(np.hstack([chunk, filtered])):
            decisions += self._decide(ends, *map(np.ascontiguousarray, np.split(both, 2, axis=2)))
        return decisions

    def _decide(self, ends: range, raw: np.ndarray, filtered: np.ndarray) -> Iterator[Decision]:
        state = self._state
        with np.errstate(all="ignore"):  # huge samples overflow, and their windows are left out
            faults = find_faults(raw, state.levels, state.kind, state.thresholds) * ~state.ignored
            unusable = faults > 0
            windows, prominences = decision.prepared(state, fill_gaps(filtered), unusable)
        windows = np.asarray(windows)
        sound = np.abs(windows).max(axis=(1, 2)) < _MOST_DEVIATIONS
        if self._noise and sound.any():
            suspect, noisy = self._noise(windows[sound], unusable[sound] | state.ignored)
            faults[sound] = np.where(noisy, FAULTS.index("noisy"), faults[sound])
            unusable[sound] |= suspect
        probabilities = _probabilities(state, windows, unusable | ~sound[:, None])
        dead = unusable | state.ignored
        with np.errstate(all="ignore"):
            amplitudes = np.asarray(state.amplitudes(windows))
            efforts = np.asarray(effort.efforts(self._strengths, amplitudes, dead))
            wrong = self._watch(ends, filtered, windows, amplitudes, dead, probabilities)
        for row, end in enumerate(ends):
            time_s = end / state.rate
            if prominences is not None and sound[row] and not wrong[row]:
                self._report_hum(np.asarray(prominences[row]), time_s)
            if (bad := tuple(faults[row].nonzero()[0].tolist())) and not wrong[row]:
                self._warn_of_new_faults(faults[row], time_s)
            gesture, confidence, how_hard = self._chosen(
                probabilities[row], efforts[row], wrong[row]
            )
            yield Decision(time_s, gesture, confidence, bad, how_hard)

    def _chosen(
        self, probabilities: Float[np.ndarray, "classes"], efforts: np.ndarray, wrong: str
    ) -> tuple[Label | None, float, float]:
        """Returns a window's gesture, confidence and effort, in the light of those before it."""
        if wrong == NOISE:  # one window may only look like noise, so the earlier ones still count
            if not self._voting.is_steady:
                return None, 0.0, 0.0
            probabilities = np.full_like(probabilities, 1 / len(probabilities))
        elif wrong or not np.isfinite(probabilities).all():
            self._voting.forget()
            self._efforts = None
            return None, 0.0, 0.0
        before = efforts if self._efforts is None else self._efforts
        self._efforts = smoothed = before + self._state.effort_weight * (efforts - before)
        chosen, confidence = self._voting(probabilities)
        if chosen is None:
            return None, confidence, 0.0
        return self._state.gestures[chosen], confidence, float(smoothed[chosen])

    def _report_hum(
        self, prominences: Float[np.ndarray, "sources channels"], time_s: float
    ) -> None:
        """Says once that hum is being removed."""
        if self._prominences is None or (limits := self._state.limits) is None:
            return
        self._prominences.append(prominences * (prominences > limits[:, None]))
        t = self._state.thresholds
        if len(self._prominences) == t.hum_windows:
            limit = t.lasting_hum_ratio * t.prominence_limits[0]
            if hum := lasting_hum(np.stack(self._prominences), limit):
                log.info("At %.2f s there is %s; removing it.", time_s, hum)
            self._prominences = None if hum else []

    def _warn_of_new_faults(self, faults: np.ndarray, time_s: float) -> None:
        """Warns once for each channel, since a loose contact comes and goes many times a second."""
        if len(new := np.flatnonzero((faults > 0) & ~self._reported)):
            self._reported[new] = True
            found = listing(f"channel {c + 1} is {FAULTS[faults[c]]}" for c in new)
            outcome = "no decision is possible" if faults.all() else "decoding from the others"
            log.warning("At %.2f s, %s; %s.", time_s, found, outcome)


def _probabilities(state: DecoderState, windows: Batch, bad: ChannelMarks) -> np.ndarray:
    """Decides together the windows that have the same bad channels. With all bad, it gives NaN."""
    alike = collections.defaultdict(list)
    for row in (~(bad | state.ignored).all(axis=1)).nonzero()[0]:
        alike[bad[row].tobytes()].append(row)
    probabilities = np.full((len(windows), len(state.gestures)), np.nan)
    for rows in alike.values():
        decide = functools.partial(decision.probabilities, state, bad=bad[rows[0]])
        probabilities[rows] = in_batches(decide, windows[rows])
    return probabilities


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
