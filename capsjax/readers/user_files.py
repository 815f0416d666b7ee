"""Users' own files, read straight into signals and segments. docs/own_files.md lists the forms."""

import collections
import dataclasses
import logging
import os
import re
import statistics
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from capsjax.errors import InputError, listing
from capsjax.readers.containers.bids import without_side_files
from capsjax.readers.dialect import decode
from capsjax.readers.electrode_names import Expected
from capsjax.readers.events import EventLabels, quoted
from capsjax.readers.files import SourceFile, find_files, only_copy
from capsjax.readers.formats import ARRAY_SUFFIXES, CONTAINERS, SUFFIXES, companions
from capsjax.readers.labels import UnlabelledError, labelled_spans
from capsjax.readers.patterns import conditions_in, matches, path_labels
from capsjax.readers.roles import Role
from capsjax.readers.signals import Signal, read_signal
from capsjax.readers.table import Reading
from capsjax.readers.timing import Timing, rate_for_all, rates_agree
from capsjax.segment import Label, Layout, Segment, composed, parse_label, sort_labels

_DOCUMENT_NAMES = ("readme", "license", "licence")
_NUMBER_CELL = re.compile(r'(?:^|[\s,;|"])[-+]?\.?\d')
_FEWEST_ROWS = 10
_MOST_WARNINGS = 5

LabelledFile = tuple[SourceFile, Mapping[str, Label]]  # with the fields that its path gives

log = logging.getLogger(__name__)


def signal_files(path: Path) -> list[SourceFile]:
    """Returns the files at or under `path` that have a readable suffix.

    A file that `path` itself names may have any suffix.
    """
    files = find_files(path, option="the command")
    if len(files) == 1 and files[0].member is None and path.expanduser().is_file():
        return files
    if not (found := _only_recordings([file for file in files if file.suffix in SUFFIXES])):
        raise InputError(f"{path} holds no recordings; their names end in {listing(SUFFIXES)}.")
    return found


def read_segments(
    path: str | os.PathLike[str], reading: Reading, channels: int | None = None
) -> list[Segment]:
    """Reads your own recordings as labelled segments.

    The gestures come from the files' paths if `reading.pattern` has `{gesture}`, and otherwise from
    a column of labels or the events in each file. A file that names no gesture gives a segment
    whose `gesture` is None. A segment ends at any long gap in a file's times. Any
    `reading.targets` are cut along with the signal, whose gesture may then be "unlabelled".

    Args:
        path: A folder, a zip archive or one file, in the formats of docs/own_files.md.
        reading: How to read the files, where they do not say it themselves.
        channels: The number of electrodes that every file must have, which also settles columns
            that are in doubt. None accepts any number.

    Returns:
        A segment for each repetition of each gesture, with its channels laid out as one ring.

    Raises:
        InputError: If a file is damaged or ambiguous. The message names the remedy.
    """
    segments, notes = segments_of(path, reading, Expected(channels), need_labels=False)
    log_notes(path, notes)
    return segments


def segments_of(
    path: str | os.PathLike[str],
    reading: Reading,
    expected: Expected,
    need_labels: bool = True,
    files: Iterable[LabelledFile] = (),
) -> tuple[list[Segment], list[str]]:
    """Reads files as segments with one layout and rate, and returns notes on what was understood.

    The first file that names its electrodes sets their order and units for the others. The
    files are those at `path`, unless `files` are given, and then `path` only names them.
    """
    segments: list[Segment] = []
    timings: dict[SourceFile, Timing] = {}
    notes: dict[str, None] = {}
    warnings: list[str] = []
    event_names: set[Label] = set()
    counts: collections.Counter[tuple[Label, ...]] = collections.Counter()
    for file, path_fields in files or labelled_files(Path(path), reading.pattern):
        signal = read_signal(file, reading, expected, labelled="gesture" not in path_fields)
        timings[file] = signal.timing
        notes |= dict.fromkeys(signal.notes)
        doubts = signal.warnings
        if "gesture" not in path_fields and (events := _events(signal)):
            event_names |= events.labels
            doubts += events.warnings
        warnings += [f"In {file}, {doubt}." for doubt in doubts]
        names, units = expected.names or signal.names, expected.units or signal.units
        expected = dataclasses.replace(expected, names=names, units=units)
        layout = Layout.ring(signal.samples.shape[1])
        if segments and layout != segments[0].layout:
            raise InputError(
                f"{file} has {layout.channels} channels but {next(iter(timings))} has"
                f" {segments[0].layout.channels}; remove one, or pick electrodes with --columns."
            )
        if segments and signal.target_names != segments[0].target_names:
            raise InputError(f"{file} has other targets than {next(iter(timings))}; remove one.")
        subject, session = path_fields.get("subject", 1), str(path_fields.get("session", ""))
        conditions = conditions_in(path_fields)
        for rows, gesture, repetition in _spans(file, signal, path_fields, need_labels):
            counts[alike := (subject, session, gesture, *conditions.values())] += 1
            if repetition is None:
                repetition = path_fields.get("repetition", counts[alike])
            labels = (subject, session, gesture, repetition, layout, conditions)
            whole = Segment(signal.samples, 0.0, *labels, signal.targets, signal.target_names)
            segments += [whole.crop(part.start, part.stop) for part in signal.stretches(rows)]
    segments = _not_excluded(path, segments, reading.exclude, event_names)
    if lone := quoted(_lone_events(segments, event_names)):
        warnings.append(
            f"In {path}, the events {lone} come only once, but are taken for gestures; leave out"
            " any that is a note with --exclude."
        )
    _check_spelling(path, (s.gesture for s in segments if s.gesture is not None))
    rate = float(reading.rate or expected.rate or _common_rate(path, timings))
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning(warning)
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        log.warning("There are %d more such warnings; inspect a file to see its own.", more)
    layout = dataclasses.replace(segments[0].layout, names=expected.names, units=expected.units)
    return [dataclasses.replace(s, rate=rate, layout=layout) for s in segments], list(notes)


def log_notes(path: object, notes: Iterable[str]) -> None:
    for note in notes:
        log.info("In %s: %s.", path, note)


def _spans(
    file: SourceFile, signal: Signal, path_fields: Mapping[str, Label], need_labels: bool
) -> Sequence[tuple[slice, Any, Label | None]]:
    if "gesture" in path_fields:
        return [(slice(None), path_fields["gesture"], None)]
    try:
        spans = labelled_spans(file, signal.others)
    except UnlabelledError as error:
        if not need_labels:
            return [(slice(None), None, None)]
        if advice := [warning for warning in signal.warnings if "--label-column" in warning]:
            raise UnlabelledError(f"In {file}, {advice[0]}.") from error
        raise
    if spans:
        return spans
    if need_labels:
        if (events := _events(signal)) and events.warnings:
            raise UnlabelledError(f"In {file}, {events.warnings[0]}.")
        raise UnlabelledError(f"The labels of {file} are all empty; check --label-column.")
    return [(slice(None), None, None)]


def _events(signal: Signal) -> EventLabels | None:
    labels = (column for column, role in signal.others.items() if role is Role.LABEL)
    return next((column for column in labels if isinstance(column, EventLabels)), None)


def _lone_events(segments: Sequence[Segment], event_names: Set[Label]) -> list[Label]:
    """Returns the events that come once where most gestures are repeated, as a note would."""
    repetitions = {
        (s.gesture, s.subject, s.session, s.repetition, *s.conditions.values()) for s in segments
    }
    counts = collections.Counter(gesture for gesture, *_ in repetitions)
    lone = sort_labels(label for label in event_names if counts[label] == 1)
    return lone if 2 * len(lone) <= len(counts) else []


def _not_excluded(
    path: object, segments: list[Segment], exclude: Sequence[Label], event_names: Set[Label]
) -> list[Segment]:
    excluded = {composed(parse_label(str(gesture))) for gesture in exclude}
    present = {segment.gesture for segment in segments}
    held = listing(sort_labels(gesture for gesture in present if gesture is not None)) or "none"
    if absent := excluded - present - event_names:
        log.warning("%s has no gesture %s to exclude; it has %s.", path, listing(absent), held)
    if present <= excluded:
        raise InputError(f"--exclude leaves none of the gestures of {path}, which are {held}.")
    return [segment for segment in segments if segment.gesture not in excluded]


def labelled_files(path: Path, pattern: str) -> Iterator[LabelledFile]:
    """Yields each file with the pattern's fields from its path, in the order of those fields."""
    if not pattern:
        yield from ((file, {}) for file in signal_files(path))
        return
    groups = collections.defaultdict(list)
    for file in matching(path, find_files(path, option="the command"), pattern):
        groups[tuple(sorted(path_labels(pattern, file).items()))].append(file)
    for labels in sorted(groups, key=lambda pairs: [(isinstance(v, str), v) for _, v in pairs]):
        path_fields, group = dict(labels), groups[labels]
        is_one_repetition = {"gesture", "repetition"} <= path_fields.keys()
        for file in [only_copy(group, "--pattern")] if is_one_repetition else group:
            yield file, path_fields


def matching(
    path: Path, files: Sequence[SourceFile], pattern: str, warn: bool = True
) -> list[SourceFile]:
    """Returns the recordings among the `files` that match, and may `warn` of the other ones."""
    if not (found := _only_recordings([f for f in files if matches(pattern, f)], SUFFIXES)):
        example = f" (one of its files is {files[0]})" if files else ""
        raise InputError(f"No file in {path} matches '{pattern}'{example}; check --pattern.")
    used = {file.suffix for file in found}
    readable = [f for f in files if warn and f.suffix in used.union(SUFFIXES)]
    if others := [f for f in _only_recordings(readable, used) if not matches(pattern, f)]:
        likeliest = next((file for file in others if file.suffix in used), others[0])
        message = "Left out %d other recording(s) that do not match '%s', such as %s."
        log.warning(message, len(others), pattern, likeliest)
    return found


def _only_recordings(files: Sequence[SourceFile], wanted: Container[str] = ()) -> list[SourceFile]:
    """Leaves out documents, and the files that only go with a recording.

    Beside another format, a WAV is taken for a prompt or a microphone's, unless it is `wanted`.
    """
    files = without_side_files(files)
    parts = {str(part) for file in files for part in companions(file)}
    files = [file for file in files if str(file) not in parts and not _is_document(file)]
    return [file for file in files if file.suffix != ".wav" or ".wav" in wanted] or files


def _is_document(file: SourceFile) -> bool:
    """Whether a file is a README or a licence, and not the samples of a gesture of that name."""
    if not (name := file.name.lower()).startswith(_DOCUMENT_NAMES):
        return False
    if name.endswith((*ARRAY_SUFFIXES, *CONTAINERS)):
        return name.endswith(".xlsx") and name.removesuffix(".xlsx") in _DOCUMENT_NAMES
    try:
        lines = [line for line in decode(file).split("\n") if line.strip()]
    except InputError:
        return True
    rows = sum(bool(_NUMBER_CELL.search(line)) for line in lines)
    return rows < max(_FEWEST_ROWS, 0.8 * len(lines))


def _check_spelling(path: object, gestures: Iterable[Label]) -> None:
    """Refuses gestures such as `Fist` beside `fist`, which would be trained as two."""
    spellings: dict[str, Label] = {}
    for gesture in gestures:
        if (first := spellings.setdefault(str(gesture).casefold().strip(" ."), gesture)) != gesture:
            raise InputError(
                f"{path} has both gestures '{first}' and '{gesture}'; spell them alike, or give"
                " them different names."
            )


def _common_rate(path: object, timings: Mapping[SourceFile, Timing]) -> float:
    known = {file: timing.rate for file, timing in timings.items() if timing.rate}
    if not known:
        for file, timing in timings.items():
            if timing.fault:
                raise InputError(f"{file} {timing.fault}.")
        raise InputError(f"Nothing in {path} settles the sampling rate; give --rate in Hz.")
    common = statistics.median_low(known.values())
    usual = next(file for file, rate in known.items() if rate == common)
    for file, rate in known.items():
        if not rates_agree(rate, common):
            shared = rate_for_all(timings.values())
            remedy = f"give --rate {shared:g} if one device made them, or else " if shared else ""
            raise InputError(
                f"{file} was sampled at {rate:g} Hz but {usual} at {common:g} Hz; {remedy}keep"
                " the recordings of one rate, or select them with --pattern."
            )
    return common
