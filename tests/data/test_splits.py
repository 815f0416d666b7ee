import hashlib
import itertools

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Layout, Segment, Split
from capsjax.data.subjects import Subject

SIGNAL = np.ones((4, 2), np.float32)
SEGMENTS = [
    Segment(SIGNAL, 200.0, 1, day, 0, repetition, Layout.ring(2), {"posture": posture, "arm": arm})
    for day, repetition, posture, arm in itertools.product("ab", (1, 2), (1, 2, 3), ("l", "r"))
]


def labels(segments):
    return {(s.session, s.repetition, *s.conditions.values()) for s in segments}


def test_conditions_narrow_a_set_and_their_values_widen_it():
    train, test = Split((1,), train_where="posture=01", test_where="posture=2, 3,arm=l")(SEGMENTS)
    assert labels(train) == set(itertools.product("ab", [1], [1], "lr"))
    assert labels(test) == set(itertools.product("ab", [1, 2], [2, 3], "l"))


def test_an_empty_validation_field_takes_the_training_sets():
    split = Split(train_sessions=("a",), test_sessions=("b",), validation_where="posture=3")
    assert labels(split.validation(SEGMENTS)) == set(itertools.product("a", [1, 2], [3], "lr"))
    assert not Split((1,), (2,)).validation(SEGMENTS)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"validation_where": "pose=1"}, "conditions of subject 1 are posture, arm"),
        ({"validation_where": "posture=9"}, "nothing to validate on.* with posture 1, 2, 3"),
        ({"validation_where": "1"}, "as in posture=1,2"),
        ({"validation_where": "posture="}, "as in posture=1,2"),
        ({"validation_repetitions": (2,)}, "both validation and test"),
        ({"validation_repetitions": (1,)}, "the whole training set"),
    ],
)
def test_a_bad_validation_set_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Split((1,), (2,), **fields).validation(SEGMENTS)


def test_only_data_with_conditions_has_them_in_its_fingerprint():
    plain = Segment(SIGNAL, 200.0, 1, "a", 0, 1, Layout.ring(2))
    released = hashlib.sha256(b"('a', 0, 1)" + SIGNAL.tobytes()).hexdigest()[:16]
    found = [Subject(1, [segment], []).fingerprint() for segment in (plain, *SEGMENTS[:2])]
    assert found[0] == released and len(set(found)) == 3
