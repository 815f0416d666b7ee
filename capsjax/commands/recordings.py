"""The recordings that a command's flags name."""

import dataclasses
from argparse import Namespace

from capsjax.errors import InputError, listing
from capsjax.readers.electrode_names import Expected
from capsjax.readers.table import Reading
from capsjax.readers.user_files import log_notes, segments_of
from capsjax.segment import Layout, Segment, parse_label, sort_labels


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


def one_subject(flags: Namespace, expected: Expected) -> list[Segment]:
    """Reads the segments that `--subject` and `--session` select, which must be one person's."""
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
    if len(subjects := sort_labels(segment.subject for segment in segments)) > 1:
        raise InputError(
            f"{flags.path} holds subjects {listing(subjects)}, and a decoder is one person's;"
            " choose with --subject."
        )
    return segments
