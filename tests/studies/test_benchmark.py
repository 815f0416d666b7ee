"""The benchmark, on small simulated datasets, and its statistics on made-up scores."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from flax import linen as nn

from capsjax import InputError
from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Split, dataset_from
from capsjax.decoder import fitting
from capsjax.models import MODELS, Classifier, default_settings
from capsjax.models.discriminants import CovarianceLDA
from capsjax.studies import load_run, run_study, summarise
from capsjax.studies.benchmark import report
from capsjax.studies.benchmark.datasets import ENTRIES, path_of
from capsjax.training.checkpoints import Checkpoints
from tests.helpers.armband import MUSCLES, RATE, envelope, record


class Wide(Classifier):
    @nn.compact
    def __call__(self, windows, *, train=False):
        if windows.shape[2] < 8:
            raise ValueError("It needs eight channels.")
        return nn.Dense(self.classes)(windows.std(axis=1)), {}


def dataset(signal_of, rate=RATE, trained=(1, 2), tested=(3,)):
    def read(subject, path):
        signals = [(signal_of(g, 10 * subject + n), g, n) for n in (1, 2, 3) for g in MUSCLES]
        return [Segment(x, rate, subject, "", g, n, Layout.ring(x.shape[1])) for x, g, n in signals]

    return dataset_from(read, (1, 2), Split(trained, tested))


@pytest.fixture
def config(monkeypatch, tmp_path):
    monkeypatch.setitem(MODELS, "wide", Wide)
    monkeypatch.setitem(DATASETS, "raw", dataset(record))
    monkeypatch.setitem(DATASETS, "levels", dataset(lambda *take: envelope(*take)[:, ::2]))
    for name in ("raw", "levels"):
        (tmp_path / name).mkdir()
    fields = {"datasets": "raw,db5,levels", "models": "wide,lda_cov", "train.steps": "5"}
    return load_config("benchmark", fields | {"data.path": str(tmp_path)})


def test_it_runs_what_it_can_reports_the_rest_and_resumes(config, tmp_path, monkeypatch, caplog):
    results = run_study(config, folder := tmp_path / "run")
    ran = {("raw", "wide"), ("raw", "lda_cov"), ("levels", "lda_cov")}
    assert set(zip(results.dataset, results.model, strict=True)) == ran and len(results) == 6
    assert (results.balanced_accuracy[results.model == "lda_cov"] > 0.95).all()
    assert "Skipping db5" in caplog.text and "wide on levels: It needs eight" in caplog.text
    assert "Mean rank of 1" in summarise(config, results)

    page, costs = (folder / "report.html").read_text(), pd.read_csv(folder / "costs.csv")
    assert "Against lda_cov" in page and "ninapro_db5" in page and "It needs eight" in page
    assert (folder / "report_files/differences.png").exists()
    assert costs.parameters.tolist() == [8 * 4 + 4, 36 * 4 + 4, 24 * 4 + 4]
    assert (costs.decision_ms > 0).all()

    predictions = load_run(folder).predictions()
    assert predictions.groupby("dataset").size().equals(results.groupby("dataset").windows.sum())
    monkeypatch.setattr(Checkpoints, "_save", lambda *_: pytest.fail("it trained again"))
    config.report = False
    pd.testing.assert_frame_equal(run_study(config, folder), results)


def test_select_keeps_apart_two_datasets_subjects_of_one_number(config, tmp_path):
    config.update(models=("lda_cov",), select="subject", report=False)
    config.sweep = {"settings": {"lda_cov": {"shrinkage": (0.1, 1.0)}}}
    results = run_study(config, tmp_path / "run")
    tried = pd.read_csv(tmp_path / "run/validation.csv")
    best = tried.loc[tried.groupby(["dataset", "subject"], sort=False).balanced_accuracy.idxmax()]
    keys = ["dataset", "subject", "shrinkage"]
    assert sorted(map(tuple, results[keys].values)) == sorted(map(tuple, best[keys].values))


def test_select_compares_settings_on_the_same_people_and_reports_all(config, tmp_path, monkeypatch):
    class Picky(CovarianceLDA):
        def fit_encoder(self, windows):
            if windows.shape[1:] == (8, 4):
                raise ValueError("It needs a longer window.")
            return super().fit_encoder(windows)

    def noise(gesture, seed):
        return np.random.default_rng([seed, *gesture.encode()]).normal(size=(400, 4))

    monkeypatch.setitem(MODELS, "picky", Picky)
    monkeypatch.setitem(DATASETS, "levels", dataset(noise))  # which only the longer window meets
    config.update(models=("picky",), select="all")
    config.preprocess.window_ms, config.sweep = 100.0, {"preprocess": {"window_ms": (40, 200)}}
    results = run_study(config, tmp_path / "run")
    tried = pd.read_csv(tmp_path / "run/validation.csv").groupby("window_ms").balanced_accuracy
    assert tried.mean().idxmax() == 40 and set(results.window_ms) == {200}
    assert summarise(config, results).split()[-3:] == ["picky", "200", "4"]
    tables = {p.stem: pd.read_csv(p) for p in (tmp_path / "run/report_files").glob("*.csv")}
    assert list(tables["skipped"].Dataset) == ["db5"]
    assert list(tables["parameters"].Dataset) == ["raw", "levels"]
    assert tables["validation"]["Balanced validation accuracy"].is_monotonic_increasing


def test_an_edit_to_a_users_dataset_is_refused(config, tmp_path, monkeypatch):
    config.update(models=("lda_cov",), datasets=("raw",), report=False)
    run_study(config, tmp_path / "run")
    for edited in (
        dataset(record, rate=RATE + 1),
        dataset(record, trained=(1,), tested=(2, 3)),
        dataset(lambda *take: record(*take)[::-1]),
    ):
        monkeypatch.setitem(DATASETS, "raw", edited)
        with pytest.raises(InputError, match=r"dataset 'raw' changed|2 of raw changed"):
            run_study(config, tmp_path / "run")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"datasets": ("db5",)}, "Nothing is left to run.*ninapro_db5"),
        ({"datasets": ("db55",)}, "db55"),
        ({"select": "all", "sweep": {"datasets": (("raw",), ("levels",))}}, "what is scored"),
        ({"reference": "mlp"}, "must be among the models"),
    ],
)
def test_mistakes_are_refused(config, tmp_path, changes, message):
    config.unlock().update(changes)
    with pytest.raises(InputError, match=message):
        run_study(config, tmp_path / "run")


def test_the_config_names_every_protocol_and_archives_are_found(tmp_path):
    config = load_config("benchmark")
    assert config.datasets == tuple(ENTRIES)
    assert config.settings.covcaps.to_dict() == default_settings("covcaps") | fitting.WORN
    (tmp_path / "ciil_shift.zip").touch()
    assert path_of("ciil", str(tmp_path)) == str(tmp_path / "ciil_shift.zip")


def test_effects_are_paired_by_subject_and_each_dataset_counts_once():
    random, sizes = np.random.default_rng(0), {"a": 3, "b": 9, "c": 5}
    scores = {name: random.uniform(0.5, 1, (2, size)) for name, size in sizes.items()}
    rows = pd.DataFrame(
        {"dataset": name, "model": model, "subject": subject, "balanced_accuracy": score}
        for name, pair in scores.items()
        for model, values in zip(("new", "old"), pair, strict=True)
        for subject, score in enumerate(values)
    ).sample(frac=1, random_state=0)
    effects = report.differences(rows, "new", "old")
    for name, (new, old) in scores.items():
        expected = scipy.stats.ttest_rel(100 * new, 100 * old).confidence_interval()
        assert effects[name].interval == pytest.approx(tuple(expected))
    means = np.array([100 * pair.mean(axis=1) for pair in scores.values()])
    expected = scipy.stats.ttest_rel(*means.T).confidence_interval()
    assert effects["Combined"].interval == pytest.approx(tuple(expected))
    ranks = report.overall(report.by_dataset(rows))["Mean rank of 3"]
    assert ranks["new"] == pytest.approx(1 + np.mean(means[:, 0] < means[:, 1]))
