"""The public interface of decoders: `fit`, `load` and `Decoder`."""

import collections
import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from capsjax.data import Layout, Segment
from capsjax.decoder import fitting, storage
from capsjax.decoder.guards.derivation import with_wide_limits
from capsjax.decoder.held_out import HeldOut
from capsjax.decoder.state import DecoderState
from capsjax.decoder.streaming import Decision, Stream, as_signal
from capsjax.decoder.voting import Voting
from capsjax.errors import InputError, look_up
from capsjax.models import MODELS
from capsjax.readers.limits import MAX_CHANNELS
from capsjax.segment import Label, composed, runs
from capsjax.signal import band_pass

if TYPE_CHECKING:  # adapting and exporting are imported only when they are used
    from capsjax.decoder.adaptation.unlabelled import Adaptation

FITTABLE = ("covcaps", "lda_cov", "lda_td")  # the others need a study's time and settings

log = logging.getLogger(__name__)


class Decoder:
    """One person's trained model with its preprocessing, which turns EMG into gestures.

    Get one from `fit` or `load`. A decoder never changes: `adapt` and `calibrate` return a new one.
    Every signal must have the rate, the channels and the units of the training recordings.

    Args:
        state: The weights, preprocessing and settings, as `fit` or `load` made them.
        held_out: The attribute of that name.

    Attributes:
        held_out: The cross-validated accuracy, on a decoder that `fit` returned. It is None on any
            other, and where `fit` could hold nothing out.
    """

    kind = "gestures"

    def __init__(self, state: DecoderState, held_out: HeldOut | None = None) -> None:
        self._state = state
        self.held_out = held_out

    @property
    def rate(self) -> float:
        """The sampling rate that signals must have, in Hz."""
        return self._state.rate

    @property
    def channels(self) -> int:
        """The number of channels that signals must have."""
        return self._state.layout.channels

    @property
    def layout(self) -> Layout:
        """Where the electrodes sit, as `fit` was told."""
        return self._state.layout

    @property
    def gestures(self) -> dict[Label, str]:
        """The gestures' names, by the labels that decisions carry."""
        return dict(zip(self._state.gestures, self._state.names, strict=True))

    @property
    def rest(self) -> Label | None:
        """The label of the gesture that is rest, or None if there is none."""
        return None if self._state.rest is None else self._state.gestures[self._state.rest]

    def predict(
        self, signal: ArrayLike, *, vote: int = 1, reject: float = 0.0, steady: float = False
    ) -> list[Decision]:
        """Decodes a whole recording, as a stream would but for rounding.

        Args:
            signal: The samples, of shape (time, channels).
            vote: Each decision is the majority of this many latest windows.
            reject: The confidence, from 0 to 1, below which a decision's gesture is None.
            steady: Whether to filter the decisions, as in `stream`.

        Returns:
            A decision for each window, in order; none if the signal is shorter than a window.
        """
        return self._stream(vote, reject, steady, batched=True).push(signal)

    def stream(self, *, vote: int = 1, reject: float = 0.0, steady: float = False) -> Stream:
        """Starts decoding samples as they arrive.

        Args:
            vote: Each decision is the majority of this many latest windows.
            reject: The confidence, from 0 to 1, below which a decision's gesture is None.
            steady: Whether to filter the decisions, in place of a vote, so that the gesture changes
                only on lasting evidence. A number scales the delay that this adds: True is 1, 0.5
                is quicker, and 2 is steadier.

        Returns:
            A stream to `push` samples to, whose time starts at 0.
        """
        return self._stream(vote, reject, steady, batched=False)

    def adapt(self, *signals: ArrayLike) -> tuple["Decoder", "Adaptation"]:
        """Corrects for an armband that has moved, from recordings without labels.

        Args:
            *signals: Arrays of shape (time, channels). Together they must last 5 s or more, and
                hold most of the gestures.

        Returns:
            The adapted decoder, and an `Adaptation` that says what was found. If nothing needs to
            change, or the recordings are not enough to tell, the decoder is this same one.
        """
        from capsjax.decoder.adaptation import unlabelled

        arrays = [self._filtered(as_signal(signal, self.channels)) for signal in signals]
        with threadpool_limits(1, "blas"):  # its threads would fight ours, which share out windows
            state, report = unlabelled.adapt(with_wide_limits(self._state), arrays)
        return Decoder(state) if report.changed else self, report

    def calibrate(
        self,
        signals: Sequence[ArrayLike],
        gestures: Sequence[Label],
        *,
        seed: int = 0,
        insist: bool = False,
    ) -> "Decoder":
        """Tunes the decoder on a few labelled recordings.

        A study's pretrained decoder needs one repetition of each gesture, however the armband sits.

        Args:
            signals: An array of shape (time, channels) for each repetition of a gesture.
            gestures: The label or name of each array's gesture, which the decoder must know.
                Gestures that are not among them are kept, unless the decoder is a pretrained one.
            seed: Seeds the batches and the dropout.
            insist: Whether recordings that seem wrong are learnt with a warning, and not refused.

        Returns:
            The tuned decoder.
        """
        from capsjax.decoder.adaptation import labelled

        segments = known_segments(signals, gestures, self)
        segments = [dataclasses.replace(s, signal=self._filtered(s.signal)) for s in segments]
        return Decoder(labelled.calibrate(with_wide_limits(self._state), segments, seed, insist))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the decoder to a folder, which `load` reads.

        The folder holds windows of the person's EMG, so share it as you would the recordings.

        Args:
            path: A folder that is new or empty. Hidden files in it, such as `.git`, are left alone.
            overwrite: Whether `path` may instead hold another decoder, which is then replaced.
        """
        storage.save(self._state, Path(path).expanduser(), overwrite)

    def export_onnx(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, effort: bool = False
    ) -> None:
        """Writes the decision on a window as an ONNX file, which needs the `onnx` extra.

        The file takes `windows`, float32 (batch, time, channels) in the recording's units, and
        gives `probabilities`, (batch, gestures). It does not decode around bad channels.

        Args:
            path: The file to write.
            overwrite: Whether a file that is already there is replaced.
            effort: Whether it also gives `effort`, (batch, gestures), for each gesture in turn.
        """
        from capsjax.decoder.onnx.file import export, gesture_model

        self._warn_if_pretrained()
        export(Path(path), overwrite, lambda: gesture_model(self._state, effort))

    def _filtered(self, signal: np.ndarray) -> np.ndarray:
        band = self._state.windowing.band_hz
        return band_pass(signal, self.rate, *band) if band else signal

    def _stream(self, vote: int, reject: float, steady: float, batched: bool) -> Stream:
        voting = Voting(self._state, vote, reject, steady)
        self._warn_if_pretrained()
        return Stream(self._state, voting, batched)

    def _warn_if_pretrained(self) -> None:
        if self._state.network.pretrained:
            log.warning("This decoder is pretrained on other people; calibrate it to its wearer.")


def load(path: str | os.PathLike[str]) -> Any:
    """Reads a saved decoder.

    Args:
        path: A folder written by `Decoder.save`, by a command's `--out`, or by a study's export.

    Returns:
        A `Decoder`, a `TargetDecoder` or an `EventDecoder`, as was saved. Any `held_out` is None.

    Raises:
        InputError: If the folder is not a decoder, is damaged, or has a newer format.
    """
    return storage.read(Path(path).expanduser(), _from_stored)


def _from_stored(settings: storage.Tree, arrays: storage.Tree) -> Any:
    if "kind" not in settings:
        return Decoder(storage.gesture_state(settings, arrays))
    from capsjax.decoder import EventDecoder, TargetDecoder

    kinds: dict[str, Any] = {each.kind: each for each in (TargetDecoder, EventDecoder)}
    return kinds[settings["kind"]]._from_stored(settings, arrays)


def fit(
    signals: Sequence[ArrayLike] | np.ndarray,
    gestures: Sequence[Label] | np.ndarray,
    rate: float,
    *,
    repetitions: Sequence[Label] | None = None,
    layout: Layout | None = None,
    model: str = "covcaps",
    window_ms: float = 200.0,
    hop_ms: float = 50.0,
    seed: int = 0,
    any_effort: bool = False,
    rest: Label | None = fitting.AUTO,
    envelope: bool | None = None,
    background: Sequence[ArrayLike] = (),
) -> Decoder:
    """Trains a decoder on one person's labelled recordings, and cross-validates it.

    Args:
        signals: An array of shape (time, channels) for each repetition of each gesture, in any
            units. Or one long NumPy array of that shape, which is cut where its labels change.
        gestures: A whole number or a name for each array, or for each sample of the long one.
        rate: The sampling rate, in Hz.
        repetitions: A whole number or a name for each entry of `gestures`. Arrays of one gesture
            and repetition are held out together. None counts each gesture's arrays in order.
        layout: Where the electrodes sit, for `adapt`. None takes the channels as one ring.
        model: "covcaps", "lda_cov" or "lda_td".
        window_ms: The length of signal that a decision sees, in milliseconds.
        hop_ms: The time from one decision to the next, in milliseconds.
        seed: Seeds the initial weights, the batches and the dropout.
        any_effort: Whether to train for contractions from 0.4 to 2.5 times as strong as those
            recorded. Gestures that differ only in strength can then not be told apart.
        rest: The gesture in which the arm is at rest, or None if there is none. "auto" goes by
            the gestures' names and their power.
        envelope: Whether the signals are smoothed levels, as a prosthesis's sensors give, and not
            raw EMG. None tells from the signals.
        background: Arrays of everyday activity in which no gesture is meant. The decoder learns to
            take it for rest, which must be among the gestures.

    Returns:
        A decoder trained on all the recordings. Its `held_out` has the cross-validated accuracy.
    """
    look_up("model for fit named", model, {name: MODELS[name] for name in FITTABLE})
    segments = as_segments(signals, gestures, repetitions, rate, layout)
    everyday = [as_signal(signal, segments[0].layout.channels) for signal in background]
    settings = (model, window_ms, hop_ms, seed, any_effort, rest, envelope)
    return Decoder(*fitting.fit(segments, *settings, everyday))


def as_segments(
    signals: Sequence[ArrayLike] | np.ndarray,
    gestures: Sequence[Label] | np.ndarray,
    repetitions: Sequence[Label] | None,
    rate: float,
    layout: Layout | None,
) -> list[Segment]:
    label_lists = [labels for labels in (gestures, repetitions) if labels is not None]
    if not len(signals) or any(len(labels) != len(signals) for labels in label_lists):
        raise InputError(
            f"There are {len(signals)} signals and {len(gestures)} gestures; give one or more"
            " signals, with a gesture and, if any, a repetition for each."
        )
    if isinstance(signals, np.ndarray) and signals.ndim == 2:
        label_arrays = [np.asarray(labels) for labels in label_lists]
        starts = [start for start, _ in runs(*label_arrays)]
        signals, gestures = np.split(signals, starts[1:]), label_arrays[0][starts]
        repetitions = None if repetitions is None else list(label_arrays[1][starts])
    layout = layout or Layout.ring(as_signal(signals[0]).shape[1])
    _check_layout(layout)
    counts: collections.Counter[Label] = collections.Counter()
    segments, spellings = [], dict[Label, Label]()
    for index, (samples, given) in enumerate(zip(signals, map(_label, gestures), strict=True)):
        gesture = spellings.setdefault(composed(given), given)
        counts[gesture] += 1
        repetition = counts[gesture] if repetitions is None else _label(repetitions[index])
        signal = as_signal(samples, layout.channels)
        segments.append(Segment(signal, rate, 1, "", gesture, repetition, layout))
    return segments


def known_segments(
    signals: Sequence[ArrayLike], gestures: Sequence[Label], decoder: Any
) -> list[Segment]:
    """Segments for a decoder, in which a gesture that is given by name has the decoder's label."""
    by_name = {composed(name): label for label, name in decoder.gestures.items()}
    by_name |= {composed(label): label for label in decoder.gestures}
    return [
        dataclasses.replace(s, gesture=by_name.get(composed(str(s.gesture)), s.gesture))
        if s.gesture not in decoder.gestures
        else s
        for s in as_segments(signals, gestures, None, decoder.rate, decoder.layout)
    ]


def _check_layout(layout: Layout) -> None:
    if layout.channels > MAX_CHANNELS:
        raise InputError(
            f"The signal has {layout.channels} channels, and a decoder takes {MAX_CHANNELS};"
            " give a row per sample and a column per channel."
        )
    if {len(layout.names), len(layout.units)} - {0, layout.channels}:
        raise InputError(f"Give a name and a unit for all {layout.channels} channels, or for none.")
    ringed = [channel for ring in layout.rings for channel in ring]
    if len(set(ringed) & set(range(layout.channels))) < len(ringed) or not all(layout.rings):
        raise InputError(f"Rings must list different channels, of the {layout.channels} there are.")


def _label(value: object) -> Label:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, int | float | np.number) and float(value).is_integer():
        return int(value)
    raise InputError(f"A label must be a whole number or a name, not {value!r}.")
