"""The recordings that a command's flags name."""

import dataclasses
import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from capsjax.errors import InputError, listing
from capsjax.readers.electrode_names import Expected
from capsjax.readers.files import SourceFile
from capsjax.readers.signals import Signal, read_signal
from capsjax.readers.table import Reading
from capsjax.readers.user_files import log_notes, segments_of, signal_files
from capsjax.segment import Layout, Segment, parse_label, sort_labels

log = logging.getLogger(__name__)


def reading_from(flags: Namespace, rate: float = 0.0) -> Reading:
    """Returns the `Reading` that the flags give. `rate` is a decoder's, which files must have."""
    given = {f.name: getattr(flags, f.name, None) for f in dataclasses.fields(Reading)}
    if rate and flags.rate and abs(flags.rate / rate - 1) > 0.01:
        raise InputError(
            f"The decoder was fitted at {rate:g} Hz, not {flags.rate:g} Hz; resample the"
            " recording, or fit a decoder at its rate."
        )
    return Reading(**{name: value for name, value in given.items() if value})


def envelope_from(flags: Namespace) -> bool | None:
    return None if flags.envelope == "auto" else flags.envelope == "yes"


def expected_of(layout: Layout, rate: float, targets: tuple[str, ...] = ()) -> Expected:
    """Returns what a decoder expects of a file, which may also hold its `targets`."""
    return Expected(layout.channels, rate, layout.names, layout.units, targets)


def signals_of(
    flags: Namespace, expected: Expected, labelled: bool = False, paths: Sequence[Path] = ()
) -> Iterator[tuple[SourceFile, Signal]]:
    """Reads each file in the flags' `files`, or else in `paths`."""
    reading = reading_from(flags, expected.rate)
    for file in [file for path in paths or flags.files for file in signal_files(path)]:
        signal = read_signal(file, reading, expected, labelled)
        for warning in signal.warnings:
            log.warning("In %s, %s.", file, warning)
        yield file, signal


def one_subject(flags: Namespace, expected: Expected, anyone: bool = False) -> list[Segment]:
    """Reads the segments that `--subject` and `--session` select: one person's, or `anyone`'s."""
    reading = reading_from(flags, expected.rate)
    segments, notes = segments_of(flags.path, reading, expected)
    log_notes(flags.path, notes)
    for field in ("subject", "session"):
        if (text := getattr(flags, field)) is not None:
            wanted = parse_label(text)
            held = listing(sort_labels(getattr(segment, field) for segment in segments))
            segments = [s for s in segments if str(getattr(s, field)) == str(wanted)]
            if not segments:
                raise InputError(f"{flags.path} has no {field} {wanted}; it has {held or 'none'}.")
    if len(subjects := sort_labels(segment.subject for segment in segments)) > 1 and not anyone:
        raise InputError(
            f"{flags.path} holds subjects {listing(subjects)}, and a decoder is one person's;"
            " choose with --subject."
        )
    return segments
