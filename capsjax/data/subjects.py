"""From opened recordings to each subject's training and test segments."""

import dataclasses
import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from capsjax.data.cache.paging import paged_out
from capsjax.data.selection import Recordings
from capsjax.data.splits import Split, copies, describe_copies, hold_out
from capsjax.errors import InputError, listing
from capsjax.segment import Label, Segment, sort_labels
from capsjax.signal import band_pass, to_samples
from capsjax.signal.filters import usable_band

_MOST_HELD_BYTES = 10**9

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """One person's recordings, split as the config says.

    Attributes:
        label: The number or name that the dataset gives the person.
        train: The training set, with a segment for each repetition of each gesture.
        test: The test set, likewise.
        validation: The validation set, if the split names one. It may be a part of `train`.
    """

    label: Label
    train: Sequence[Segment]
    test: Sequence[Segment]
    validation: Sequence[Segment] = ()

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for segment in (*self.train, *self.test, *self.validation):
            labels = (segment.session, segment.gesture, segment.repetition)
            digest.update(repr((*labels, *sorted(segment.conditions.items()))).encode())
            digest.update(segment.signal.tobytes())
            digest.update(b"" if segment.targets is None else segment.targets.tobytes())
        return digest.hexdigest()[:16]

    def for_validation(self) -> "Subject":
        """Sets the test set aside, so that a setting can be chosen.

        Returns:
            The person with the validation set as `test`, and the rest of the training set as
            `train`. Unless the split names another, the last training repetition validates.
        """
        held_out = self.validation or hold_out(self.train)[1]
        return Subject(self.label, [s for s in self.train if s not in held_out], held_out)


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """A config's `preprocess` section, which docs/running.md describes."""

    transient_ms: float
    window_ms: float
    hop_ms: float
    rectify: bool
    band_hz: Sequence[float | str] = ()
    envelope: str = "auto"

    def __post_init__(self) -> None:
        if self.envelope not in ("auto", "yes", "no"):
            raise InputError(
                f"--config.preprocess.envelope takes auto, yes or no, not '{self.envelope}'."
            )
        if self.transient_ms and self.window_ms > self.transient_ms:
            raise InputError(
                f"The window of {self.window_ms:g} ms is longer than the segments, which are cut"
                f" to a transient of {self.transient_ms:g} ms; lower"
                " --config.preprocess.window_ms or raise --config.preprocess.transient_ms."
            )
        if self.band_hz and not (len(self.band) == 2 and 0 < self.band[0] < self.band[1]):
            raise InputError("--config.preprocess.band_hz takes two rising numbers, as in 10,500.")

    @property
    def band(self) -> tuple[float, ...]:
        """The edges in Hz. A flag gives them as text where the config has no band of its own."""
        try:
            return tuple(map(float, self.band_hz or ()))
        except ValueError:
            return ()


def read_subjects(
    recordings: Recordings,
    split: Split,
    preprocess: Preprocessing,
    prepare: Callable[[Segment], Segment],
    cache: Path,
) -> list[Subject]:
    """Reads, crops, filters and splits one subject at a time, so recordings never pile up.

    Once a gigabyte is held, further subjects' signals stay on disk, in `cache`, until they train.
    """
    subjects, held, seen = [], 0, dict[bytes, Segment]()
    with tqdm(recordings.subjects, "Reading", unit="subject", leave=False, disable=None) as labels:
        for label in labels:
            segments = _transients(recordings, label, preprocess)
            segments = [_filtered(prepare(segment), preprocess.band) for segment in segments]
            if (held := held + sum(s.signal.nbytes for s in segments)) > _MOST_HELD_BYTES:
                segments = paged_out(segments, cache)
            subjects.append(Subject(label, *split(segments), split.validation(segments)))
            _check_channels(subjects[0].train[0], segments)
            _warn_of_faults(subjects[-1], recordings.gestures)
            _warn_of_copies(label, copies([*subjects[-1].train, *subjects[-1].test], seen))
    return subjects


def _warn_of_copies(subject: Label, found: Mapping[Segment, Segment]) -> None:
    for owner in dict.fromkeys(first.subject for first in found.values()):
        some = describe_copies({c: first for c, first in found.items() if first.subject == owner})
        if owner == subject:
            log.warning("Subject %s: %s; remove them, or scores may be too high.", subject, some)
        else:
            log.warning(
                "Subject %s may be subject %s again, as %s; omit one.", subject, owner, some
            )


def _filtered(segment: Segment, band: Sequence[float]) -> Segment:
    if not band:
        return segment
    low, high = usable_band(band[0], band[1], segment.rate)
    if low >= high:
        raise InputError(
            f"At {segment.rate:g} Hz the band must start below {high:g} Hz; lower"
            " --config.preprocess.band_hz."
        )
    return dataclasses.replace(segment, signal=band_pass(segment.signal, segment.rate, low, high))


def _transients(recordings: Recordings, subject: Label, preprocess: Preprocessing) -> list[Segment]:
    """The start of each segment that is long enough for a window."""
    if recordings.read_starts:
        segments = recordings.read_starts(subject, preprocess.transient_ms)
    else:
        segments = recordings.read(subject)
    rate = segments[0].rate
    for name, ms in (("window_ms", preprocess.window_ms), ("hop_ms", preprocess.hop_ms)):
        if to_samples(ms, rate) < 1:
            raise InputError(
                f"{ms:g} ms is less than one sample at {rate:g} Hz; raise"
                f" --config.preprocess.{name} to at least {1000 / rate:g}."
            )
    usable = [s for s in segments if len(s.signal) >= to_samples(preprocess.window_ms, rate)]
    if not usable:
        longest = 1000 * max(len(segment.signal) for segment in segments) / rate
        raise InputError(
            f"The window of {preprocess.window_ms:g} ms is longer than all of subject {subject}'s"
            f" segments (at most {longest:g} ms); lower --config.preprocess.window_ms."
        )
    if short := len(segments) - len(usable):
        log.warning("Subject %s: leaving out %d segment(s) shorter than a window.", subject, short)
    transient = to_samples(preprocess.transient_ms, rate)
    return [s.crop(0, transient) if 0 < transient < len(s.signal) else s for s in usable]


def _check_channels(first: Segment, segments: Sequence[Segment]) -> None:
    def named(segment: Segment) -> str:
        return (
            f"subject {segment.subject}, gesture {segment.gesture}, repetition {segment.repetition}"
        )

    for segment in segments:
        if segment.rate != first.rate:
            raise InputError(
                f"Subject {segment.subject} was sampled at {segment.rate:g} Hz, but subject"
                f" {first.subject} at {first.rate:g} Hz; give --config.data.rate if they are alike."
            )
        ours, theirs = segment.layout.names, first.layout.names
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(
                f"Subjects {first.subject} and {segment.subject} have their electrodes in different"
                " orders; name them in one order with --config.data.columns."
            )
        if segment.layout.channels != first.layout.channels:
            raise InputError(
                f"The recording of {named(segment)} has {segment.layout.channels} channels, but"
                f" that of {named(first)} has {first.layout.channels}; remove the odd one."
            )


def _warn_of_faults(subject: Subject, gestures: Mapping[Label, str]) -> None:
    label, signal = subject.label, np.concatenate([segment.signal for segment in subject.train])
    if not all(np.isfinite(s.signal).all() for s in (*subject.train, *subject.test)):
        log.warning("Subject %s has samples that are NaN or infinite.", label)
    elif len(flat := np.flatnonzero(np.ptp(signal, axis=0) == 0)):
        log.warning("Subject %s: channel %s is flat, and is ignored.", label, listing(flat + 1))
    expected = {*gestures, *(segment.gesture for segment in subject.test)}
    if lacking := expected - {segment.gesture for segment in subject.train}:
        log.warning(
            "Subject %s has no training data for gesture %s.", label, listing(sort_labels(lacking))
        )
