"""Steady decisions: a causal filter over each window's probabilities, as pure functions.

It is the forward pass of a hidden Markov model. Its states are the gestures, and a last one for
"none of these". A movement is quickly begun, from rest or from none, and is slow to be left. One
movement gives way to another only through those two, so a direct change needs the most evidence.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from capsjax.decoder.thresholds import Thresholds

NONE = -1  # the last state
_TINY = 1e-6


class Filter(NamedTuple):
    """The filter's constants for one decoder. An ONNX file carries them under these names.

    Attributes:
        transitions: The probability of going from a row's state to a column's in one hop.
        power: Of each window's evidence. It is below 1, since overlapping windows repeat theirs.
        floor: Added to the evidence, so that no one window can rule a state out.
        doubt: The weight of the evidence for none.
        enter, leave: A state is decided once its belief passes one, until it falls below the other.
        forgetting: The least weight of the newest window in the confidence.
    """

    transitions: Float[np.ndarray, "states states"]
    power: float
    floor: float
    doubt: float
    enter: float
    leave: float
    forgetting: float


class Belief(NamedTuple):
    """What the filter carries from one window to the next.

    Attributes:
        states: The probability of each gesture, and then of none.
        decided: A gesture's index, or `NONE`.
        held: The windows since `decided` last changed.
        log_odds: The mean of the decided gesture's log odds over those windows.
    """

    states: Float[np.ndarray, "states"]
    decided: int = NONE
    held: int = 0
    log_odds: float = 0.0

    @property
    def confidence(self) -> float:
        return 0.0 if self.decided == NONE else 1 / (1 + math.exp(-self.log_odds))


def design(
    gestures: int, rest: int | None, hop_s: float, slowness: float, doubt: float, t: Thresholds
) -> Filter:
    """Returns the filter for decisions `hop_s` apart. `slowness` stretches all its times."""
    step_s, hubs = hop_s / slowness, [NONE] if rest is None else [rest, NONE]
    rates = np.zeros((gestures + 1, gestures + 1))
    rates[hubs] = t.start_hz / (gestures + 1 - len(hubs))
    rates[:, hubs] = t.release_hz
    if rest is not None:
        rates[NONE, rest] = t.start_hz
    np.fill_diagonal(rates, 0)
    # A row's rates share the chance of leaving its state within a hop.
    leaving = rates.sum(axis=1, keepdims=True)
    stays = np.exp(-leaving * step_s)
    transitions = stays * np.eye(gestures + 1) + (1 - stays) * rates / leaving
    power = min(step_s / t.evidence_s, t.most_evidence_power)
    forgetting = -math.expm1(-hop_s / t.confidence_s)
    return Filter(transitions, power, t.evidence_floor, doubt, t.enter, t.leave, forgetting)


def fit_doubt(right: Float[np.ndarray, "windows gestures"], t: Thresholds) -> float:
    """Returns as much doubt as leaves nearly all of these `right` held-out movements believed."""
    if not len(right):
        return t.doubt
    even = np.percentile(right.min(axis=1) * right.shape[1], t.doubt_percentile)
    least, most = t.doubt_bounds
    return float(np.clip(t.doubt_share * (1 - even) / max(even, _TINY), least, most))


def unknowing(f: Filter) -> Belief:
    """The belief before any window."""
    return Belief(np.full(len(f.transitions), 1 / len(f.transitions)))


def update(f: Filter, belief: Belief, probabilities: Float[np.ndarray, "gestures"]) -> Belief:
    """Returns the belief after one more window.

    An unfamiliar window spreads its probability evenly, so the even part is the evidence for none.
    """
    even = probabilities.min()
    evidence = np.append(probabilities - even, f.doubt * even * len(probabilities))
    states = belief.states @ f.transitions * (evidence / evidence.sum() + f.floor) ** f.power
    states /= states.sum()

    decided = belief.decided if states[belief.decided] >= f.leave else NONE
    if states[:NONE].max() > f.enter:
        decided = int(states.argmax())
    held = 1 + belief.held * (decided == belief.decided)
    probability = min(max(probabilities[decided], _TINY), 1 - _TINY)
    news = math.log(probability / (1 - probability)) - belief.log_odds
    return Belief(states, decided, held, belief.log_odds + max(1 / held, f.forgetting) * news)
