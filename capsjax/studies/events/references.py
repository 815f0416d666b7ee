"""The references for events: a model that is handed each gesture, and a steady window decoder."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
from ml_collections import ConfigDict

from capsjax import decoder
from capsjax.data import Segment
from capsjax.data.splits import by_repetition
from capsjax.data.subjects import Subject
from capsjax.decoder.stateful.takes import event_row, judged
from capsjax.errors import look_up
from capsjax.quiet import only_errors_from
from capsjax.segment import Label, runs
from capsjax.signal import to_samples
from capsjax.signal.events import peak_of
from capsjax.studies.core.jobs import Job, Stage, Trained
from capsjax.studies.core.models import model_spec
from capsjax.studies.core.scores import ResultRow
from capsjax.windowing import Windowing

_WHOLE_MS = 1200  # round a gesture's peak


def reference_stage(
    config: ConfigDict, people: Sequence[Subject], windowing: Windowing, gestures: Sequence[Label]
) -> list[Stage]:
    """A job for each person, whose rows are those of the config's `references`."""
    size = to_samples(_WHOLE_MS, windowing.rate)

    def whole(segments: Sequence[Segment]) -> list[Segment]:
        found = []
        for s in (s for s in segments if s.gesture in gestures):
            start = min(
                peak_of(s.signal, s.rate, windowing.envelope) - size // 2, len(s.signal) - size
            )
            padded = np.pad(s.signal, [(0, size), (0, 0)], "symmetric")  # in case it is short
            found.append(
                dataclasses.replace(s, signal=padded[max(start, 0) :][:size], targets=None)
            )
        return found

    def rows(person: Subject, trained: Trained) -> Iterator[ResultRow]:
        (usual,) = trained.rows()
        found = {"whole_gesture": {"right": usual.measures["accuracy"]}}
        if "window_steady" in names:
            events = functools.partial(_steady_events, person, repetitions, windowing, rest)
            ends, indices = (
                trained.cached("steady", events)[key][1:] for key in ("ends", "gestures")
            )
            decided = [windowing.classes[n] for n in indices]
            table = judged(person.test, gestures, ends, decided, windowing.envelope)
            found["window_steady"] = event_row(table, table.gesture.map(str) == background)
        for name in names:
            keys = {"model": name, "subject": person.label}
            yield ResultRow(keys, found[name], {}, usual.simulated)

    names, repetitions, background = config.references, config.repetitions, config.background
    for name in names:
        look_up("reference", name, dict.fromkeys(("window_steady", "whole_gesture")))
    rest = next(
        (g for g in windowing.classes if windowing.names.get(g, str(g)) == config.rest), None
    )
    model = model_spec(config, "lda_cov", dataclasses.replace(windowing, window=size, hop=size))
    model = model.with_recipe(augment=())
    jobs = [
        Job(
            f"reference/subject_{p.label}",
            model,
            whole(p.train),
            whole(p.test),
            table="reference",
            score=functools.partial(rows, p),
        )
        for p in people
    ]
    return [Stage("references", jobs)] if names else []


def _steady_events(
    person: Subject, repetitions: int, windowing: Windowing, rest: Label | None
) -> dict[str, np.ndarray]:
    """Fits the usual decoder to a person's few takes. Each start of a movement is an event."""
    few = [s for each in by_repetition(person.train)[:repetitions] for s in each]
    signals, labels = [s.signal for s in few], [s.gesture for s in few]
    with only_errors_from("capsjax.decoder"):  # its warnings are for a wearer, not for this study
        worn = decoder.fit(signals, labels, windowing.rate, rest=rest, envelope=windowing.envelope)
        decisions = worn.predict(np.concatenate([s.signal for s in person.test]), steady=True)
    moves = [
        -1 if d.gesture in (None, rest) else windowing.classes.index(d.gesture) for d in decisions
    ]
    # The first row is a placeholder, since Orbax refuses empty arrays.
    starts = [0, *(start for start, _ in runs(np.array(moves)) if moves[start] >= 0)]
    ends = [round(decisions[start].time_s * windowing.rate) for start in starts]
    return {"ends": np.array(ends), "gestures": np.array(moves)[starts]}
