"""Training a decoder on labelled segments."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from capsjax.data import Segment
from capsjax.data.segment import sort_labels
from capsjax.decoder.confidence import fit_temperature
from capsjax.decoder.effort import with_varied_effort
from capsjax.decoder.faults import fill_gaps, fit_levels, lasting_faults, window_views
from capsjax.decoder.folds import held_out_folds
from capsjax.decoder.guards.derivation import guarded, with_wide_limits
from capsjax.decoder.held_out import HeldOut, held_out_report
from capsjax.decoder.state import DecoderState, Memory, Training, build_memory
from capsjax.errors import InputError
from capsjax.signal.interference import LIMITS, lasting_hum, without_interference
from capsjax.signal.normalisation import fit_z_score
from capsjax.signal.windows import evenly_spaced
from capsjax.training import Cohort, Member, Windows
from capsjax.training.step import Variables, score
from capsjax.windowing import Windowing

LEAST_WINDOW = 8  # samples
_SCORED_AT_ONCE = 32
_MOST_VALUES = 2**27  # in the windows that `fit` cuts out: 512 MiB

log = logging.getLogger(__name__)


def without_weights(
    segments: Sequence[Segment],
    model: Mapping[str, Any],
    training: Training,
    windowing: Windowing,
) -> DecoderState:
    """Returns a decoder's state without weights, with a z-score fitted to `segments`."""
    first, signals = segments[0], [segment.signal for segment in segments]
    z_score = fit_z_score(np.concatenate([fill_gaps(signal) for signal in signals]))
    return DecoderState(
        model=dict(model),
        training=training,
        variables={},
        rate=float(first.rate),
        layout=first.layout,
        gestures=windowing.classes,
        names=tuple(windowing.titles([])),
        window=windowing.window,
        hop=windowing.hop,
        rectify=windowing.rectify,
        band_hz=windowing.band_hz,
        z_score=z_score,
        levels=fit_levels(signals, windowing.window, float(first.rate)),
        mix=np.eye(first.layout.channels, dtype=np.float32),
        memory=build_memory(segments, z_score, windowing.classes, windowing.window),
    )


def with_weights(state: DecoderState, variables: Variables) -> DecoderState:
    """Returns the state with weights that were trained elsewhere.

    The temperature is fitted to the remembered training windows, so confidences will be too high.
    """
    state = dataclasses.replace(state, variables=variables)
    temperature = fit_temperature(scores_of(state, state.memory.windows), state.memory.labels)
    return guarded(with_wide_limits(dataclasses.replace(state, temperature=temperature)))


def fit(
    segments: Sequence[Segment], model: str, window: int, hop: int, seed: int, any_effort: bool
) -> tuple[DecoderState, HeldOut | None]:
    """Trains on all the segments, and once more without each fold, all in one cohort."""
    segments = long_enough(segments, window)
    gestures = sort_labels(segment.gesture for segment in segments)
    if len(gestures) < 2:
        raise InputError(f"A decoder needs two or more gestures, and there is only {gestures[0]}.")
    windowing = Windowing(window, hop, tuple(gestures), rectify=False)
    state = without_weights(segments, {"name": model}, Training(), windowing)
    bad = lasting_faults([segment.signal for segment in segments], window, state.levels)
    if len(bad) == segments[0].layout.channels:
        raise InputError("Every channel is flat, saturated or NaN; check the recordings.")
    for channel, fault in bad.items():
        log.warning("Channel %d is %s, so the decoder ignores it.", channel + 1, fault)
    state = _ignoring(state, list(bad))
    state = cleaning(dataclasses.replace(state, any_effort=any_effort))

    folds = held_out_folds(segments)
    windows, sources = _clean_windows(state, segments, windowing)
    members = [_member(state, "all", windows, seed)]
    for name, held in folds.items():
        is_held = np.array([segment in held for segment in segments])[sources]
        train, test = (windows.take(np.flatnonzero(rows)) for rows in (~is_held, is_held))
        members.append(_member(state, f"without {name}", train, seed, test=test))
    with ThreadPoolExecutor(1) as thread:  # the guards need no weights, and compiling idles a core
        with_guards = thread.submit(guarded, state)
        outcomes = {outcome.member: outcome for outcome in Cohort(state.recipe).train(members)}
    final, *fold_outcomes = (outcomes[member] for member in members)
    if final.diverged:
        raise InputError("Training turned NaN; look for huge values in the recordings.")
    if not folds:
        log.warning(
            "Fewer than two gestures have a repetition to hold out, so accuracy is unknown and"
            " confidences will be too high; record every gesture at least twice."
        )
        return with_weights(state, final.variables), None

    scores = [np.asarray(outcome.scores) for outcome in fold_outcomes]
    labels = [np.asarray(member.test.labels) for member in members if member.test]
    temperature = fit_temperature(np.concatenate(scores), np.concatenate(labels))
    state = dataclasses.replace(
        with_guards.result(), variables=final.variables, temperature=temperature, calibrated=True
    )
    return state, held_out_report(list(folds), scores, labels, gestures)


def tuned(
    state: DecoderState,
    windows: Float[np.ndarray, "windows time channels"],
    labels: Int[np.ndarray, "windows"],
    seed: int,
    share: float,
) -> Variables:
    """Trains on from the state's weights, if any, for `share` of the steps at `share` of the rate.

    The `windows` are z-scored, cleaned and mixed, as the remembered ones are.
    """
    train = Memory(windows, labels, labels).as_windows()
    (outcome,) = Cohort(state.recipe).train([_member(state, "tuned", train, seed, share=share)])
    if outcome.diverged:
        raise InputError("Tuning turned NaN; look for huge values in the recordings.")
    return outcome.variables


def long_enough(segments: Sequence[Segment], window: int) -> list[Segment]:
    usable = [segment for segment in segments if len(segment.signal) >= window]
    if not usable:
        raise InputError(
            f"No recording is as long as a window of {window} samples; check the rate."
        )
    if short := len(segments) - len(usable):
        log.warning("Leaving out %d recording(s) shorter than a window.", short)
    return usable


def _ignoring(state: DecoderState, channels: Sequence[int]) -> DecoderState:
    """Returns the state with `channels` zeroed, in its z-score and in its memory."""
    live = ~np.isin(np.arange(state.layout.channels), channels)
    return dataclasses.replace(
        state,
        z_score=state.z_score._replace(gain=state.z_score.gain * live),
        memory=state.memory._replace(windows=state.memory.windows * live),
    )


def cleaning(state: DecoderState) -> DecoderState:
    """Returns the state set to remove hum and sway, and with its memory cleaned of them."""
    if state.levels.envelope:
        return state
    limits = np.array(LIMITS)
    windows, prominences = without_interference(state.memory.windows, state.rate, limits)
    if hum := lasting_hum(prominences):
        log.info("The recordings have %s, which the decoder removes.", hum)
    return dataclasses.replace(state, limits=limits, memory=state.memory._replace(windows=windows))


def _clean_windows(
    state: DecoderState, segments: Sequence[Segment], windowing: Windowing
) -> tuple[Windows, Int[np.ndarray, "windows"]]:
    """Returns the windows as a stream would prepare them, and the index of each one's segment."""
    signals = [state.z_score(fill_gaps(segment.signal)) for segment in segments]
    views = window_views(signals, state.window, state.hop)
    rows = evenly_spaced(np.arange(len(views)), _MOST_VALUES // views[0].size)
    sources = np.repeat(np.arange(len(segments)), windowing.counts(segments))[rows]
    labels = np.array([state.gestures.index(segment.gesture) for segment in segments])[sources]
    windows = state.cleaned(np.stack([views[row] for row in rows]))
    return Memory(windows, labels, labels).as_windows(), sources


def _member(
    state: DecoderState,
    name: str,
    train: Windows,
    seed: int,
    test: Windows | None = None,
    share: float = 1.0,
) -> Member:
    """`train` is on a signal of windows laid end to end, as `Memory.as_windows` gives it."""
    if state.any_effort:
        windows = np.reshape(train.signal, (-1, state.window, state.layout.channels))
        labels = np.asarray(train.labels)
        varied = with_varied_effort(windows[train.starts // state.window], labels, seed)
        train = Memory(varied, labels, labels).as_windows()
    train = dataclasses.replace(train, signal=state.network_input(np.asarray(train.signal)))
    steps, rate = max(round(share * state.training.steps), 1), share * state.training.learning_rate
    return Member(name, "", train, steps, rate, seed, test=test, variables=state.variables or None)


def scores_of(
    state: DecoderState, windows: Float[np.ndarray, "windows time channels"]
) -> Float[np.ndarray, "windows classes"]:
    """Returns the network's scores for windows that are z-scored, cleaned and mixed."""
    model, count = state.network, len(windows)
    # Batches of one size, so that one program is compiled.
    rows = np.arange(-(-count // _SCORED_AT_ONCE) * _SCORED_AT_ONCE).reshape(-1, _SCORED_AT_ONCE)
    batches = (state.network_input(windows[batch % count]) for batch in rows)
    return np.concatenate([score(model, state.variables, batch) for batch in batches])[:count]
