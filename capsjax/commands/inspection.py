"""The inspect command, which shows how recordings are read before anything trains on them."""

from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np

from capsjax.commands.recordings import envelope_from, reading_from
from capsjax.decoder.faults import bad_channels, fault_spans
from capsjax.errors import InputError, listing
from capsjax.readers.electrode_names import Expected
from capsjax.readers.files import SourceFile
from capsjax.readers.labels import UnlabelledError
from capsjax.readers.signals import read_signal
from capsjax.readers.user_files import labelled_files, segments_of
from capsjax.segment import Layout, Segment, sort_labels
from capsjax.signal.envelopes import holds_envelopes

_FILES_SHOWN = 20
_GUESSED_RATE = 1000.0  # sets only the length of the windows in which faults are sought


def inspect(flags: Namespace) -> None:
    reading = reading_from(flags)
    files = list(labelled_files(flags.path, reading.pattern))
    try:
        segments, notes = segments_of(flags.path, reading, Expected(), files=files)
    except InputError as error:
        if not isinstance(error, UnlabelledError) and (reading.pattern or reading.label_column):
            raise
        segments = _describe_files([file for file, _ in files], flags)
        print(f"No gestures were read: {error}")
    else:
        subjects, first = sort_labels(segment.subject for segment in segments), segments[0]
        print(f"{len(subjects)} subject(s), {first.layout.channels} channels at {first.rate:g} Hz")
        if first.target_names:
            print(f"  the targets are {listing(first.target_names)}")
        for note in notes:
            print(f"  {note}")
        for subject in subjects:
            _describe_subject([s for s in segments if s.subject == subject], flags)
    if flags.plot:
        _plot(segments, flags)


def _describe_subject(segments: Sequence[Segment], flags: Namespace) -> None:
    sessions = listing(sorted({segment.session for segment in segments} - {""}))
    print(f"\nSubject {segments[0].subject}" + (f", sessions {sessions}" if sessions else ""))
    for gesture in sort_labels(segment.gesture for segment in segments):
        gesture_segments = [segment for segment in segments if segment.gesture == gesture]
        seconds = [len(segment.signal) / segment.rate for segment in gesture_segments]
        repetitions = sort_labels(segment.repetition for segment in gesture_segments)
        print(
            f"  gesture {gesture}: repetitions {listing(repetitions)};"
            f" {len(gesture_segments)} recording(s) of {min(seconds):.2f} to {max(seconds):.2f} s"
        )
    for finding in _findings([segment.signal for segment in segments], segments[0].rate, flags):
        print(f"  {finding}")


def _describe_files(files: Sequence[SourceFile], flags: Namespace) -> list[Segment]:
    """Describes each file by itself, and returns them as segments named after the files."""
    segments = []
    for file in files[:_FILES_SHOWN]:
        try:
            signal = read_signal(file, reading_from(flags))
        except InputError as error:
            if len(files) == 1:
                raise
            print(error)
            continue
        (samples, channels), rate = signal.samples.shape, flags.rate or signal.rate
        duration = f", {samples / rate:.2f} s at {rate:g} Hz" if rate else ""
        print(f"{file}: {channels} channels, {samples} samples{duration}")
        for note in (*signal.notes, *signal.warnings, *_findings([signal.samples], rate, flags)):
            print(f"  {note}")
        layout = Layout(channels, names=signal.names, units=signal.units)
        segments.append(Segment(signal.samples, rate, 1, "", file.name, 1, layout))
    if len(files) > _FILES_SHOWN:
        print(f"... and {len(files) - _FILES_SHOWN} more files")
    return segments


def _plot(segments: Sequence[Segment], flags: Namespace) -> None:
    from capsjax.analysis.traces import draw_traces  # Matplotlib is slow to import

    if not segments:
        raise InputError("No file could be read, so there is nothing to plot.")
    first = segments[0]
    shown = [s for s in segments if (s.subject, s.layout) == (first.subject, first.layout)]
    signals, rate = [segment.signal for segment in shown], first.rate
    names = first.layout.names or [str(c + 1) for c in range(first.layout.channels)]
    labels = [str(segment.gesture) for segment in shown]
    faults = fault_spans(signals, rate or _GUESSED_RATE, _is_envelope(signals, rate, flags))
    draw_traces(signals, labels, names, rate, faults, flags.plot)
    others = len(segments) - len(shown)
    left_out = f"; it leaves out {others} other recordings" if others else ""
    print(f"The plot is {flags.plot}{left_out}.")


def _findings(signals: Sequence[np.ndarray], rate: float, flags: Namespace) -> Iterator[str]:
    if envelope := _is_envelope(signals, rate, flags):
        yield "the signals are envelopes, and not raw EMG; --envelope no says otherwise"
    if (faults := bad_channels(signals, rate or _GUESSED_RATE, envelope)) is None:
        yield "bad channels: too short to tell"
    else:
        found = listing(f"{channel + 1} ({how})" for channel, how in faults.items())
        yield f"bad channels: {found or 'none'}"


def _is_envelope(signals: Sequence[np.ndarray], rate: float, flags: Namespace) -> bool:
    told = envelope_from(flags)
    return holds_envelopes(signals, rate or _GUESSED_RATE) if told is None else told
