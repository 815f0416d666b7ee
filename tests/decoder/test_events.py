"""The decoder of brief gestures, on simulated takes."""

import io

import numpy as np
import pandas as pd
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.data import Layout, Segment
from capsjax.decoder.stateful.takes import event_row, judged
from capsjax.signal.events import event_targets, find_events, peak_of
from capsjax.training.tasks import Events
from tests.helpers.motion import RATE, everyday, take

ORDER = [0, 1, 2, 2, 0, 1]
STREAM = np.concatenate([take(g, 100 + n, peak_s=0.7) for n, g in enumerate(ORDER)])
PATTERN = ["--pattern", "S{subject}_{gesture}_{repetition}.csv"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("takes")
    (root / "takes").mkdir()
    for n, (name, gesture) in enumerate([(0, 0), (1, 1), (2, 2), (9, "rest")] * 6):
        np.savetxt(root / f"takes/S{n // 12}_{name}_{n // 4}.csv", take(gesture, n), delimiter=",")
    for seed in (0, 1):
        np.savetxt(root / f"everyday{seed}.csv", everyday(seed), delimiter=",")
    words = ["fit", str(root / "takes"), *PATTERN, "--rate", "200", "--out", str(root / "decoder")]
    small = {"steps": 250, "batch_size": 6, "stretch": 48}
    small |= {"augment": ("gain",), "augmented_copies": 2}
    with pytest.MonkeyPatch.context() as patch:
        for settings in (Events.training, Events.tuning):
            for name, value in small.items():
                patch.setitem(settings, name, value)
        assert main([*words, "--events", "--background", str(root / "everyday0.csv")]) == 0
    return root


@pytest.fixture(scope="module")
def anyone(folder):
    return api.load(folder / "decoder")


def test_each_gesture_is_one_prompt_event_and_activity_is_none(anyone):
    assert list(anyone.gestures) == [0, 1, 2]  # 9 is found to be rest
    events = anyone.predict(STREAM)
    assert [event.gesture for event in events] == ORDER
    delays = np.array([event.time_s for event in events]) - 2 * np.arange(6) - 0.7
    assert (delays > 0).all() and (delays < 0.5).all()
    assert not anyone.predict(everyday(1)) and not anyone.predict(STREAM, reject=1)


def test_a_stream_gives_the_same_events_for_any_chunks(anyone):
    stream, cuts = anyone.stream(), np.sort(np.random.default_rng(0).choice(len(STREAM), 99))
    events = [event for chunk in np.split(STREAM, cuts) for event in stream.push(chunk)]
    assert [event[:2] for event in events] == [event[:2] for event in anyone.predict(STREAM)]


def test_calibrating_learns_a_wearer_and_forgets_neither_activity_nor_a_gesture(anyone, tmp_path):
    wearers = [take(3, seed) for seed in range(6)]  # their gesture 0 is on another channel
    assert not any(event.gesture == 0 for event in anyone.predict(wearers[5]))
    anyone.calibrate(wearers[:5], ["0"] * 5).save(tmp_path)
    mine = api.load(tmp_path)
    assert [e.gesture for e in mine.predict(np.vstack([wearers[5], STREAM[400:1200]]))] == [0, 1, 2]
    assert not mine.predict(everyday(1))
    with pytest.raises(InputError, match="No take is of the decoder's gestures"):
        anyone.calibrate(wearers[:1], ["wave"])


def test_the_commands_give_a_row_for_each_event_and_score_takes_and_activity(
    folder, capsys, monkeypatch
):
    monkeypatch.chdir(folder)
    np.savetxt("stream.csv", STREAM, delimiter=",")
    assert main(["predict", "decoder", "stream.csv", "everyday1.csv"]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)).gesture) == ORDER
    assert main(["evaluate", "decoder", "takes", *PATTERN]) == 0
    assert "100.0% (18 takes, 0 missed)" in capsys.readouterr().out
    assert main(["evaluate", "decoder", "stream.csv"]) == 0  # six events in 12 s without labels
    assert "30.00 (in 0.2 min)" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(5))
def test_the_answer_is_asked_for_soon_after_the_peak_wherever_that_is(seed):
    peak_s = np.random.default_rng(seed).uniform(0.2, 1.9)
    peak = peak_of(take(1, seed, peak_s) + 500, RATE, envelope=False)
    assert peak / RATE == pytest.approx(peak_s, abs=0.08)
    asked = np.flatnonzero(event_targets(400, peak, 1, 9, RATE) == 1) / RATE
    assert len(asked) == 50 and asked[0] <= peak_s + 0.5 and asked[-1] >= peak_s


def test_an_event_is_followed_by_a_second_of_silence():
    lasting = np.tile([0.9, 0.1], (50, 1))
    assert list(find_events(lasting, 0.5, 0.05, first=3)[0]) == [3, 23, 43]
    assert not len(find_events(lasting[:, ::-1], 0.5, 0.05)[0])


def test_a_gesture_that_is_split_between_two_classes_is_still_an_event():
    assert list(find_events(np.array([[0.3, 0.3, 0.4], [0.5, 0.4, 0.1]]), 0.8, 0.05)[0]) == [1]


def test_a_take_is_right_only_with_exactly_one_event_of_its_own_gesture():
    signals = [take(0, 0, 0.5)] * 4 + [everyday(0, 30)]
    labels = ["a"] * 4 + ["walk"]
    segments = [
        Segment(x, RATE, 1, "", g, 1, Layout(4)) for x, g in zip(signals, labels, strict=True)
    ]
    ends, decided = np.array([400, 500, 700, 900, 1700, 2500]), ["a", "a", "a", "b", "a", "b"]
    rows = judged(segments, ["a", "b"], ends, decided, envelope=False)
    expected = {"right": 1 / 4, "false_per_minute": 4, "delay_ms": 1500, "takes": 4}
    assert event_row(rows, ~rows.is_take) == pytest.approx(expected, rel=0.05)
