"""The commands that follow a live signal: record, stream and replay."""

import csv
import logging
import shlex
import subprocess
import sys
from argparse import Namespace
from typing import Any

from capsjax.commands.outputs import output_of
from capsjax.commands.recordings import reading_from
from capsjax.errors import InputError
from capsjax.live import guide, takes
from capsjax.live.addresses import open_source
from capsjax.live.lsl import Outlet, publish_signal
from capsjax.live.silence import SILENT_S, watched
from capsjax.readers.electrode_names import Expected
from capsjax.readers.timing import rates_agree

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
    output = output_of(flags)
    decoder, rate = output.decoder, output.decoder.rate
    running = decoder.stream(**output.options)  # compiles before samples wait
    pace = decoder.hop_rate if decoder.kind == "targets" else 0
    outlet = Outlet(flags.to, output.channels(), pace) if flags.to else None
    gestures = list(getattr(decoder, "gestures", {0: "fist", 1: "open"}).values())
    source = open_source(flags.source, reading_from(flags, rate), output.expected, gestures)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    # Counts of samples: in all, before the last gap, and before the last silence.
    seen = first = silent_at = 0

    def send(answer: Any, stamp: float | None, age_s: float) -> None:
        """Sends an answer, with any stamp of its window's last sample, and that sample's age."""
        if outlet:
            outlet.publish(output.sample(answer), stamp, age_s)
        else:
            writer.writerow(output.row(answer))
            sys.stdout.flush()

    def let_go() -> None:
        nonlocal silent_at
        for answer in output.in_silence(seen / rate):
            send(answer, None, 0.0)
        if not silent_at:
            log.warning("No sample has come for %g s; each such pause ends the gesture.", SILENT_S)
        silent_at = seen

    if outlet:
        log.info("Decisions go to the LSL stream '%s'.", flags.to)
    else:
        writer.writerow(output.columns)
        sys.stdout.flush()  # the header also says that the decoder is ready
    chunks = watched(source.checked(), let_go) if source.is_device else source.checked()
    for samples, stamps, after_gap in chunks:
        if (after_gap or (output.carries_state and silent_at == seen)) and seen > first:
            running, first = decoder.stream(**output.options), seen
        seen += len(samples)
        for answer in running.push(samples):
            end = first + round(answer.time_s * rate)
            stamp = None if stamps is None else float(stamps[end - seen - 1])
            send(answer._replace(time_s=end / rate), stamp, (seen - end) / rate)


def replay(flags: Namespace) -> None:
    source = open_source(f"replay:{flags.path}", reading_from(flags), Expected(), ["fist", "open"])
    publish_signal(source, flags.to)
