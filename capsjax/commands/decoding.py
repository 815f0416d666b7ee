"""The commands that make and use decoders: fit, predict, adapt, calibrate and export."""

import csv
import dataclasses
import logging
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from capsjax import decoder as api
from capsjax.analysis.csv_text import as_text
from capsjax.commands.recordings import envelope_from, expected_of, one_subject, reading_from
from capsjax.data import Layout
from capsjax.data.cache.location import cache_folder
from capsjax.decoder.storage import check_target
from capsjax.errors import InputError, listing
from capsjax.readers.electrode_names import Expected
from capsjax.readers.files import SourceFile
from capsjax.readers.signals import Signal, read_signal
from capsjax.readers.user_files import signal_files
from capsjax.segment import Label, composed, parse_label
from capsjax.training.hardware.compiling import keep_compiled_programs

log = logging.getLogger(__name__)


def fit(flags: Namespace) -> None:
    _prepare_to_train(flags)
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
        envelope=envelope_from(flags),
        rest=_rest(flags.rest, {segment.gesture for segment in segments}),
    )
    _save(decoder, flags)
    if decoder.held_out:
        print(decoder.held_out)


def predict(flags: Namespace) -> None:
    decoder = api.load(flags.decoder)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    as_typed = {str(path.absolute()): str(path) for path in reversed(flags.files)}
    for number, (file, signal) in enumerate(signals_of(flags, decoder)):
        decisions = [
            decision._replace(time_s=decision.time_s + rows.start / decoder.rate)
            for rows in signal.stretches()
            for decision in decoder.predict(signal.samples[rows], **options_of(flags))
        ]
        if not number:
            writer.writerow(("file", *columns_of(flags)))
        if not decisions:
            log.warning("%s is shorter than one window, so it has no decision.", file)
        if bad := sorted({channel + 1 for d in decisions for channel in d.bad_channels}):
            log.warning("%s has bad channels: %s.", file, listing(bad))
        name = as_typed.get(str(file), str(file))
        writer.writerows((as_text(name), *row) for row in decision_rows(decoder, decisions, flags))


def adapt(flags: Namespace) -> None:
    _prepare_to_train(flags)
    decoder = api.load(flags.decoder)
    signals = [s.samples[rows] for _, s in signals_of(flags, decoder) for rows in s.stretches()]
    adapted, found = decoder.adapt(*signals)
    _save(adapted, flags)
    print(found.message)


def calibrate(flags: Namespace) -> None:
    _prepare_to_train(flags)
    decoder = api.load(flags.decoder)
    segments = one_subject(flags, expected_of(decoder.layout, decoder.rate))
    signals, gestures = [s.signal for s in segments], [s.gesture for s in segments]
    _save(decoder.calibrate(signals, gestures, seed=flags.seed), flags)
    print(f"Tuned on {len(segments)} recordings of {len(set(gestures))} gestures.")


def export(flags: Namespace) -> None:
    api.load(flags.decoder).export_onnx(flags.onnx, overwrite=flags.overwrite, effort=flags.effort)
    log.info("Wrote %s.", flags.onnx)


def options_of(flags: Namespace) -> dict[str, Any]:
    """The options of `Decoder.stream`, as the flags give them."""
    return {"vote": flags.vote, "reject": flags.reject, "steady": flags.steadiness or flags.steady}


def signals_of(
    flags: Namespace, decoder: api.Decoder, labelled: bool = False
) -> Iterator[tuple[SourceFile, Signal]]:
    reading, expected = reading_from(flags, decoder.rate), expected_of(decoder.layout, decoder.rate)
    for file in [file for path in flags.files for file in signal_files(path)]:
        signal = read_signal(file, reading, expected, labelled)
        for warning in signal.warnings:
            log.warning("In %s, %s.", file, warning)
        yield file, signal


def _rest(text: str, gestures: Collection[Label]) -> Label | None:
    label = composed(parse_label(text))
    return None if label == "none" and label not in gestures else label


def _layout(read: Layout, rings: int) -> Layout:
    if rings and read.channels % rings:
        raise InputError(
            f"{read.channels} channels do not make {rings} equal rings; change --rings."
        )
    size = read.channels // (rings or 1)
    ringed = tuple(tuple(range(n * size, (n + 1) * size)) for n in range(rings))
    return dataclasses.replace(read, rings=ringed)


def columns_of(flags: Namespace) -> tuple[str, ...]:
    return ("time_s", "gesture", "confidence", "effort")[: 3 + flags.effort]


def decision_rows(
    decoder: api.Decoder, decisions: Sequence[api.Decision], flags: Namespace
) -> Iterator[tuple[str, ...]]:
    names = decoder.gestures | {None: ""}
    for d in decisions:
        row = f"{d.time_s:.3f}", as_text(names[d.gesture]), f"{d.confidence:.4f}", f"{d.effort:.3f}"
        yield row[: len(columns_of(flags))]


def _prepare_to_train(flags: Namespace) -> None:
    """Refuses a bad `--out` before any work is done, and reuses earlier commands' programs."""
    check_target(flags.out, flags.overwrite)
    keep_compiled_programs(cache_folder("") / "compiled")


def _save(decoder: api.Decoder, flags: Namespace) -> None:
    decoder.save(flags.out, overwrite=flags.overwrite)
    log.info("The decoder is in %s.", flags.out)
