"""The commands that make and use decoders: fit, predict, adapt and calibrate."""

import csv
import dataclasses
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence

from capsjax import decoder as api
from capsjax.analysis.csv_text import as_text
from capsjax.commands.recordings import expected_of, one_subject, reading_from
from capsjax.data import Layout
from capsjax.data.files import SourceFile
from capsjax.data.formats.electrode_names import Expected
from capsjax.data.formats.signals import Signal, read_signal
from capsjax.data.user_files import signal_files
from capsjax.decoder.storage import check_target
from capsjax.errors import InputError, listing

COLUMNS = ("time_s", "gesture", "confidence")

log = logging.getLogger(__name__)


def fit(flags: Namespace) -> None:
    check_target(flags.out, flags.overwrite)
    segments = one_subject(flags, Expected())
    several = len({segment.session for segment in segments}) > 1
    decoder = api.fit(
        [segment.signal for segment in segments],
        [segment.gesture for segment in segments],
        segments[0].rate,
        repetitions=[f"{s.session}/{s.repetition}" if several else s.repetition for s in segments],
        layout=_layout(segments[0].layout, flags.rings),
        model=flags.model,
        window_ms=flags.window_ms,
        hop_ms=flags.hop_ms,
        seed=flags.seed,
        any_effort=flags.any_effort,
    )
    _save(decoder, flags)
    if decoder.held_out:
        print(decoder.held_out)


def predict(flags: Namespace) -> None:
    decoder = api.load(flags.decoder)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    as_typed = {str(path.absolute()): str(path) for path in reversed(flags.files)}
    for number, (file, signal) in enumerate(_signals(flags, decoder)):
        decisions = [
            decision._replace(time_s=decision.time_s + rows.start / decoder.rate)
            for rows in signal.stretches()
            for decision in decoder.predict(
                signal.samples[rows], vote=flags.vote, reject=flags.reject
            )
        ]
        if not number:
            writer.writerow(("file", *COLUMNS))
        if not decisions:
            log.warning("%s is shorter than one window, so it has no decision.", file)
        if bad := sorted({channel + 1 for d in decisions for channel in d.bad_channels}):
            log.warning("%s has bad channels: %s.", file, listing(bad))
        name = as_typed.get(str(file), str(file))
        writer.writerows((as_text(name), *row) for row in decision_rows(decoder, decisions))


def adapt(flags: Namespace) -> None:
    check_target(flags.out, flags.overwrite)
    decoder = api.load(flags.decoder)
    signals = [s.samples[rows] for _, s in _signals(flags, decoder) for rows in s.stretches()]
    adapted, found = decoder.adapt(*signals)
    _save(adapted, flags)
    print(found.message)


def calibrate(flags: Namespace) -> None:
    check_target(flags.out, flags.overwrite)
    decoder = api.load(flags.decoder)
    segments = one_subject(flags, expected_of(decoder.layout, decoder.rate))
    signals, gestures = [s.signal for s in segments], [s.gesture for s in segments]
    _save(decoder.calibrate(signals, gestures, seed=flags.seed), flags)
    print(f"Tuned on {len(segments)} recordings of {len(set(gestures))} gestures.")


def _signals(flags: Namespace, decoder: api.Decoder) -> Iterator[tuple[SourceFile, Signal]]:
    reading, expected = reading_from(flags, decoder.rate), expected_of(decoder.layout, decoder.rate)
    for file in [file for path in flags.files for file in signal_files(path)]:
        signal = read_signal(file, reading, expected)
        for warning in signal.warnings:
            log.warning("In %s, %s.", file, warning)
        yield file, signal


def _layout(read: Layout, rings: int) -> Layout:
    if rings and read.channels % rings:
        raise InputError(
            f"{read.channels} channels do not make {rings} equal rings; change --rings."
        )
    size = read.channels // (rings or 1)
    ringed = tuple(tuple(range(n * size, (n + 1) * size)) for n in range(rings))
    return dataclasses.replace(read, rings=ringed)


def decision_rows(
    decoder: api.Decoder, decisions: Sequence[api.Decision]
) -> list[tuple[str, str, str]]:
    names: dict[object, str] = {None: ""}
    names.update(decoder.gestures.items())
    return [
        (f"{d.time_s:.3f}", as_text(names[d.gesture]), f"{d.confidence:.4f}") for d in decisions
    ]


def _save(decoder: api.Decoder, flags: Namespace) -> None:
    decoder.save(flags.out, overwrite=flags.overwrite)
    log.info("The decoder is in %s.", flags.out)
