"""A simulated armband of eight electrodes, for the tests of decoders."""

import numpy as np
import pytest
import scipy.ndimage

RATE = 200
MUSCLES = {"rest": {}, "fist": {0: 6, 1: 3}, "open": {2: 7, 5: 2}, "point": {3: 4, 6: 6}}


def record(gesture, seed, seconds=2.0, electrodes=None):
    """Simulated: muscles at places round a ring of eight, picked up by the electrodes near them."""
    random = np.random.default_rng([seed, list(MUSCLES).index(gesture)])
    electrodes = np.arange(8) if electrodes is None else electrodes
    signal = random.normal(size=(int(seconds * RATE), 8))
    for place, effort in MUSCLES[gesture].items():
        reach = np.exp(2 * (np.cos((electrodes - place) * np.pi / 4) - 1))
        signal += effort * random.normal(size=(len(signal), 1)) * reach
    return signal.astype("f")


def accuracy(decoder, change=lambda signal: signal, **how):
    decided = [(d, g) for g in MUSCLES for d in decoder.predict(change(record(g, 9, **how)))]
    return np.mean([decision.gesture == gesture for decision, gesture in decided])


def to_rounding(decisions):
    """Equals decisions that are the same but for rounding in their confidences."""
    return [d._replace(confidence=pytest.approx(d.confidence, abs=1e-4)) for d in decisions]


def envelope(gesture, seed, **how):
    """The same, as a sensor gives it that rectifies and smooths."""
    return scipy.ndimage.gaussian_filter1d(abs(record(gesture, seed, **how)), 12, axis=0)
