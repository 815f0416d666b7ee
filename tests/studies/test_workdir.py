import contextlib
import errno
import functools
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from capsjax import InputError
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.studies.core.workdir import open_workdir

RESULTS = pd.DataFrame({"subject": ["=1+1", "a,b", 3], "accuracy": [0.5, -1.0, None]})


def start(path, overrides=None, data="abc", finish=True):
    with open_workdir(path, load_config("demo", overrides)) as workdir:
        workdir.claim({"1": data})
        if finish:
            workdir.write_table("results.csv", RESULTS)


def test_another_config_is_refused_with_the_difference_and_nothing_is_lost(tmp_path):
    start(tmp_path, {"train.steps": "5"})
    before = (tmp_path / "config.json").read_text()
    with pytest.raises(
        InputError, match=r"\(seed was 0 and is now 2; train.steps was 5 and is now 6\)"
    ):
        start(tmp_path, {"train.steps": "6", "seed": "2"})
    with pytest.raises(InputError, match=r"other recordings \(subject 1"):
        start(tmp_path, {"train.steps": "5"}, data="changed")
    start(tmp_path, {"train.steps": "5", "data.path": "moved", "resources.devices": "1"})
    assert (tmp_path / "config.json").read_text() == before


def forget(path, *fields):
    """As if the run were from before its config had these fields."""
    record = json.loads((path / "config.json").read_text())
    for field in fields:
        *sections, name = field.split(".")
        del functools.reduce(dict.get, sections, record["config"])[name]
    (path / "config.json").write_text(json.dumps(record))


def test_a_run_resumes_when_its_config_gains_fields_unless_one_is_set(tmp_path):
    start(tmp_path)
    forget(tmp_path, "precision", "train.settle_batches", "model.pool_ms", "transfer")
    with pytest.raises(InputError, match=r"\(model.pool_ms was unset and is now 5.0\)"):
        start(tmp_path, {"model.pool_ms": "5"})
    with pytest.raises(InputError, match=r"sweep.model.pool_ms lacks 0.0"):
        start(tmp_path, {"sweep.model.pool_ms": "5,10"})
    start(tmp_path)
    with pytest.raises(InputError, match=r"transfer.sources was 5 and is now 2"):
        start(tmp_path, {"transfer.sources": "2"})


@pytest.mark.parametrize(
    ("added", "resumes"),
    [
        ({"notes": "mine", "train": {"novelty": 3}}, True),
        ({"train": {"rematerialise": False}, "settings": {"lda_cov": {"shrinkage": 0.1}}}, True),
        ({"settings": {"lda_cov": {"shrinkage": 0.2}}}, False),
        ({"train": {"rematerialise": True}}, False),
        ({"learning_rate_ratios": {"dilated_eff_caps": 3.0}}, False),
    ],
)
def test_a_field_that_a_user_adds_is_refused_only_if_it_changes_training(tmp_path, added, resumes):
    start(tmp_path)
    config = load_config("demo").unlock()
    config.update(added)
    refusal = contextlib.nullcontext() if resumes else pytest.raises(InputError, match="was unset")
    with refusal, open_workdir(tmp_path, config) as workdir:
        assert workdir.earlier


def test_a_run_that_saved_nothing_does_not_hold_the_folder(tmp_path):
    start(tmp_path, {"seed": "1"}, finish=False)
    start(tmp_path, {"seed": "2"})
    assert '"seed": 2' in (tmp_path / "config.json").read_text()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.csv", "mine", "would overwrite"),
        ("config.json", "[]", "would overwrite"),
        ("config.json", '{"format_version": 2}', "newer capsjax"),
    ],
)
def test_files_that_are_not_this_formats_are_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        start(tmp_path)
    assert (tmp_path / name).read_text() == content


def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        open_workdir(tmp_path, load_config("demo")),
        pytest.raises(InputError, match="Another run"),
    ):
        start(tmp_path)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    start(tmp_path)
    assert (
        tmp_path / "results.csv"
    ).read_text() == 'subject,accuracy\n\'=1+1,0.5\n"a,b",-1.0\n3,\n'


_HOLDER = """
import errno, fcntl, pathlib, sys, time
from capsjax.data.cache import locks
def refuse(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, locks._LEASE_SECONDS = refuse, 2.0
with locks.acquire(pathlib.Path(sys.argv[1])):
    print(flush=True)
    time.sleep(300)
"""


def test_without_flock_a_live_run_keeps_its_folder_and_a_killed_one_does_not(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)  # Windows has none
    monkeypatch.setattr("capsjax.data.cache.locks._LEASE_SECONDS", 2.0)
    command = [sys.executable, "-c", _HOLDER, tmp_path / ".lock"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline()
            with pytest.raises(InputError, match="Another run"):
                start(tmp_path)
        finally:
            holder.kill()
    start(tmp_path)
    assert (tmp_path / "results.csv").exists()


def test_a_bucket_is_refused_and_no_folder_is_made(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"gs://bucket/run .* mounted folder"):
        start(Path("gs://bucket/run"))
    for flag in ("--workdir=gs://bucket", "--config.data.cache=s3://bucket"):
        assert main(["train", "--config=demo", flag]) == 2
        assert "mounted folder" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
