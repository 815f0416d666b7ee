"""Derives a decoder's guards from the windows that it remembers."""

import dataclasses
import functools

import numpy as np

from capsjax.decoder.confidence import as_sure_as_right, fit_temperature, wary_softmax
from capsjax.decoder.guards import covariance_gaussians, envelope_gaussians
from capsjax.decoder.guards.noisy_channels import fit_patterns
from capsjax.decoder.shapes import Marks
from capsjax.decoder.state import DecoderState, Guards, Memory
from capsjax.decoder.steadiness import fit_habits
from capsjax.signal.interference import without_interference
from capsjax.signal.kinds import ENVELOPE, RAW

_GAUSSIANS = {RAW: covariance_gaussians, ENVELOPE: envelope_gaussians}


def guarded(state: DecoderState, recent: Memory | None = None) -> DecoderState:
    """Returns the state with guards for the armband as it is worn now.

    `recent` has further windows, z-scored and cleaned but not mixed, with the labels decided.
    """
    t, memory, held = state.thresholds, state.memory_as_worn, rows_to_hold_out(state)
    if recent is not None:
        memory = memory.joined(recent)
    live = memory._replace(windows=memory.windows * ~state.ignored)
    windows, labels, _ = state.with_background(state.augmented(live, seed=0), as_worn=True)
    held = np.pad(held, (0, len(labels) - len(held)))
    fallback, held_out = _GAUSSIANS[state.kind].fit_holding_out(state, windows, labels, held)
    temperature = fit_temperature(-held_out, labels[held])
    wary = functools.partial(wary_softmax, -held_out, temperature, held_out, t=t)
    familiar = as_sure_as_right(wary, labels[held])
    habits = fit_habits(np.asarray(wary(familiar)), labels[held], state.rest, t)
    patterns = fit_patterns(memory.windows, t) if "noisy" in state.kind.faults else None
    guards = Guards(fallback, temperature, familiar, patterns, habits)
    return dataclasses.replace(state, guards=guards)


def halves_accuracy(state: DecoderState) -> float:
    """The fallback's accuracy on every other remembered repetition, when fitted to the rest."""
    (windows, labels, repetitions), right = state.memory, []
    for held in (repetitions % 2 == 0, repetitions % 2 == 1):
        _, distances = _GAUSSIANS[state.kind].fit_holding_out(state, windows, labels, held)
        right.append(np.mean(distances.argmin(axis=1) == labels[held]))
    return float(np.mean(right))


def with_wide_limits(state: DecoderState) -> DecoderState:
    """Lets a decoder whose network learnt from uncleaned windows remove hum and sway after all.

    Only what is well beyond any remembered window is removed.
    """
    if state.limits is not None or not state.kind.has_interference:
        return state
    limits = np.array(state.thresholds.prominence_limits)
    _, found = without_interference(state.memory.windows, state.interference, np.inf * limits)
    beyond = state.thresholds.wide_limit_ratio * found.max(axis=(0, 2))
    return dataclasses.replace(state, limits=np.maximum(beyond, limits))


def rows_to_hold_out(state: DecoderState) -> Marks:
    """Marks each gesture's last remembered repetition, or spread windows if few are repeated."""
    _, labels, repetitions = state.memory
    held = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        numbers = repetitions[labels == label]
        held[labels == label] = (numbers == numbers.max()) & (numbers > numbers.min())
    spread = np.arange(len(labels)) % state.thresholds.held_every == 0
    return held if len(np.unique(labels[held])) > 1 else spread
