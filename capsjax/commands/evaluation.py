"""The evaluate command, which says how a decoder would feel on continuous recordings."""

import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from capsjax import decoder as api
from capsjax.analysis.metrics import accuracy_row
from capsjax.commands.outputs import GestureOutput, output_of
from capsjax.commands.recordings import signals_of
from capsjax.decoder.evaluation import STILL, UNLABELLED, Feel, feel, total
from capsjax.errors import InputError, listing
from capsjax.readers.labels import UnlabelledError, labelled_spans
from capsjax.segment import Label, composed, parse_label, runs, sort_labels

_UNTAUGHT, _UNDECIDED = -3, -4

log = logging.getLogger(__name__)


class Decoded(NamedTuple):
    """An unbroken stretch of a file. Its cues and decisions index the decoder's gestures."""

    signal: Float[np.ndarray, "time channels"]
    cues: Int[np.ndarray, "time"]
    decided: Int[np.ndarray, "windows"]
    ends: Int[np.ndarray, "windows"]


def evaluate(flags: Namespace) -> None:
    output = output_of(flags)
    decoder = output.decoder
    if flags.pattern and decoder.kind != "events":
        raise InputError("Only a decoder of events is evaluated on takes; remove --pattern.")
    if output.carries_state:
        from capsjax.commands.stateful_scores import evaluate_events, evaluate_targets

        if flags.plot:
            raise InputError(f"--plot does not apply to a decoder of {decoder.kind}; remove it.")
        return (evaluate_events if decoder.kind == "events" else evaluate_targets)(flags, output)
    if not (streams := list(_decoded(flags, output))):
        raise InputError("No recording is as long as one window; check the files and the rate.")
    cued = np.concatenate([stream.cues[stream.ends - 1] for stream in streams])
    decided = np.concatenate([stream.decided for stream in streams])
    if not (taught := cued >= 0).any() and STILL not in cued:
        raise InputError(
            f"No label is among the decoder's gestures, {listing(decoder.gestures.values())};"
            " check --label-column."
        )
    rest = [n for n, gesture in enumerate(decoder.gestures) if gesture == decoder.rest]

    def movements(indices: np.ndarray) -> np.ndarray:
        return np.where(np.isin(indices, [*rest, _UNTAUGHT, _UNDECIDED]), STILL, indices)

    felt = total(
        feel(movements(s.decided), s.ends, movements(s.cues), decoder.rate) for s in streams
    )
    # A hand without a decision is at rest.
    decided = np.where(decided == _UNDECIDED, (*rest, _UNDECIDED)[0], decided)
    scores = accuracy_row(decided[taught], cued[taught]) if taught.any() else {}
    print(_table(scores.get("balanced_accuracy", np.nan), felt))
    if flags.plot:
        _plot(streams, decoder, flags.plot)


def _decoded(flags: Namespace, output: GestureOutput) -> Iterator[Decoded]:
    decoder = output.decoder
    indices = {gesture: n for n, gesture in enumerate(decoder.gestures)}
    known = {composed(key): indices[g] for g, name in decoder.gestures.items() for key in (name, g)}
    excluded, untaught = {composed(parse_label(g)) for g in flags.exclude or ()}, set[Label]()
    for file, signal in signals_of(flags, output.expected, labelled=True):
        cues = np.full(len(signal.samples), UNLABELLED)
        try:
            spans = list(labelled_spans(file, signal.others))
        except UnlabelledError:
            log.warning("%s has no labels, so every move is false; see --label-column.", file)
            spans, cues[:] = [], STILL
        for rows, gesture, _ in spans:
            if gesture not in excluded:
                cues[rows] = known.get(gesture, known.get(str(gesture), _UNTAUGHT))
                untaught |= {gesture} if cues[rows.start] == _UNTAUGHT else set()
        for rows in signal.stretches():
            if decisions := decoder.predict(signal.samples[rows], **output.options):
                decided = [
                    _UNDECIDED if d.gesture is None else indices[d.gesture] for d in decisions
                ]
                ends = [round(d.time_s * decoder.rate) for d in decisions]
                yield Decoded(signal.samples[rows], cues[rows], np.array(decided), np.array(ends))
    if untaught:
        log.warning(
            "The decoder was not taught %s, so any move there is a false one; --exclude skips it.",
            listing(sort_labels(untaught)),
        )


def _table(accuracy: float, felt: Feel) -> str:
    kinds = f"{felt.wrong} wrong moves, {felt.breaks} breaks and {felt.missed} misses"
    rows = (
        ("Balanced accuracy", 100 * accuracy, "{:.1f}%"),
        ("Slips in 100 holds", felt.slips, f"{{:.1f}} ({kinds} in {felt.holds} holds)"),
        ("Delay from the cue", felt.delay_ms, "{:.0f} ms (median)"),
        ("Delay in letting go", felt.release_ms, "{:.0f} ms (median)"),
        ("False moves a minute at rest", felt.false_moves, f"{{:.1f}} (in {felt.rest_s:.0f} s)"),
    )
    return "\n".join(
        f"{name:<30}{'nothing to measure' if np.isnan(value) else form.format(value)}"
        for name, value, form in rows
    )


def _plot(streams: Sequence[Decoded], decoder: api.Decoder, path: Path) -> None:
    from capsjax.analysis.traces import draw_traces  # Matplotlib is slow to import

    titles = dict(enumerate(decoder.gestures.values()))
    titles |= {_UNTAUGHT: "(untaught)", UNLABELLED: "(no label)", STILL: "(no label)"}
    signals, labels, decisions, offset = [], [], [], 0
    for signal, cues, decided, ends in streams:
        signals += [signal[start:stop] for start, stop in runs(cues)]
        labels += [titles[cues[start]] for start, _ in runs(cues)]
        times = offset + np.append(ends, len(signal))  # a decision stands until the next
        decisions += [
            (times[start], times[stop], titles[decided[start]])
            for start, stop in runs(decided)
            if decided[start] != _UNDECIDED
        ]
        offset += len(signal)
    names = decoder.layout.names or [str(channel + 1) for channel in range(decoder.channels)]
    draw_traces(signals, labels, names, decoder.rate, (), path, decisions)
    log.info("The plot is %s.", path)
