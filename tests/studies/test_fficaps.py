"""FFiCAPS and its two protocols, on simulated data and tiny models."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from capsjax import InputError, decoder, ops
from capsjax.config import load_config
from capsjax.data import Simulation
from capsjax.models import build_model
from capsjax.studies import run_study, summarise, write_report
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.fficaps import protocol as fficaps
from capsjax.training.checkpoints import Checkpoints
from tests.helpers.runs import make_run


def small(name="fficaps_shift", **overrides):
    fields = {"report": "false", "references": "", **overrides}
    config = load_config(f"{name}:data=simulated,size=cpu", fields)
    config.data.simulation.update(subjects=3, gestures=3, channels=4, rate=200.0, hold_ms=600.0)
    config.settings.fficaps.update(filters=4, primary_capsules=1, routing_rounds=1)
    config.train.update(steps=20, round_steps=10, batch_size=8)
    return config


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    fields = {"models": "lda,fficaps", "squashes.fficaps": "sabour", "repeats": "2"}
    fields |= {"references": "lda", "validation_curves": "true"}
    config = small(**fields, export="true", **{"data.subjects": "1,2"})
    folder = tmp_path_factory.mktemp("run")
    return types.SimpleNamespace(config=config, folder=folder, results=run_study(config, folder))


@pytest.mark.slow
def test_each_squash_trains_from_each_seed_and_only_the_compared_are_timed(study):
    results = study.results
    assert results.groupby(["model", "squash"]).size().to_dict() == {
        ("fficaps", "e_squash"): 4,
        ("fficaps", "sabour"): 4,
        ("lda", "none"): 2,
    }
    assert set(results[results.compared].squash) == {"none", "e_squash"}
    assert ((results.recognition_ms > 0) == results.compared).all()
    assert ((results.training_seconds > 0) == results.compared).all()
    assert pd.read_csv(study.folder / "curves.csv").query("step == 10").train_loss.nunique() == 8
    pd.testing.assert_frame_equal(run_study(study.config, study.folder), results)
    assert "deviation_over_seeds" in summarise(study.config, results)


@pytest.mark.slow
def test_the_report_has_gestures_squashes_with_their_spread_and_times(study):
    write_report([study.folder])
    files = study.folder / "report_files"
    squashes = pd.read_csv(files / "squashes.csv").set_index("Squash")
    by_seed = 100 * study.results.query("squash == 'sabour'").groupby("repeat").accuracy.mean()
    assert squashes["SD over seeds"]["sabour"] == pytest.approx(by_seed.std())
    balanced = 100 * study.results.query("model == 'lda'").balanced_accuracy.mean()
    assert pd.read_csv(files / "gestures.csv").lda.mean() == pytest.approx(balanced)
    curve = pd.read_csv(study.folder / "squashes.csv").query("squash == 'e_squash'")
    np.testing.assert_allclose(curve.squashed, 1 - np.exp(-(curve.length**2)), atol=1e-6)
    assert (files / "squash_curves.png").exists() and len(pd.read_csv(files / "time.csv")) == 2
    assert decoder.load(study.folder / "decoders/fficaps/subject_1").rate == 200
    accuracy = pd.read_csv(files / "accuracy.csv", index_col="Model").Accuracy
    assert accuracy["lda (our reference)"] == accuracy["lda"]
    assert (files / "training.png").exists()


@pytest.mark.slow
def test_the_curve_is_of_one_more_fit_on_a_held_out_training_repetition(study):
    curve = pd.read_csv(study.folder / "validation_curves.csv")
    assert curve[["model", "step"]].values.tolist() == [["fficaps", 10], ["fficaps", 20]]
    scores = Checkpoints(study.folder / "checkpoints").load_final("validation/fficaps")["scores"]
    (subject, _), windowing = load_subjects(study.config)
    held_out = [segment for segment in subject.train if segment.repetition == 6]
    right = scores.argmax(axis=1) == np.repeat([0, 1, 2], windowing.counts(held_out))
    assert curve.validation_accuracy.iloc[-1] == pytest.approx(right.mean())


@pytest.mark.parametrize("per_subject", [False, True])
def test_the_z_score_is_the_training_peoples_or_a_persons_own(per_subject, tmp_path, undrawn):
    fields = {"models": "forest", "references": "lda", "z_score_per_subject": str(per_subject)}
    config = small("fficaps_subjects", **fields)
    config.settings.forest.trees = 2
    experiment = fficaps.describe(config)
    tested, *others = experiment.subjects
    known = [s.signal for each in ([tested] if per_subject else others) for s in each.train]
    known, test = np.concatenate(known), np.concatenate([s.signal for s in tested.test])
    for stage in experiment.stages:
        signal = stage.jobs_after({})[0].windows()["test"].signal
        np.testing.assert_allclose(signal, (test - known.mean(0)) / known.std(0), atol=1e-3)

    columns = {"protocol": "subjects", "squash": "none", "repeat": 0, "compared": True}
    columns |= {"training_seconds": 1, "recognition_ms": 1}
    columns = {name: [value] for name, value in columns.items()}
    make_run(tmp_path, "fficaps_subjects", flags=fields, **columns)
    assert ("by their own training" in write_report([tmp_path]).read_text()) == per_subject


def test_other_people_are_each_tested_once_by_a_model_that_never_met_them(tmp_path, monkeypatch):
    config = small("fficaps_subjects", models="forest", folds="2")
    config.settings.forest.trees = 5
    before = run_study(config, tmp_path / "before").set_index("subject").accuracy
    assert list(before.index) == [1, 3, 2]
    subjects, windowing = load_subjects(config)
    muddled = [dataclasses.replace(s, gesture=s.gesture % 3 + 1) for s in subjects[1].train]
    subjects[1] = dataclasses.replace(subjects[1], train=muddled)
    monkeypatch.setattr(fficaps, "load_subjects", lambda config: (subjects, windowing))
    after = run_study(config, tmp_path / "after").set_index("subject").accuracy
    assert after[2] == before[2] and after[1] < before[1]


def test_an_elonxi_folder_goes_in_by_pattern(tmp_path):
    for segment in Simulation(1, 3, 4, 4, 1000.0, 400.0).segments(1):
        donning = "morning" if segment.repetition < 3 else "afternoon"
        path = tmp_path / f"S1/{donning}/G{segment.gesture}_{segment.repetition}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, segment.signal, delimiter=",")
    fields = {"data.path": str(tmp_path), "data.rate": "1000", "models": "svm", "report": "false"}
    fields["references"] = ""
    fields["data.pattern"] = "S{subject}/{session}/G{gesture}_{repetition}.csv"
    fields |= {"split.train_sessions": "morning", "split.test_sessions": "afternoon"}
    results = run_study(load_config("fficaps_shift:data=folder,size=cpu", fields), tmp_path / "run")
    assert len(results) == 1 and results.accuracy[0] > 0.6


@pytest.mark.parametrize(
    ("name", "field", "value", "message"),
    [
        ("fficaps_shift", "squashes.caps", "esquash", "did you mean 'e_squash'"),
        ("fficaps_shift", "repeats", "0", "repeats must be above 0"),
        ("fficaps_shift", "variants.cnn_fused.inputs", "both", "choose from fused"),
        ("fficaps_subjects", "data.subjects", "1", "nobody to train on"),
        ("fficaps_subjects", "export", "true", "one person's"),
    ],
)
def test_mistakes_are_refused_before_any_training(tmp_path, name, field, value, message):
    with pytest.raises(InputError, match=message):
        run_study(small(name, **{"models": "cnn_fused,caps", field: value}), tmp_path)
    assert not (tmp_path / "checkpoints").exists()


def test_the_papers_layers_have_its_sizes():
    model = build_model("fficaps", 5)
    params = jax.eval_shape(model.init, jax.random.key(0), jnp.zeros((1, 300, 16)))["params"]
    assert {name: own["kernel"].shape for name, own in params.items() if "kernel" in own} == {
        "feature_conv": (3, 3, 16, 256),
        "signal_conv": (3, 8, 16, 256),
        "fuse": (1, 1, 512, 256),
        "conv_3": (3, 3, 256, 256),
        "conv_5": (5, 5, 256, 256),
        "bottleneck": (1, 1, 768, 256),
        "primary": (3, 3, 256, 256),
    }


def test_a_squash_may_be_any_function_of_the_length():
    windows = jax.random.normal(jax.random.key(0), (2, 20, 2))
    model = build_model("tdacaps", 2, filters=2, routing_rounds=1, squash=lambda r: 0 * r + 0.25)
    (scores, seen), _ = jax.jit(model.init_with_output)(jax.random.key(0), windows)
    np.testing.assert_allclose(scores, 0.25, rtol=1e-5)
    np.testing.assert_allclose(ops.length(seen["capsules"]), 0.25, rtol=1e-5)
