import numpy as np
import pytest

from capsjax.data import DATASETS, Selection, open_recordings
from capsjax.signal.brief import rest_round_brief_gestures
from capsjax.signal.kinds import ENVELOPE, RAW
from tests.helpers.armband import RATE, envelope, record


def takes(rest_s, gesture_s, make=record):
    """Two takes of a gesture between rests, and one of rest alone."""
    parts = (("rest", rest_s / 2), ("fist", gesture_s), ("rest", rest_s / 2))
    moves = [np.vstack([make(g, seed, seconds=s) for g, s in parts]) for seed in range(2)]
    return [*moves, make("rest", 2)]


@pytest.mark.parametrize(("kind", "make"), [(RAW, record), (ENVELOPE, envelope)])
def test_only_a_short_movement_among_rest_is_brief(kind, make):
    def rest(*seconds):
        return rest_round_brief_gestures([500 + t for t in takes(*seconds, make)], RATE, kind)

    assert rest(1.5, 0.5) == pytest.approx(0.7, abs=0.1)
    assert rest(0.1, 1.0) == rest(6.0, 3.0) == 0


def test_a_channel_of_nan_and_takes_shorter_than_a_window_are_passed_over():
    spoilt = [np.where(np.arange(8) == 5, np.nan, take) for take in takes(1.5, 0.5)]
    assert rest_round_brief_gestures([*spoilt, spoilt[0][:9]], RATE, RAW) > 0.6
    assert rest_round_brief_gestures([spoilt[0][:9]], RATE, RAW) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["myodisco", "ciil", "longterm", "myo_readings", "db1", "unibo"])
def test_of_the_real_sets_only_myodiscos_gestures_are_brief(real_recordings, name):
    recordings = open_recordings(Selection(name, str(real_recordings)))
    kind = ENVELOPE if name in ("db1", "unibo") else RAW
    for subject in recordings.subjects[:2]:
        train, _ = DATASETS[name].split(recordings.read(subject))
        rest = rest_round_brief_gestures([s.signal for s in train], train[0].rate, kind)
        assert rest > 0.5 if name == "myodisco" else rest == 0
