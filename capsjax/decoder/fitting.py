"""Training a decoder on labelled segments."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from jaxtyping import Float

from capsjax.data import Segment
from capsjax.data.splits import copies, describe_copies
from capsjax.decoder import decision
from capsjax.decoder.batches import in_batches, on_every_core
from capsjax.decoder.confidence import fit_temperature
from capsjax.decoder.effort import guess_rest, still_waiting
from capsjax.decoder.faults import fill_gaps, fit_levels
from capsjax.decoder.folds import held_out_folds
from capsjax.decoder.guards.derivation import guarded, halves_accuracy, with_wide_limits
from capsjax.decoder.guards.wrong_signal import LOUD, wrong_throughout
from capsjax.decoder.held_out import HeldOut, held_out_report
from capsjax.decoder.shapes import Batch, Marks, Signals
from capsjax.decoder.state import DecoderState, Memory, Network, build_memory
from capsjax.decoder.thresholds import LEAST_WINDOW, WORN, Thresholds, Training
from capsjax.errors import InputError, listing
from capsjax.models import build_model
from capsjax.models.base import FITTED
from capsjax.models.discriminants import Discriminant
from capsjax.segment import Label, equal_rings, sort_labels
from capsjax.signal.brief import describe_brief, rest_round_brief_gestures
from capsjax.signal.envelopes import envelope_signs
from capsjax.signal.interference import lasting_hum, without_interference
from capsjax.signal.sliding import evenly_spaced, to_samples, window_views
from capsjax.training import Cohort, Member, Outcome, Windows
from capsjax.training.step import Variables
from capsjax.windowing import Windowing, for_recordings

AUTO = "auto"
_MOST_VALUES = 2**27  # in the windows that `fit` cuts out: 512 MiB
_BACKGROUND_WINDOWS = 3000  # that a decoder keeps of everyday activity
_CHANCE = 0.05  # a smaller difference in held-out accuracy overrules no guess

log = logging.getLogger(__name__)


def new_state(
    segments: Sequence[Segment], network: Network, windowing: Windowing, t: Thresholds
) -> DecoderState:
    """Returns a decoder's state for `network`, with its preprocessing fitted to `segments`."""
    first, signals = segments[0], [segment.signal for segment in segments]
    z_score = windowing.kind.fit_z_score(np.concatenate([fill_gaps(signal) for signal in signals]))
    memory = build_memory(segments, z_score, windowing, t.remembered_windows)
    return DecoderState(
        rate=float(first.rate),
        layout=first.layout,
        windowing=windowing,
        thresholds=t,
        z_score=z_score,
        levels=fit_levels(signals, windowing.window, float(first.rate), t),
        to_training=np.eye(first.layout.channels, dtype=np.float32),
        network=network,
        memory=memory,
        rest=guess_rest(memory.windows, memory.labels, windowing.titles([]), t),
    )


def settings_for(name: str, given: Mapping[str, Any], windowing: Windowing) -> dict[str, Any]:
    """A decoder's model, with what it takes from the recordings unless that is `given`."""
    settings = {"name": name, **(WORN if name == "covcaps" else {}), **given}
    return for_recordings(build_model(classes=2, **settings), windowing) | settings


def with_weights(state: DecoderState, variables: Variables) -> DecoderState:
    """Returns the state with weights that were trained elsewhere.

    The temperature is fitted to the remembered training windows, so confidences will be too high.
    """
    state = state.with_network(variables=variables)
    temperature = fit_temperature(scores_of(state, state.memory.windows), state.memory.labels)
    return guarded(with_wide_limits(state.with_network(temperature=temperature)))


def fit(
    segments: Sequence[Segment],
    model: str,
    window_ms: float,
    hop_ms: float,
    seed: int,
    any_effort: bool,
    rest: Label | None,
    envelope: bool | None,
    background: Signals,
) -> tuple[DecoderState, HeldOut | None]:
    """Trains on all the segments, and once more without each fold, all in one cohort."""
    rate = segments[0].rate
    window, hop = window_and_hop(window_ms, hop_ms, rate)
    segments = long_enough(segments, window)
    if repeats := copies(segments):
        log.warning("%s; each is held out with its original.", describe_copies(repeats))
    signals = [segment.signal for segment in segments]
    gestures = sort_labels(segment.gesture for segment in segments)
    if len(gestures) < 2:
        raise InputError(f"A decoder needs two or more gestures, and there is only {gestures[0]}.")
    rings = equal_rings(segments[0].layout)
    windowing = Windowing(window, hop, tuple(gestures), False, rings=rings, envelope=bool(envelope))
    if envelope is None:
        windowing = _of_likelier_kind(segments, windowing)
    if any_effort and not windowing.kind.is_linear:
        log.warning("An envelope's effort cannot be varied, so any-effort training is left out.")
        any_effort = False
    network = Network(settings_for(model, {}, windowing), Training(), any_effort=any_effort)
    state = new_state(segments, network, windowing, Thresholds())
    bad = state.lasting_faults(signals)
    if len(bad) == segments[0].layout.channels:
        raise InputError("Every channel is flat, saturated or NaN; check the recordings.")
    for channel, fault in bad.items():
        log.warning("Channel %d is %s, so the decoder ignores it.", channel + 1, fault)
    if idle := rest_round_brief_gestures(signals, rate, state.kind):
        log.warning(describe_brief(idle))
    state = _with_rest(removing_interference(_ignoring(state, list(bad))), rest, idle > 0)
    if background:
        state = dataclasses.replace(state, background=_everyday(state, segments[0], background))

    memory = training_windows(state, segments)
    taught = ~_reaction_times(state, memory)
    if not (folds := held_out_folds(segments)):
        log.warning(
            "Fewer than two gestures have a repetition to hold out, so accuracy is unknown and"
            " confidences will be too high; record every gesture at least twice."
        )
        return with_weights(state, tuned(state, memory.take(taught), seed, 1.0)), None

    held = [np.array([s in fold for s in segments])[memory.repetitions] for fold in folds.values()]
    state, outcomes = _cross_validated(state, memory, taught, held, seed)
    scores = [np.asarray(o.scores)[: rows.sum()] for o, rows in zip(outcomes, held, strict=True)]
    labels = [memory.labels[rows] for rows in held]
    temperature = fit_temperature(np.concatenate(scores), np.concatenate(labels))
    state = state.with_network(temperature=temperature, calibrated=True)
    return state, held_out_report(list(folds), scores, labels, gestures)


def window_and_hop(window_ms: float, hop_ms: float, rate: float) -> tuple[int, int]:
    """Both in samples."""
    if not all(0 < value < math.inf for value in (rate, window_ms, hop_ms)):
        raise InputError("The rate, the window and the hop must all be numbers above 0.")
    window, hop = to_samples(float(window_ms), float(rate)), to_samples(float(hop_ms), float(rate))
    if window < LEAST_WINDOW or hop < 1:
        raise InputError(
            f"At {rate:g} Hz the window has {window} samples and the hop {hop}, but they need"
            f" {LEAST_WINDOW} and 1; check that the rate is in Hz, or lengthen them."
        )
    return window, hop


def _of_likelier_kind(segments: Sequence[Segment], windowing: Windowing) -> Windowing:
    """Reads the segments as envelopes or as raw EMG. In doubt, held-out repetitions decide."""
    signs = envelope_signs([segment.signal for segment in segments], segments[0].rate)
    guess, other = (dataclasses.replace(windowing, envelope=kind) for kind in (False, True))
    if sum(signs) >= 2:
        guess, other = other, guess
    if len(set(signs)) > 1 and held_out_folds(segments):
        blank = Network({}, Training())
        states = (new_state(segments, blank, kind, Thresholds()) for kind in (guess, other))
        as_guessed, otherwise = (halves_accuracy(removing_interference(s)) for s in states)
        guess = other if otherwise > as_guessed + _CHANCE else guess
    state_the_kind(guess.envelope)
    return guess


def state_the_kind(envelope: bool) -> None:
    kind, flag = ("envelopes", "no") if envelope else ("raw EMG", "yes")
    log.info("The recordings are taken for %s; --envelope %s says otherwise.", kind, flag)


def _with_rest(state: DecoderState, rest: Label | None, brief: bool) -> DecoderState:
    """Returns the state with this gesture as rest, or with a guess at it for `AUTO`."""
    if rest is not None and rest not in (AUTO, *state.gestures):
        raise InputError(f"Rest must be one of the gestures {listing(state.gestures)}, not {rest}.")
    if rest != AUTO:
        return dataclasses.replace(state, rest=None if rest is None else state.gestures.index(rest))
    windows, labels, _ = state.memory
    guess = guess_rest(windows, labels, state.names, state.thresholds, brief)
    which = "No gesture" if guess is None else f"Gesture {state.gestures[guess]}"
    log.info("%s is taken as rest; --rest says otherwise.", which)
    return dataclasses.replace(state, rest=guess)


def _everyday(state: DecoderState, like: Segment, signals: Signals) -> Batch:
    """Returns the windows that a decoder keeps of everyday activity, spread over all of it."""
    if state.rest is None:
        raise InputError(
            "The background is taught as rest, and no gesture is rest; record one, or name it with"
            " --rest."
        )
    if not (usable := [signal for signal in signals if len(signal) >= state.window]):
        raise InputError("The background must be a list of recordings that last a window or more.")
    every = training_windows(state, [dataclasses.replace(like, signal=s) for s in usable])
    windows = every.thinned(_BACKGROUND_WINDOWS).windows
    if wrong_throughout(state, windows) == LOUD:
        raise InputError(f"In the background, {LOUD}.")
    return windows


def _reaction_times(state: DecoderState, memory: Memory) -> Marks:
    """Marks the windows that a cue labels as a movement, while the arm is still at rest."""
    waiting, t = np.zeros(len(memory.labels), bool), state.thresholds
    if state.rest is None:
        return waiting
    levels = on_every_core(state.amplitudes, memory.windows).mean(axis=1)
    most = math.ceil(t.most_reaction_s * state.rate / state.windowing.hop)
    for segment in np.unique(memory.repetitions[memory.labels != state.rest]):
        rows = np.flatnonzero(memory.repetitions == segment)
        waiting[rows[: still_waiting(levels[rows], state.strengths.at_rest.mean(), most, t)]] = True
    return waiting


def _cross_validated(
    state: DecoderState, memory: Memory, taught: Marks, held: Sequence[Marks], seed: int
) -> tuple[DecoderState, list[Outcome]]:
    """Returns the state trained on the `taught` windows, and the outcome without each `held` fold.

    Features are most of the work, so the folds share them. They are centred on the first fold for
    all the others, and on the second for the first, so that no fold's model has seen its windows.
    """
    never, recipe = ~np.any(held, axis=0), state.recipe
    recipe = dataclasses.replace(recipe, model=recipe.model.clone(encoded=True), window=1)
    first = _member_maker(state, memory, taught, held[0] | never, seed)
    with ThreadPoolExecutor(1) as thread:  # compiling would leave a core idle
        second = thread.submit(_member_maker, state, memory, taught, held[1] | never, seed)
        whole = thread.submit(_member_maker, state, memory, taught, np.ones_like(never), seed)
        with_guards = thread.submit(guarded, state)

        def members() -> Iterator[Member]:
            yield from (first(str(fold), held[fold]) for fold in range(1, len(held)))
            yield second.result()("0", held[0])
            yield whole.result()("all", np.zeros_like(never))

        outcomes = {o.member.name: o for o in Cohort(recipe).train(members(), len(held) + 1)}
    state = with_guards.result().with_network(variables=_variables(outcomes["all"]))
    return state, [outcomes[str(fold)] for fold in range(len(held))]


def _member_maker(
    state: DecoderState, memory: Memory, taught: Marks, centred_on: Marks, seed: int
) -> Callable[[str, Marks], Member]:
    """Computes every window's features, and returns a maker of members that hold some out."""
    windows, labels, _ = state.with_background(state.augmented(memory, seed, centred_on))
    model, everyday = state.model, (0, len(labels) - len(taught))
    assert isinstance(model, Discriminant)
    centre = evenly_spaced(np.flatnonzero(centred_on), state.thresholds.centred_windows)
    encoder = model.fit_encoder(windows[centre])
    encode = functools.partial(on_every_core, functools.partial(model.encode, encoder))
    features = encode(windows)

    def table(of_windows: np.ndarray, rows: Marks) -> Windows:
        some = Memory(of_windows.reshape(len(of_windows), 1, -1), labels[rows], labels[rows])
        return some.as_windows().padded(len(rows), len(rows))  # so that one program serves all

    def member(name: str, held: Marks) -> Member:
        kept = np.pad(taught & ~held, everyday, constant_values=True)  # which every fold learns
        tested = np.pad(held, everyday)
        statistics = {"encoder": encoder, **model.fit_readout(features[kept], labels[kept])}
        start = {FITTED: {"statistics": statistics}}
        trained = _member(state, name, table(features[kept], kept), seed, 1.0, start)
        if not held.any():
            return trained
        test = encode(memory.windows[held]) if state.network.any_effort else features[tested]
        return dataclasses.replace(trained, test=table(test, tested))

    return member


def tuned(state: DecoderState, memory: Memory, seed: int, share: float) -> Variables:
    """Trains on from the state's weights, if any, for `share` of the steps at `share` of the rate.

    The windows are z-scored, cleaned and mixed, as remembered ones are.
    """
    train = state.with_background(state.augmented(memory, seed)).as_windows()
    train = dataclasses.replace(train, signal=state.network_input(np.asarray(train.signal)))
    member = _member(state, "tuned", train, seed, share, state.network.variables or None)
    return _variables(*Cohort(state.recipe).train([member]))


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


def removing_interference(state: DecoderState) -> DecoderState:
    """Returns the state set to remove hum and sway, and with its memory cleaned of them."""
    if not state.kind.has_interference:
        return state
    limits = np.array(state.thresholds.prominence_limits)
    windows, prominences = without_interference(state.memory.windows, state.interference, limits)
    if hum := lasting_hum(prominences, state.thresholds.lasting_hum_ratio * limits[0]):
        log.info("The recordings have %s, which the decoder removes.", hum)
    return dataclasses.replace(state, limits=limits, memory=state.memory._replace(windows=windows))


def training_windows(state: DecoderState, segments: Sequence[Segment]) -> Memory:
    """Returns the windows as a stream would prepare them. Each segment counts as a repetition."""
    signals = [fill_gaps(segment.signal) for segment in segments]
    views = window_views(signals, state.window, state.windowing.hop)
    rows = evenly_spaced(np.arange(len(views)), _MOST_VALUES // views[0].size)
    sources = np.repeat(np.arange(len(segments)), state.windowing.counts(segments))[rows]
    labels = np.array([state.gestures.index(segment.gesture) for segment in segments])[sources]
    raw = np.stack([views[row] for row in rows])
    prepared = on_every_core(lambda some: decision.prepared(state, some)[0], raw)
    return Memory(prepared, labels, sources)


def _member(
    state: DecoderState, name: str, train: Windows, seed: int, share: float, start: Variables | None
) -> Member:
    training = state.network.training
    steps, rate = max(round(share * training.steps), 1), share * training.learning_rate
    return Member(name, "", train, steps, rate, seed, variables=start)


def _variables(outcome: Outcome) -> Variables:
    if outcome.diverged:
        raise InputError("Training turned NaN; look for huge values in the recordings.")
    return outcome.variables


def scores_of(state: DecoderState, windows: Batch) -> Float[np.ndarray, "windows classes"]:
    """Returns the network's scores for windows that are z-scored, cleaned and mixed."""
    return in_batches(functools.partial(decision.network_scores, state), windows)
