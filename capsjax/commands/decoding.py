"""The commands that make and use decoders: fit, predict, adapt, calibrate and export."""

import csv
import dataclasses
import logging
import sys
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capsjax import decoder as api
from capsjax.analysis.csv_text import as_text
from capsjax.commands.flags import WINDOW_MS
from capsjax.commands.outputs import output_of
from capsjax.commands.recordings import envelope_from, expected_of, one_subject, signals_of
from capsjax.data import Layout
from capsjax.data.cache.location import cache_folder
from capsjax.decoder.storage import check_target
from capsjax.errors import InputError, listing
from capsjax.readers.electrode_names import Expected
from capsjax.segment import Label, composed, parse_label
from capsjax.training.hardware.compiling import keep_compiled_programs

_GESTURE_DEFAULTS = {"model": "covcaps", "any_effort": False}
# The flags that each other kind of decoder does not read, with their defaults.
_UNREAD_WITH: dict[str, dict[str, Any]] = {
    "events": _GESTURE_DEFAULTS,
    "targets": _GESTURE_DEFAULTS | {"rest": "auto", "events": False, "background": None},
}

log = logging.getLogger(__name__)


def fit(flags: Namespace) -> None:
    _prepare_to_train(flags)
    _refuse_unread_flags(flags)
    segments = one_subject(flags, Expected(), anyone=flags.events)
    signals, gestures = [s.signal for s in segments], [s.gesture for s in segments]
    rate, layout = segments[0].rate, _layout(segments[0].layout, flags.rings)
    rest = _rest(flags.rest, set(gestures))
    options = {name: getattr(flags, name) for name in ("hop_ms", "seed")}
    options |= {"layout": layout, "envelope": envelope_from(flags)}
    options |= {} if flags.window_ms is WINDOW_MS else {"window_ms": flags.window_ms}
    if flags.background:
        options["background"] = _stretches(flags, expected_of(layout, rate), flags.background)
    decoder: Any
    if flags.targets:
        targets, names = [np.asarray(s.targets) for s in segments], segments[0].target_names
        decoder = api.fit_targets(signals, targets, rate, names=names, **options)
    elif flags.events:
        decoder = api.fit_events(signals, gestures, rate, rest=rest, **options)
    else:
        several = len({segment.session for segment in segments}) > 1
        numbers = [f"{s.session}/{s.repetition}" if several else s.repetition for s in segments]
        options |= {"model": flags.model, "any_effort": flags.any_effort, "repetitions": numbers}
        decoder = api.fit(signals, gestures, rate, rest=rest, **options)
    _save(decoder, flags)
    if decoder.held_out:
        print(decoder.held_out)


def predict(flags: Namespace) -> None:
    output, writer = output_of(flags), csv.writer(sys.stdout, lineterminator="\n")
    decoder = output.decoder
    as_typed = {str(path.absolute()): str(path) for path in reversed(flags.files)}
    for number, (file, signal) in enumerate(signals_of(flags, output.expected)):
        answers = [
            answer._replace(time_s=answer.time_s + rows.start / decoder.rate)
            for rows in signal.stretches()
            for answer in decoder.predict(signal.samples[rows], **output.options)
        ]
        if not number:
            writer.writerow(("file", *output.columns))
        if not answers and decoder.kind != "events":
            log.warning("%s is shorter than one window, so it has no decision.", file)
        if bad := sorted({c + 1 for a in answers for c in getattr(a, "bad_channels", ())}):
            log.warning("%s has bad channels: %s.", file, listing(bad))
        name = as_text(as_typed.get(str(file), str(file)))
        writer.writerows((name, *output.row(answer)) for answer in answers)


def adapt(flags: Namespace) -> None:
    _prepare_to_train(flags)
    output = output_of(flags)
    adapted, found = output.decoder.adapt(*_stretches(flags, output.expected, flags.files))
    _save(adapted, flags)
    print(found.message)


def calibrate(flags: Namespace) -> None:
    _prepare_to_train(flags)
    output = output_of(flags)
    decoder, segments = output.decoder, one_subject(flags, output.expected)
    signals, gestures = [s.signal for s in segments], [s.gesture for s in segments]
    options = {"insist": flags.insist} if decoder.kind == "gestures" else {}  # others never doubt
    _save(decoder.calibrate(signals, gestures, seed=flags.seed, **options), flags)
    print(f"Tuned on {len(segments)} recordings of {len(set(gestures))} gestures.")


def export(flags: Namespace) -> None:
    options = {"effort": True} if flags.effort else {}
    output_of(flags).decoder.export_onnx(flags.onnx, overwrite=flags.overwrite, **options)
    log.info("Wrote %s.", flags.onnx)


def _refuse_unread_flags(flags: Namespace) -> None:
    for kind, defaults in _UNREAD_WITH.items():
        for name, default in defaults.items():
            if getattr(flags, kind) and getattr(flags, name) != default:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} does not apply with --{kind}; remove it.")


def _stretches(flags: Namespace, expected: Expected, paths: Sequence[Path]) -> list[np.ndarray]:
    signals = (signal for _, signal in signals_of(flags, expected, paths=paths))
    return [signal.samples[rows] for signal in signals for rows in signal.stretches()]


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


def _prepare_to_train(flags: Namespace) -> None:
    """Refuses a bad `--out` before any work is done, and reuses earlier commands' programs."""
    check_target(flags.out, flags.overwrite)
    keep_compiled_programs(cache_folder("") / "compiled")


def _save(decoder: api.Decoder, flags: Namespace) -> None:
    decoder.save(flags.out, overwrite=flags.overwrite)
    log.info("The decoder is in %s.", flags.out)
