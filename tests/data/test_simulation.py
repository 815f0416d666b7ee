import dataclasses

import numpy as np
import pytest
import scipy.signal

from capsjax import InputError
from capsjax.data import Selection, Simulation, open_recordings, write_db2

SMALL = Simulation(subjects=2, gestures=3, repetitions=3, hold_ms=1000, rest_ms=50)


def test_the_seed_and_the_subject_decide_the_signal():
    def signal(subject, **changes):
        return dataclasses.replace(SMALL, **changes).segments(subject)[0].signal[:1000]

    np.testing.assert_array_equal(signal(1), signal(1, subjects=30))
    assert not np.array_equal(signal(1), signal(2))
    assert not np.array_equal(signal(1), signal(1, seed=1))


def test_a_large_subject_is_simulated_once_for_each_setting(tmp_path, monkeypatch):
    def read(subject, **changes):
        simulation = dataclasses.replace(SMALL, **changes)
        selection = Selection("simulated", cache=str(tmp_path), simulation=simulation)
        return open_recordings(selection).read(subject)

    monkeypatch.setattr("capsjax.data.datasets.simulated._LEAST_STORED", 0)
    expected, others = SMALL.segments(1), [read(2), read(1, seed=1)]
    read(1)
    monkeypatch.setattr(Simulation, "_contract", lambda *_: pytest.fail("it simulated again"))
    for stored, fresh in zip(read(1, subjects=3), expected, strict=True):
        np.testing.assert_array_equal(stored.signal, fresh.signal)
        assert vars(stored) | {"signal": None} == vars(fresh) | {"signal": None}
    assert not any(np.array_equal(other[0].signal, expected[0].signal) for other in others)


def test_it_resembles_emg():
    segments = SMALL.segments(1)
    signals = np.stack([segment.signal[:1800] for segment in segments])
    assert 1e-10 < signals.var() < 1e-8
    assert signals[:, :60].std() < 0.5 * signals[:, 1000:].std()
    hertz, power = scipy.signal.welch(signals, SMALL.rate, axis=1)
    assert 40 < hertz[power.mean(axis=(0, 2)).argmax()] < 150

    # Each repetition's nearest neighbour, by loudness per channel, is of the same gesture.
    loudness = np.log(signals.std(axis=1))
    distances = np.linalg.norm(loudness[:, None] - loudness, axis=-1) + 1e9 * np.eye(len(segments))
    assert [segments[i].gesture for i in distances.argmin(axis=1)] == [s.gesture for s in segments]


def test_db2_files_read_back_as_the_same_segments(tmp_path):
    write_db2(tmp_path, SMALL)
    read = open_recordings(Selection("db2", str(tmp_path))).read(2)
    for ours, theirs in zip(SMALL.segments(2), read, strict=True):
        assert (ours.gesture, ours.repetition) == (theirs.gesture, theirs.repetition)
        np.testing.assert_array_equal(ours.signal, theirs.signal)
    with pytest.raises(InputError, match="already exists"):
        write_db2(tmp_path, SMALL)
