"""What `evaluate` prints for a decoder of targets or of events."""

from argparse import Namespace

import numpy as np
import pandas as pd

from capsjax.analysis.metrics import OTHER_SCORES, regression_row
from capsjax.commands.outputs import GestureOutput
from capsjax.commands.recordings import reading_from, signals_of
from capsjax.decoder.api import known_segments
from capsjax.decoder.stateful.takes import NOTHING, event_row, judged
from capsjax.errors import InputError
from capsjax.readers.user_files import segments_of


def evaluate_targets(flags: Namespace, output: GestureOutput) -> None:
    decoder, pairs = output.decoder, []
    flags.targets = flags.targets or decoder.targets
    for _, signal in signals_of(flags, output.expected):
        if signal.targets is None or len(signal.target_names) != len(decoder.targets):
            raise InputError(f"--targets must name {len(decoder.targets)}, as the decoder has.")
        for rows in signal.stretches():
            estimates, truth = decoder.predict(signal.samples[rows]), signal.targets[rows]
            pairs += [(e.values, truth[round(e.time_s * decoder.rate) - 1]) for e in estimates]
    if not pairs:
        raise InputError("No recording is as long as one window; check the files and the rate.")
    values, truth = map(np.stack, zip(*pairs, strict=True))
    truth[lacking := np.isnan(values)] = np.nan
    columns = [slice(n, n + 1) for n in range(values.shape[1])]
    scores = [regression_row(values[:, n], truth[:, n]) for n in (*columns, slice(None))]
    table = pd.DataFrame(scores, [*decoder.targets, "all"])[list(OTHER_SCORES)]
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    if lacking.any():
        print(f"{lacking.mean():.1%} of the hops had no value, and are left out.")


def evaluate_events(flags: Namespace, output: GestureOutput) -> None:
    """Joins the files into one stream. Whatever is no gesture of the decoder's is activity."""
    decoder, reading = output.decoder, reading_from(flags, output.decoder.rate)
    found = [s for p in flags.files for s in segments_of(p, reading, output.expected, False)[0]]
    labels = [NOTHING if s.gesture is None else s.gesture for s in found]
    segments = known_segments([s.signal for s in found], labels, decoder)
    events = decoder.predict(np.concatenate([s.signal for s in segments]), **output.options)
    ends = np.array([round(event.time_s * decoder.rate) for event in events], int)
    rows = judged(
        segments, [*decoder.gestures], ends, [e.gesture for e in events], decoder.envelope
    )
    scores, minutes = event_row(rows, ~rows.is_take), rows.minutes[~rows.is_take].sum()
    if takes := scores["takes"]:
        missed = (rows.is_take & (rows.events == 0)).sum()
        print(f"Right gestures          {scores['right']:.1%} ({takes} takes, {missed} missed)")
    if scores["right"] > 0:
        print(f"Delay from the peak     {scores['delay_ms']:.0f} ms (median)")
    if minutes:
        print(f"False events a minute   {scores['false_per_minute']:.2f} (in {minutes:.1f} min)")
