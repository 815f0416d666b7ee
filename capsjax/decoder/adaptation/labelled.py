"""Tuning a decoder on a few labelled repetitions."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence

import numpy as np

from capsjax.data import Segment
from capsjax.decoder import fitting
from capsjax.decoder.adaptation import polarity, self_training, unlabelled
from capsjax.decoder.adaptation.alignment import Known, covariances
from capsjax.decoder.adaptation.label_checks import objections
from capsjax.decoder.adaptation.polarity import Signs
from capsjax.decoder.adaptation.template import Person, Template, measure, mix_to, template_in
from capsjax.decoder.confidence import fit_temperature
from capsjax.decoder.guards.derivation import guarded
from capsjax.decoder.shapes import Mix, Signals
from capsjax.decoder.state import DecoderState, Memory, build_memory
from capsjax.errors import InputError, listing
from capsjax.segment import sort_labels
from capsjax.signal.interference import without_interference

log = logging.getLogger(__name__)


def calibrate(
    state: DecoderState, segments: Sequence[Segment], seed: int, insist: bool
) -> DecoderState:
    """Aligns the new repetitions by their labels, then tunes on them and the remembered windows."""
    segments = fitting.long_enough(segments, state.window)
    known = [state.gestures[label] for label in np.unique(state.memory.labels)]
    if unknown := sort_labels(s.gesture for s in segments if s.gesture not in known):
        raise InputError(
            f"The decoder does not know gesture {listing(unknown)}, only {listing(known)}; fit a"
            " new one to add gestures."
        )
    if state.network.pretrained:
        return _personalised(state, segments, seed, insist)
    signals = [segment.signal for segment in segments]
    _refuse(_faults(signals, state, state.ignored), insist)

    t = state.thresholds
    z_score = (
        unlabelled.recentred(state.z_score, signals) if state.kind.is_linear else state.z_score
    )
    new = build_memory(segments, z_score, state.windowing, t.remembered_windows)
    if state.limits is not None:
        cleaned, _ = without_interference(new.windows, state.interference, state.limits)
        new = new._replace(windows=cleaned)
    mix, signs = _mix_by_labels(state, new)
    _refuse(objections(state, new, mix), insist)
    _log_reversed(signs)
    state = self_training.as_taught(state)
    old = state.memory
    new = Memory(new.windows @ mix.T, new.labels, new.repetitions + old.repetitions.max() + 1)
    temperature = state.network.temperature
    if not state.network.calibrated:
        temperature = fit_temperature(fitting.scores_of(state, new.windows), new.labels)

    # Repeated until each gesture's new windows weigh as much as its remembered ones.
    copies = round(np.isin(old.labels, new.labels).sum() / len(new.labels))
    both = old.joined(*[new] * max(copies, 1))
    variables = fitting.tuned(state, both, seed, t.tuning_share)
    state = state.with_network(variables=variables, temperature=temperature, calibrated=True)
    memory = old.joined(new).thinned(t.remembered_windows)
    return guarded(dataclasses.replace(state, z_score=z_score, to_training=mix, memory=memory))


def _mix_by_labels(state: DecoderState, new: Memory) -> tuple[Mix, Signs]:
    if not state.kind.is_linear:
        return state.to_training, np.ones(state.layout.channels)
    _, found, signs = unlabelled.align_to_memory(state, new.windows, state.ignored, new.labels)
    t, worn = state.thresholds, state.memory_as_worn
    if unlabelled.has_enough_gestures(state, found) and not state.ignored.any():
        return found.mix, signs
    # No turn can be trusted, so only leads that were reversed since it was last worn are sought.
    known, seen = (covariances(memory.windows, state.ignored, t) for memory in (worn, new))
    signs = polarity.find_signs(Known(known, worn.labels), seen, (), t, new.labels)
    return state.to_training * signs, signs


def _personalised(
    state: DecoderState, segments: Sequence[Segment], seed: int, insist: bool
) -> DecoderState:
    """Calibrates a pretrained decoder to its wearer, as the transfer study does for a target."""
    given = {segment.gesture for segment in segments}
    if len(given) < 2:
        raise InputError("A pretrained decoder needs recordings of two or more gestures.")
    titles = zip(state.gestures, state.names, strict=True)
    if lacking := [name for gesture, name in titles if gesture not in given]:
        log.warning(
            "The decoder will not know gesture %s, which is not recorded.", listing(lacking)
        )
    network = dataclasses.replace(state.network, pretrained=False)
    person = fitting.new_state(segments, network, state.windowing, state.thresholds)
    _refuse(_faults([s.signal for s in segments], person, np.zeros_like(person.ignored)), insist)
    as_given = dataclasses.replace(person, network=state.network, rest=state.rest)
    _refuse(objections(as_given, person.memory, None), insist)
    if state.kind.is_linear:
        person = person.with_network(to_template=_to_template(state, segments))
    windows = fitting.training_windows(person, segments)
    return fitting.with_weights(person, fitting.tuned(person, windows, seed, 1.0))


def _to_template(state: DecoderState, segments: Sequence[Segment]) -> Mix:
    t, rings = state.thresholds, state.layout.rings
    template, measured = template_in(state.memory), measure(segments, state.windowing, t)
    means, labels = measured.template
    signs = polarity.signs_against_template(Known(*template), means, labels, rings, t)
    _log_reversed(signs)
    flips = np.outer(signs, signs)
    measured = Person(Template(means * flips, labels), measured.covariance * flips)
    return mix_to(template, measured, rings, t) * signs


def _log_reversed(signs: Signs) -> None:
    if sentence := polarity.describe(signs):
        log.warning(sentence)


def _faults(signals: Signals, state: DecoderState, ignored: np.ndarray) -> list[str]:
    faults = state.lasting_faults(signals)
    bad = [f"channel {c + 1} is {how}" for c, how in faults.items() if not ignored[c]]
    return [f"In these recordings {listing(bad)}; fix the contact"] if bad else []


def _refuse(reasons: Iterable[str], insist: bool) -> None:
    for reason in reasons:
        if not insist:
            raise InputError(f"{reason}. Record again, or use them as they are with --insist.")
        log.warning("%s.", reason)
