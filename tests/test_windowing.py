import numpy as np
import pytest

from capsjax import InputError
from capsjax.analysis.metrics import accuracy_row, decide
from capsjax.data import DATASETS, Layout, Segment, Split
from capsjax.data.splits import hold_out
from capsjax.studies.top5.segmentation import earliest_repetitions, earliest_windows
from capsjax.windowing import Windowing

WINDOWING = Windowing(window=600, hop=20, classes=(1, 2))


def segment(gesture, repetition, samples=2000):
    signal = np.random.default_rng([gesture, repetition]).normal(gesture, 2, (samples, 3))
    return Segment(signal.astype(np.float32), 2000, 1, "", gesture, repetition, Layout.ring(3))


SEGMENTS = [segment(gesture, repetition) for gesture in (1, 2) for repetition in range(1, 7)]
TRAIN, TEST = DATASETS["db2"].split(SEGMENTS)


def repetitions(segments):
    return sorted({s.repetition for s in segments})


def test_the_papers_split_and_the_held_out_repetition():
    assert (repetitions(TRAIN), repetitions(TEST)) == ([1, 3, 4, 6], [2, 5])
    assert [repetitions(side) for side in hold_out(TRAIN)] == [[1, 3, 4], [6]]


@pytest.mark.parametrize(
    ("split", "message"),
    [(Split((1, 2), (2, 5)), "Repetition 2 would be both"), (Split((1,), (9,)), "nothing to test")],
)
def test_a_leaking_or_empty_split_is_refused(split, message):
    with pytest.raises(InputError, match=message):
        split(SEGMENTS)


def test_windows_equal_a_plain_loop_with_training_statistics():
    test = [segment(2, 2, samples=650), segment(9, 2, samples=600), segment(1, 5, samples=619)]
    pooled = np.concatenate([s.signal for s in TRAIN])
    expected = [
        np.abs((s.signal[start : start + 600] - pooled.mean(axis=0)) / pooled.std(axis=0))
        for s in test
        for start in range(0, len(s.signal) - 599, 20)
    ]
    windows = WINDOWING.fit(TRAIN)(test)
    actual = [windows.signal[start : start + 600] for start in windows.starts]
    np.testing.assert_allclose(actual, expected, atol=1e-4)
    assert windows.labels.tolist() == [1, 1, 1, 2, 0]  # gesture 9 has no output


@pytest.mark.parametrize(
    ("percent", "windows", "kept"),
    [(25, 18, [1]), (50, 36, [1, 3]), (75, 54, [1, 3, 4]), (100, 71, [1, 3, 4, 6])],
)
def test_segmentations(percent, windows, kept):
    early = earliest_windows(TRAIN, percent, WINDOWING)
    assert [len(WINDOWING.starts(s)) for s in early] == [windows] * len(TRAIN)
    # No later sample is left to reach the z-score.
    np.testing.assert_array_equal(early[0].signal, TRAIN[0].signal[: 600 + 20 * (windows - 1)])
    assert repetitions(earliest_repetitions(TRAIN, percent, WINDOWING)) == kept


def test_accuracies_by_hand_with_a_nan_window_wrong():
    scores = np.array([[0.9, 0.1, 0], [0.8, 0.1, 0], [np.nan, 0.1, 0], [0.1, 0.2, 0]])
    row = accuracy_row(decide(scores), np.array([0, 0, 0, 1]))
    scores = {"accuracy": 3 / 4, "balanced_accuracy": 5 / 6, "macro_f1": (4 / 5 + 1) / 2}
    assert row == pytest.approx(scores | {"windows": 4})
