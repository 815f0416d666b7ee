import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.io
from flax import linen as nn
from sklearn.metrics import r2_score

from capsjax import InputError, decoder
from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Selection, Split, dataset_from, open_recordings
from capsjax.models import MODELS, StatefulNetwork
from capsjax.studies import load_run, run_study, summarise, write_report
from tests.helpers.motion import RATE, moving_hand


class Leaky(StatefulNetwork):
    """A user's model, which reads the samples."""

    @nn.compact
    def __call__(self, windows, state=None, *, train=False):
        cell = nn.RNN(nn.GRUCell(8), return_carry=True)
        state, x = cell(abs(windows).mean(axis=2), initial_carry=state)
        return nn.Dense(self.classes)(x), {"state": state}


def read(subject):
    for repetition in range(1, 6):
        signal, angles = moving_hand(10 * subject + repetition, 15)
        yield Segment(signal, RATE, subject, "", 0, repetition, Layout.ring(4), targets=angles)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(DATASETS, "hand", dataset_from(read, (1, 2), Split((1, 2, 3), (4, 5))))
    monkeypatch.setitem(MODELS, "leaky", Leaky)


def config_with(**flags):
    small = {"train.steps": "80", "train.batch_size": "4", "train.learning_rate": "0.02"}
    return load_config("regression:data=hand", small | {"settings.forest.trees": "5"} | flags)


def test_models_and_references_are_scored_reported_and_exported(tmp_path):
    config = config_with(models="cov_lstm,leaky", export="true", score_by="repetition")
    results = run_study(config, tmp_path)
    everyone = pd.concat([results, pd.read_csv(tmp_path / "reference.csv")])
    assert set(everyone.model) == {"cov_lstm", "leaky", "ridge", "forest"} and len(everyone) == 16
    assert (everyone.r2 > 0.4).all() and "R2 by repetition" in summarise(config, results)
    assert "accuracy" not in results
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("target 2", "forest (our reference)", "traces_2"))

    trained = load_run(tmp_path).models["cov_lstm/subject_2"]
    rows, (_, truth) = trained.predictions(), trained.test_windows()
    estimates, last = rows.filter(like="score_").to_numpy(), rows.repetition == 5
    (scored,) = results.query("model == 'cov_lstm' and subject == 2 and repetition == 5").r2
    expected = r2_score(truth[last], estimates[last], multioutput="variance_weighted")
    assert scored == pytest.approx(expected, abs=1e-4)
    signals = {s.repetition: s.signal for s in read(2)}
    stream = np.concatenate([signals[n] for n in rows.repetition.unique()])
    worn = decoder.load(tmp_path / "decoders/cov_lstm/subject_2").predict(stream)
    np.testing.assert_allclose([estimate.values for estimate in worn], estimates, atol=0.05)


def test_select_chooses_by_r2_on_validation(tmp_path, undrawn):
    flags = {"sweep.train.learning_rate": "1e-7,0.02", "select": "all", "references": ""}
    results = run_study(config_with(models="leaky", **flags), tmp_path / "a")
    assert set(results.learning_rate) == {0.02}
    run_study(config_with(models="ridge", references=""), tmp_path / "b")
    assert "R2 against the first" in write_report([tmp_path / "a", tmp_path / "b"]).read_text()


def test_data_without_targets_and_a_model_of_gestures_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="covcaps only tells gestures apart"):
        run_study(config_with(models="covcaps"), tmp_path / "a")
    bare = [dataclasses.replace(segment, targets=None) for segment in read(1)]
    monkeypatch.setitem(DATASETS, "hand", dataset_from(lambda _: bare, [1], Split((1,), (2,))))
    with pytest.raises(InputError, match="have no targets"):
        run_study(config_with(), tmp_path / "b")


def test_ninapros_repetitions_tile_the_file_with_its_glove(real_recordings):
    (path,) = real_recordings.glob("ninapro_db5/s1/*E1*.mat")
    found = scipy.io.loadmat(path)
    segments = open_recordings(
        Selection("db5", str(path), targets=("glove",), exercises=(1,))
    ).read(1)
    first = np.flatnonzero(found["restimulus"])[0] // 2
    for name, field in (("emg", "signal"), ("glove", "targets")):
        joined = np.concatenate([getattr(segment, field) for segment in segments])
        np.testing.assert_array_equal(joined, np.float32(found[name][first:][: len(joined)]))
    assert len(segments) == 72 and segments[0].target_names[-1] == "glove 22"
