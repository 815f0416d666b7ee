"""The commands that follow a live signal: record, stream and replay."""

import csv
import logging
import shlex
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator

from capsjax import decoder as api
from capsjax.commands.decoding import COLUMNS, decision_rows
from capsjax.commands.recordings import expected_of, reading_from
from capsjax.data.formats.electrode_names import Expected
from capsjax.data.formats.timing import rates_agree
from capsjax.errors import InputError
from capsjax.live import guide, takes
from capsjax.live.addresses import open_source
from capsjax.live.lsl import Markers, publish_signal
from capsjax.live.source import Source

_MOST_REPETITIONS = 1000

log = logging.getLogger(__name__)


def record(flags: Namespace) -> None:
    gestures = takes.gesture_names(flags.gestures)
    if not 0 < flags.repetitions <= _MOST_REPETITIONS:
        raise InputError(
            f"--repetitions is {flags.repetitions}; ask for 1 to {_MOST_REPETITIONS}, and 2 or"
            " more to measure accuracy."
        )
    every = [(name, n) for n in range(1, flags.repetitions + 1) for name in gestures]
    takes.earlier_device(flags.out)  # refuses another's folder before a lock is left in it
    if takes.missing(flags.out, every):
        with takes.locked(flags.out):
            _record_missing(flags, gestures, every)
    words = ["capsjax", "fit", str(flags.out), "--out", "my_decoder"]
    command = subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
    print(f"All {len(every)} are recorded. Next: {command}")


def _record_missing(flags: Namespace, gestures: list[str], every: list[tuple[str, int]]) -> None:
    earlier, due = takes.earlier_device(flags.out), takes.missing(flags.out, every)
    if not rates_agree(flags.rate or 0, earlier.rate, 0.01):
        raise InputError(f"{flags.out} was recorded at {earlier.rate:g} Hz; choose another.")
    source = open_source(flags.source, reading_from(flags), earlier, gestures)
    if not source.rate:
        raise InputError("Lines of text need their sampling rate; give --rate in Hz.")
    if len(due) < len(every):
        print(f"Going on: {len(every) - len(due)} of {len(every)} are recorded already.")
    guide.record(source, due, guide.Pace(flags.rest_s, flags.reaction_s, flags.hold_s), flags.out)


def stream(flags: Namespace) -> None:
    decoder = api.load(flags.decoder)
    running = decoder.stream(vote=flags.vote, reject=flags.reject)  # compiles before samples wait
    markers = Markers(flags.to) if flags.to else None
    reading, expected = reading_from(flags, decoder.rate), expected_of(decoder.layout, decoder.rate)
    source = open_source(flags.source, reading, expected, list(decoder.gestures.values()))
    decisions = _decisions(source, decoder, running, flags)
    if markers:
        log.info("Decisions go to the LSL stream '%s'.", flags.to)
        for decision, stamp, age_s in decisions:
            name = "" if decision.gesture is None else decoder.gestures[decision.gesture]
            markers.publish(name, stamp, age_s)
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(COLUMNS)
    sys.stdout.flush()  # the header also says that the decoder is ready
    for decision, *_ in decisions:
        writer.writerows(decision_rows(decoder, [decision]))
        sys.stdout.flush()


def replay(flags: Namespace) -> None:
    source = open_source(f"replay:{flags.path}", reading_from(flags), Expected(), ["fist", "open"])
    publish_signal(source, flags.to)


def _decisions(
    source: Source, decoder: api.Decoder, running: api.Stream, flags: Namespace
) -> Iterator[tuple[api.Decision, float | None, float]]:
    """Yields each decision, with any stamp of its window's last sample, and that sample's age."""
    seen = first = 0  # samples in all, and before the last gap
    for samples, stamps, after_gap in source.checked():
        if after_gap and seen > first:
            running, first = decoder.stream(vote=flags.vote, reject=flags.reject), seen
        seen += len(samples)
        for decision in running.push(samples):
            end = first + round(decision.time_s * decoder.rate)
            stamp = None if stamps is None else float(stamps[end - seen - 1])
            yield decision._replace(time_s=end / decoder.rate), stamp, (seen - end) / decoder.rate
