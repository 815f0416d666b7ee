"""The whole study, from DB2-format files to results, on a tiny model."""

import contextlib
import io
import json
import shutil
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io

from capsjax.cli import main
from capsjax.config import load_config
from capsjax.data import Simulation, write_db2
from capsjax.studies import STUDIES
from capsjax.studies.core import runner
from capsjax.studies.core.dry_run import planned_jobs
from capsjax.training.checkpoints import Checkpoints
from tests.helpers import ROOT

SETTINGS = {
    "preprocess.transient_ms": 100,
    "preprocess.window_ms": 10,
    "model.filters": "2,2,2",
    "model.primary_capsules": 1,
    "model.routing_rounds": 1,
    "references": "",
    "report": False,
    "train.steps": 40,
    "train.batch_size": 8,
    "train.round_steps": 10,
    "transfer.pretrain_steps_ratio": 1,
}


def flags(data, workdir, **settings):
    settings = {**SETTINGS, "data.path": data, **settings}
    overrides = [f"--config.{name}={value}" for name, value in settings.items()]
    return ["--config=db2_top5:size=cpu", f"--workdir={workdir}", *overrides]


def run(data, workdir, **settings):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(["train", *flags(data, workdir, **settings)])
    assert status == 0, err.getvalue()
    results = pd.read_csv(workdir / "results.csv")
    return types.SimpleNamespace(
        workdir=workdir, results=results, out=out.getvalue(), err=err.getvalue()
    )


def trained(workdir):
    """The bytes of every variable of every finished model."""
    folder = workdir / "checkpoints"
    names = [path.parent.relative_to(folder).as_posix() for path in folder.rglob("final")]
    finals = {name: Checkpoints(folder).load_final(name)["variables"] for name in names}
    return jax.tree.map(lambda leaf: leaf.tobytes(), finals)


def edited(data, folder, edit):
    for path in Path(shutil.copytree(data, folder)).rglob("*.mat"):
        variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("_")}
        edit(variables, path.name)
        scipy.io.savemat(path, variables)
    return folder


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("db2")
    write_db2(folder, Simulation(subjects=4, gestures=3, hold_ms=200, rest_ms=10))
    return folder


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    return run(data, tmp_path_factory.mktemp("run"))


def test_results_have_a_row_per_model_subject_and_condition(study):
    results = study.results
    assert list(results) == [
        *("model", "subject", "accuracy", "balanced_accuracy", "windows"),
        *("segmentation", "percent", "role", "simulated", "macro_f1"),
    ]
    assert not results.duplicated(["model", "subject", "segmentation", "percent"]).any()
    assert results.groupby(["role", "model", "percent"]).size().to_dict() == {
        ("source", "dilated_eff_caps", 100): 4,
        **{
            ("target", model, percent): 4
            for model in ("dilated_eff_caps", "dilated_eff_caps_transfer")
            for percent in (25, 100)
        },
    }
    assert set(results.windows) == {3 * 2 * 10}  # the whole transient, whatever was trained on


def test_a_row_is_the_accuracy_of_its_own_models_scores(study):
    checkpoints, labels = Checkpoints(study.workdir / "checkpoints"), np.repeat([0, 1, 2], 20)
    for row in study.results.itertuples():
        stage = "tune" if row.model.endswith("_transfer") else "scratch"
        share = "all" if row.percent == 100 else f"{row.segmentation}_{row.percent}"
        scores = checkpoints.load_final(f"{stage}/{share}/subject_{row.subject}")["scores"]
        assert row.accuracy == pytest.approx(np.mean(scores.argmax(axis=1) == labels))


def test_the_best_half_are_the_sources_and_the_run_says_so(study):
    ranking = pd.read_csv(study.workdir / "ranking.csv")
    assert ranking.held_out_accuracy.is_monotonic_decreasing
    assert set(ranking.subject[:2]) == set(study.results.query("role == 'source'").subject)
    assert "source group is half of them: 2, not 5" in study.err


def test_the_table_pairs_transfer_with_scratch_on_the_targets(study):
    rows = study.results.query("role == 'target' and segmentation == 'temporal' and percent == 25")
    scratch, transfer = 100 * rows.groupby("model").accuracy.mean()
    (line,) = [
        line.split() for line in study.out.splitlines() if line.split()[:2] == ["temporal", "25"]
    ]
    assert list(map(float, line[2:6])) == pytest.approx(
        [2, scratch, transfer, transfer - scratch], abs=0.051
    )


def test_the_workdir_records_the_run(study):
    record = json.loads((study.workdir / "config.json").read_text())
    assert (record["config"]["seed"], record["versions"]["jax"]) == (0, jax.__version__)
    (events,) = (study.workdir / "tensorboard").iterdir()
    assert b"train_loss/pretrain/sources" in events.read_bytes()
    assert "on simulated data" in study.out
    assert "680/680 steps" in study.err and "left" in study.err


def test_tuning_moves_only_the_first_two_blocks_of_the_pretrained_model(study):
    models = trained(study.workdir)
    tuned = [variables for name, variables in models.items() if name.startswith("tune/")]
    assert len(tuned) == 6
    for variables in tuned:
        for collection, layers in models["pretrain/sources"].items():
            moved = {name for name in layers if layers[name] != variables[collection][name]}
            assert moved == {"block_1", "block_2"}


def test_early_stopping_goes_by_a_training_repetition_in_every_stage(data):
    fields = {name: str(value) for name, value in SETTINGS.items()}
    config = load_config("db2_top5:size=cpu", fields | {"data.path": str(data)})
    config.train.patience, config.segmentation.percents = 1, (100,)
    jobs = planned_jobs(STUDIES["top5"](config))
    assert len(jobs) == 11
    for job in jobs:
        train, stopping = ({s.repetition for s in own} for own in job.training_sets())
        assert (train, stopping) == ({1, 3, 4}, {6}), job.name


@pytest.mark.slow
def test_neither_a_kill_nor_other_test_data_changes_a_trained_parameter(data, study, tmp_path):
    def spoil_test_repetitions(variables, name):
        if not name.startswith(f"S{intact}_"):
            rows = np.isin(variables["rerepetition"][:, 0], (2, 5))
            variables["emg"][rows] = np.random.default_rng(0).normal(0, 1e-2, (rows.sum(), 12))

    intact = study.results.query("role == 'target'").subject.iloc[0]
    data, tmp_path = edited(data, tmp_path / "spoilt", spoil_test_repetitions), tmp_path / "run"
    launcher = ROOT / "launch/train.py"
    often = {"resources.checkpoint_seconds": 0}
    with subprocess.Popen([sys.executable, launcher, *flags(data, tmp_path, **often)]) as process:
        while not list(tmp_path.glob("checkpoints/scratch/all/*/step_10")):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "results.csv").exists()

    resumed = run(data, tmp_path)
    assert "Resuming scratch/all/" in resumed.err
    assert len(weights := trained(tmp_path)) == 19 and weights == trained(study.workdir)
    same = study.results.subject == intact
    pd.testing.assert_frame_equal(resumed.results[same], study.results[same])
    assert not resumed.results.accuracy.equals(study.results.accuracy)


@pytest.mark.slow
def test_a_subject_with_nan_signal_is_named_and_the_others_finish(data, study, tmp_path):
    def spoil_subject_1(variables, name):
        if name.startswith("S1_"):
            variables["emg"][::50, 3] = np.nan

    spoilt = run(
        edited(data, tmp_path / "spoilt", spoil_subject_1),
        tmp_path / "run",
        **{"segmentation.percents": 100},
    )
    assert "subject 1 turned NaN" in spoilt.err and "NaN: subject 1" in spoilt.out
    assert spoilt.results.accuracy.isna().equals(spoilt.results.subject == 1)
    assert 1 not in set(spoilt.results.query("role == 'source'").subject)
    name = "scratch/all/subject_2"
    assert trained(spoilt.workdir)[name] == trained(study.workdir)[name]


@pytest.mark.slow
def test_one_subject_trains_from_scratch_as_it_did_in_the_cohort(data, study, tmp_path):
    alone = run(data, tmp_path, **{"data.subjects": 3, "segmentation.percents": 100})
    assert "only trains from scratch" in alone.err
    together = study.results.query(
        "subject == 3 and percent == 100 and model == 'dilated_eff_caps'"
    )
    assert list(alone.results.accuracy) == pytest.approx(list(together.accuracy), abs=0.02)


def test_paper_size_on_a_cpu_says_how_long_before_it_trains(data, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "Monitor", interrupt)
    command = ["--config=db2_top5", f"--config.data.path={data}", f"--workdir={tmp_path}"]
    assert main(["train", *command, "--config.preprocess.window_ms=150"]) == 130
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "at least" in line]
    assert "size=cpu" in warning and ("hours" in warning or "days" in warning)
