import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.config import load_config
from capsjax.studies import load_run, run_study, summarise, write_report
from capsjax.studies.compare import protocol as compare
from capsjax.studies.core.loading import load_subjects
from tests.helpers.armband import record


def small(protocol="within", **overrides):
    config = load_config(f"compare:data=simulated,protocol={protocol}", overrides)
    config.data.simulation.update(subjects=2, gestures=3, channels=6, rate=200.0, hold_ms=1000.0)
    config.settings.dilated_eff_caps.update(filters=(2, 2), routing_rounds=1)
    config.settings.covcaps.update(routing_rounds=1, band_edges=(0.03, 1.0))
    config.train.steps = config.train_on_signal.steps = 20
    config.report = False
    return config


@pytest.mark.slow
def test_exported_decoders_score_what_the_study_reports(tmp_path):
    config = small(models="covcaps,dilated_eff_caps", **{"data.subjects": "2"})
    config.preprocess.band_hz = (20, 80)  # which the decoders must then apply
    results = run_study(config, tmp_path)
    config.export = True  # a finished run can still export
    assert run_study(config, tmp_path).equals(results)
    assert "simulated data" in summarise(config, results)
    config.preprocess.band_hz = ()
    (subject,), _ = load_subjects(config)
    assert list(results.model) == list(config.models)
    for row in results.itertuples():
        decoder = api.load(tmp_path / "decoders" / row.model / f"subject_{subject.label}")
        right = [d.gesture == s.gesture for s in subject.test for d in decoder.predict(s.signal)]
        assert (len(right), np.mean(right)) == (row.windows, pytest.approx(row.accuracy))


def test_the_calibration_curve_starts_from_leave_one_subject_out(tmp_path):
    unseen = run_study(small("loso", models="lda_cov"), tmp_path / "loso")
    curve = run_study(small("calibration", models="lda_cov"), tmp_path / "curve")
    assert list(curve.accuracy[curve.repetitions == 0]) == list(unseen.accuracy)
    points = curve.groupby(["pretrained", "repetitions"]).accuracy.mean()
    assert len(points) == 9 and points[True, 4] > points[True, 0]
    write_report([tmp_path / "curve"])
    table = pd.read_csv(tmp_path / "curve/report_files/calibration.csv").set_index("Model")
    assert table["4"]["lda_cov, pretrained"] == pytest.approx(100 * points[True, 4])


def test_an_unseen_subjects_labels_never_reach_its_model(tmp_path, monkeypatch):
    config = small("loso", models="lda_cov")
    honest = run_study(config, tmp_path / "honest")
    (first, second), windowing = load_subjects(config)
    wrong = [dataclasses.replace(s, gesture=s.gesture % 3 + 1) for s in first.train]
    subjects = [dataclasses.replace(first, train=wrong), second]
    monkeypatch.setattr(compare, "load_subjects", lambda config: (subjects, windowing))
    assert list(run_study(config, tmp_path / "wrong").accuracy == honest.accuracy) == [True, False]


def test_unknown_names_are_refused(tmp_path):
    with pytest.raises(InputError, match="did you mean 'covcaps'"):
        run_study(small(models="covcap"), tmp_path)
    with pytest.raises(InputError, match="no protocol"):
        run_study(small("cross"), tmp_path)


def test_a_take_is_decided_by_the_mean_of_its_windows_scores(tmp_path):
    config = small(models="lda_td", score_takes="true", **{"preprocess.window_ms": "15"})
    config.preprocess.hop_ms = 400.0  # so few short windows that some takes go wrong
    results, rows = run_study(config, tmp_path), load_run(tmp_path).predictions()
    means = rows.groupby(["subject", "gesture", "repetition"])[[*rows.filter(like="score_")]].mean()
    right = means.idxmax(axis=1) == "score_" + means.index.get_level_values("gesture")
    assert list(results.take_accuracy) == list(right.groupby("subject").mean()) != [1, 1]
    assert list(results.takes) == [6, 6] and "On whole takes" in summarise(config, results)


@pytest.mark.parametrize("hold_s", [0.4, 2.0])
def test_the_report_names_events_only_for_brief_gestures(hold_s, tmp_path, caplog, undrawn):
    (data := tmp_path / "data").mkdir()
    for gesture, number in itertools.product(("fist", "open"), range(3)):
        take = np.vstack([record("rest", number, 1.0), record(gesture, number, hold_s)])
        np.savetxt(data / f"{gesture}_{number}.csv", take, delimiter=",")
    fields = {"data.path": str(data), "data.pattern": "{gesture}_{repetition}.csv"}
    fields |= {"split.train_repetitions": "0,1", "split.test_repetitions": "2"}
    config = load_config("compare:data=folder", fields | {"data.rate": "200", "models": "lda_td"})
    run_study(config, tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert ("fit --events" in page) == ("fit --events" in caplog.text) == (hold_s < 1)
