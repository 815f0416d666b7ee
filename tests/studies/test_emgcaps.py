"""EMGCaps, and its study on simulated files of all three of DB5's exercises."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from capsjax import InputError
from capsjax.config import load_config
from capsjax.data import Selection, Simulation, open_recordings, write_db5
from capsjax.models import build_model
from capsjax.studies import run_study, summarise, write_report
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.emgcaps import protocol as emgcaps
from capsjax.training import SCHEDULES
from capsjax.training.checkpoints import Checkpoints

SIMULATION = Simulation(3, 52, 3, 16, 200.0, hold_ms=400.0, rest_ms=600.0)


def small(data, **overrides):
    fields = {
        "data.path": str(data),
        "split.train_repetitions": "1,3",
        "split.test_repetitions": "2",
        "features.windows": "pmrms",
        "features.movements": "multirms",
        "models": "svm",
        "tuning.svm.penalty": "0.001,30",
        "tuning.svm.sharpness": "1",
        "references": "",
        "report": "false",
    }
    return load_config("db5_emgcaps:size=cpu", fields | overrides)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    write_db5(folder := tmp_path_factory.mktemp("db5"), SIMULATION)
    return folder


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    config, folder = small(data, references="lda_cov"), tmp_path_factory.mktemp("run")
    return types.SimpleNamespace(config=config, folder=folder, results=run_study(config, folder))


def test_rest_is_the_53rd_class_and_has_one_class_share(data):
    recordings = open_recordings(Selection("db5", str(data), paper_exercises="ABC", rest=True))
    segments = recordings.read(2)
    table = pd.DataFrame((s.gesture, s.repetition, len(s.signal)) for s in segments)
    assert table.groupby(0)[1].apply(list).to_dict() == {g: [1, 2, 3] for g in range(53)}
    assert len(recordings.gestures) == 53 and recordings.gestures[0] == "rest"
    samples = table.groupby(0)[2].sum()
    assert samples[0] == pytest.approx(samples[1:].mean(), abs=3)
    assert segments[0].signal.std() < 0.2 * segments[-1].signal.std()
    np.testing.assert_array_equal(segments[-1].signal, SIMULATION.segments(2)[-1].signal)


def test_the_four_tables_have_their_subjects_and_decisions(study):
    rows = study.results.set_index(["protocol", "span", "subject"]).sort_index()
    assert len(rows) == 8 and rows.simulated.all()
    assert rows.windows["pooled", "movements"].to_dict() == {1: 53, 2: 53, 3: 53}
    assert rows.windows["unseen", "movements"].to_dict() == {3: 3 * 53}
    assert rows.windows["pooled", "windows"].min() > 2 * 53
    assert rows.accuracy["pooled"].min() > 10 / 53
    assert "Table IV: subjects that it never met, on whole" in summarise(
        study.config, study.results
    )


def test_the_choice_is_the_best_on_held_out_training_data(study):
    checkpoints = Checkpoints(study.folder / "checkpoints")
    truth = np.tile(np.arange(53), 3)  # each subject's last training repetition
    tried = {}
    for choice in ("penalty=0.001, sharpness=1.0", "penalty=30.0, sharpness=1.0"):
        final = checkpoints.load_final(f"pooled/movements/multirms/svm/{choice.replace(' ', '')}")
        tried[choice] = np.mean(final["scores"].argmax(axis=1) == truth)
    rows = study.results.query("protocol == 'pooled' and span == 'movements'")
    assert set(rows.chosen) == {max(tried, key=tried.get)}
    assert set(rows.validation_accuracy) == {max(tried.values())}


def test_test_data_is_in_no_statistic_and_no_choice(study, data, tmp_path, monkeypatch):
    subjects, windowing = load_subjects(study.config)
    loud = [dataclasses.replace(s, signal=9 * s.signal) for s in subjects[0].test]
    subjects[0] = dataclasses.replace(subjects[0], test=loud)
    monkeypatch.setattr(emgcaps, "load_subjects", lambda config: (subjects, windowing))
    spoilt = run_study(small(data, protocols="pooled"), tmp_path)
    before = study.results.query("protocol == 'pooled'").reset_index(drop=True)
    pd.testing.assert_frame_equal(spoilt.query("subject != 1"), before.query("subject != 1"))
    assert (spoilt.accuracy < before.accuracy)[spoilt.subject == 1].any()


@pytest.mark.slow
def test_emgcaps_learns_53_whole_movements_and_draws_its_validation(data, tmp_path):
    fields = {"models": "emgcaps", "features.windows": "", "protocols": "pooled"}
    fields |= {"settings.emgcaps.routing_rounds": "1", "settings.emgcaps.primary_capsules": "1"}
    fields |= {"tuning.emgcaps.learning_rate_ratio": "1", "train.epochs": "12"}
    fields |= {"validation_curves": "true", "train.round_steps": "40"}
    assert run_study(small(data, **fields), tmp_path).accuracy.min() > 10 / 53
    name = "pooled/movements/multirms/emgcaps/chosen"
    assert Checkpoints(tmp_path / "checkpoints").load_final(name)["steps"] == 12 * 10

    tuning = Checkpoints(tmp_path / "checkpoints").load_final(
        name.replace("chosen", "learning_rate_ratio=1.0")
    )
    held_out = np.mean(tuning["scores"].argmax(axis=1) == np.tile(np.arange(53), 3))
    curve = pd.read_csv(tmp_path / "validation_curves.csv")
    assert list(curve.step) == [40, 60]
    assert curve.validation_accuracy.iloc[-1] == pytest.approx(held_out)
    assert pd.read_csv(tmp_path / "curves.csv").validation_accuracy.isna().all()
    assert "Figure 9" in write_report([tmp_path]).read_text()


def test_the_report_labels_whole_movements_and_draws_the_components(study):
    page = write_report([study.folder]).read_text()
    assert page.count("one decision for each whole movement") == 2
    assert "principal components" in page and "paper&#39;s" not in page
    table = pd.read_csv(study.folder / "report_files/table_II.csv")
    rows = study.results.query("protocol == 'pooled' and span == 'movements'")
    assert table.svm[0] == pytest.approx(100 * rows.accuracy.mean())

    reference = pd.read_csv(study.folder / "reference.csv")
    on_windows = study.results.query("span == 'windows'")
    keys = ["protocol", "subject", "windows"]
    assert reference[keys].values.tolist() == on_windows[keys].values.tolist()
    table = pd.read_csv(study.folder / "report_files/table_III.csv")
    assert table["lda_cov (our reference)"][1] == pytest.approx(100 * reference.accuracy.iloc[-1])


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("features.movements", "hist", "Whole movements need .* rms, multirms"),
        ("features.windows", "multirsm", "did you mean 'multirms'"),
        ("models", "cnn", "cnn reads no named feature set"),
        ("test_subjects", "8", "Subject 8 is not in this run"),
        ("test_subjects", "1,2,3", "nobody to train on"),
        ("protocols", "intra", "no protocol 'intra'"),
        ("tuning.svm.penalty", "", "needs one value or more"),
    ],
)
def test_mistakes_are_refused_before_any_training(data, tmp_path, field, value, message):
    with pytest.raises(InputError, match=message):
        run_study(small(data, **{field: value}), tmp_path)
    assert not (tmp_path / "checkpoints").exists()


def test_the_papers_layers_have_its_sizes():
    model = build_model("emgcaps", 53, rate=200.0, features="pmrms")  # its figure's 1x80 input
    params = jax.eval_shape(model.init, jax.random.key(0), jnp.zeros((1, 40, 16)))["params"]
    assert params["conv"]["kernel"].shape == (9, 1, 256)
    assert params["primary"]["kernel"].shape == (5, 256, 256)
    assert params["capsules"]["weights"].shape == (53, 16, 8, 34 * 32)
    shapes = [layer["kernel"].shape for layer in params["decoder"].values()]
    assert shapes == [(53 * 16, 512), (512, 1024), (1024, 80)]


def test_the_loss_weighs_the_margin_and_the_true_class_reconstruction():
    model = build_model("emgcaps", 3, filters=4, primary_capsules=1, decoder=(4,), routing_rounds=1)
    windows, labels = jax.random.normal(jax.random.key(0), (3, 20, 2)), jnp.array([2, 0, 1])

    @jax.jit
    def run(key):
        apply = functools.partial(model.apply, model.init(key, windows), mutable=["batch_stats"])
        (losses, _), _ = apply(windows, labels, method="training_loss")
        return losses, [apply(windows, train=True, labels=own)[0] for own in (labels, 2 - labels)]

    losses, ((lengths, seen), (_, other)) = jax.device_get(run(jax.random.key(1)))
    true = np.eye(3)[labels]
    margin = (
        true * np.maximum(0.9 - lengths, 0) ** 2 + (1 - true) * (lengths - 0.1).clip(0) ** 2 / 2
    )
    error = ((seen["reconstruction"] - seen["features"]) ** 2).sum(axis=1)
    np.testing.assert_allclose(losses, 0.9 * margin.sum(axis=1) + 0.1 * error, rtol=1e-5)
    assert (seen["reconstruction"] != other["reconstruction"]).any(axis=1).tolist() == [1, 1, 0]


def test_the_rate_falls_by_a_tenth_each_epoch():
    assert SCHEDULES["epochs"](0, epoch=2) == pytest.approx(0.81)
