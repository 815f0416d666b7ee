import dataclasses

import numpy as np
import pytest

from capsjax import InputError
from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Selection, Split, dataset_from
from capsjax.studies import run_study

SPLIT = Split(train_repetitions=(1, 2), test_repetitions=(3,))


def read(subject, loud=4.0):
    """As MATLAB's files give them: float64 samples, and labels that are floats."""
    random = np.random.default_rng(subject)
    for gesture in np.arange(2.0):
        for repetition in np.arange(1, 4):
            signal = random.normal(size=(200, 2)) * np.roll([loud, 1], int(gesture))
            yield Segment(signal, 200, subject, 1, gesture, repetition, Layout(2))


def opened(function, **fields):
    return dataset_from(function, (1, 2), SPLIT).open(Selection("mine", **fields))


def test_a_study_takes_its_name_and_notices_an_edit(monkeypatch, tmp_path):
    monkeypatch.setitem(DATASETS, "mine", dataset_from(read, (1, 2), SPLIT))
    config = load_config("compare:data=mine", {"models": "lda", "report": "false"})
    results = run_study(config, tmp_path)
    assert list(results.subject) == [1, 2] and (results.accuracy > 0.9).all()
    monkeypatch.setitem(DATASETS, "mine", dataset_from(lambda s: read(s, 3.0), (1, 2), SPLIT))
    with pytest.raises(InputError, match=r"changed|other"):
        run_study(config, tmp_path)


def test_labels_and_samples_get_the_types_that_flags_and_models_expect():
    last = opened(read).read(2)[-1]
    assert repr((last.subject, last.session, last.gesture, last.repetition)) == "(2, '1', 1, 3)"
    assert last.signal.dtype == np.float32


def test_the_path_goes_to_a_function_that_takes_one(tmp_path):
    def from_folder(subject, path):
        return read(subject, float((path / "gain.txt").read_text()))

    (tmp_path / "gain.txt").write_text("0")
    assert not opened(from_folder, path=str(tmp_path)).read(1)[0].signal[:, 0].any()
    with pytest.raises(InputError, match="needs its folder"):
        opened(from_folder)
    with pytest.raises(InputError, match="path does not apply"):
        opened(read, path=str(tmp_path))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: None, "no list of segments"),
        (lambda s: [s.signal], "ndarray where a Segment"),
        (lambda s: [dataclasses.replace(s, signal=s.signal.T)], r"\(2, 200\), not \(time, 2\)"),
        (lambda s: [dataclasses.replace(s, subject=2)], "a segment of subject 2"),
        (lambda s: [dataclasses.replace(s, gesture=None)], "lacks its gesture"),
    ],
)
def test_a_mistake_in_the_function_is_named(spoil, cause):
    with pytest.raises(InputError, match=cause):
        opened(lambda subject: spoil(next(read(subject)))).read(1)
