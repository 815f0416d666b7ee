"""The decoder on real people. Each floor is some points under what a working decoder scores."""

import numpy as np
import pytest

from capsjax import decoder
from capsjax.data import DATASETS, Selection, open_recordings

pytestmark = pytest.mark.slow


def fitted(folder, name, subject):
    """A decoder of the dataset's usual training set, and its usual test set."""
    segments = open_recordings(Selection(name, str(folder))).read(subject)
    train, test = DATASETS[name].split(segments)
    signals, gestures = [s.signal for s in train], [s.gesture for s in train]
    return decoder.fit(signals, gestures, train[0].rate), test


def accuracy(model, test, change=lambda signal: signal):
    return np.mean([d.gesture == s.gesture for s in test for d in model.predict(change(s.signal))])


def test_it_decodes_3dc_and_goes_on_when_an_electrode_dies(real_recordings):
    model, test = fitted(real_recordings, "3dc", 2)
    test, alive = test[::4], np.arange(10) != 3
    assert accuracy(model, test) > 0.9
    assert accuracy(model, test, lambda signal: signal * alive) > 0.87
    assert {d.bad_channels for d in model.predict(test[1].signal * alive)} == {(3,)}


def test_it_follows_an_armband_that_was_turned(real_recordings):
    model, test = fitted(real_recordings, "ciil", 1)
    first = [s for s in test if s.session == "trial_1"]
    later = [s for s in test if s.session == "trial_2"]
    adapted, _ = model.adapt(*(s.signal for s in first))
    calibrated = model.calibrate([s.signal for s in first], [s.gesture for s in first])
    assert accuracy(model, later) < 0.75
    assert accuracy(adapted, later) > 0.9 and accuracy(calibrated, later) > 0.92
