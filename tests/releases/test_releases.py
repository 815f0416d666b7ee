"""The two promises: programs written for a release still work, and what it stored still opens.

record.py wrote each release's interface and its files, with that release's own code.
"""

import json
import shutil
import types
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from capsjax import decoder
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.data import DATASETS, Reading, Selection, open_recordings, read_segments
from capsjax.data.datasets.folder import Folder
from capsjax.models import MODELS
from capsjax.studies import load_run, run_study, summarise, write_report
from capsjax.training.checkpoints import Checkpoints
from tests.helpers.runs import assert_decides_as_the_run_did, contents
from tests.releases import record

RELEASES = sorted(Path(__file__).parent.glob("*.zip"))
FINISHED = [name for name in record.RUNS if name != "killed"]
READING_VERSIONS = {"fd49e4b": 2}
# The docs never show these being constructed.
MADE_BY_CAPSJAX = ("capsjax.decoder.Decoder", "capsjax.decoder.Stream")


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(folder)
    interface = json.loads(request.param.with_suffix(".json").read_text())
    expected = json.loads((folder / "expected.json").read_text())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield types.SimpleNamespace(name=request.param.stem, **interface, **expected)
    MODELS.pop("released_toy", None)


@pytest.fixture(scope="module")
def today():
    return types.SimpleNamespace(**record.interface())


def test_every_public_name_takes_the_arguments_that_it_took(release, today):
    assert release.names.keys() <= today.names.keys()
    for name, before in release.names.items():
        if name in MADE_BY_CAPSJAX:
            continue
        # A parameter that was required may have gained a default.
        now = [bare if (bare := p.split("=")[0]) in before else p for p in today.names[name]]
        positional = [parameter for parameter in before if parameter.startswith("positional")]
        assert now[: len(positional)] == positional and set(before) <= set(now), name
        added = set(now) - set(before)
        assert all("=" in parameter or parameter.startswith("var_") for parameter in added), name


def test_every_command_takes_the_flags_that_it_took(release, today):
    assert {flag: today.commands.get(flag) for flag in release.commands} == release.commands
    commands = {flag.split()[0] for flag in release.commands}
    for flag in today.commands.keys() - release.commands.keys():
        assert flag.split()[0] not in commands or not today.commands[flag]["required"], flag


@pytest.mark.parametrize("kind", ["configs", "models"])
def test_every_config_and_model_keeps_its_fields_and_their_values(release, today, kind):
    for name, before in getattr(release, kind).items():
        now = getattr(today, kind)[name]
        assert {field: now.get(field, "gone") for field in before} == before, name


def finished(release, name):
    if name not in release.runs:
        pytest.skip("this release had no such study")
    return Path("runs", name)


def tables_in(folder):
    return {path.name: pd.read_csv(path) for path in folder.glob("*.csv")}


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_is_reported_as_it_was(release, name, undrawn):
    folder = finished(release, name)
    before = tables_in(folder / "report_files")
    write_report([folder], folder / "again.html")
    after = tables_in(folder / "again_files")
    assert before
    for table, rows in before.items():
        if "Setting" in rows:  # whole numbers now print whole
            rows["Setting"] = rows.Setting.str.removesuffix(".0")
        pd.testing.assert_frame_equal(after[table], rows, obj=table)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_trains_only_references_and_gives_the_same_tables(
    release, name, tmp_path, monkeypatch
):
    def save_only_references(self, model, *arguments):
        assert model.startswith("reference/"), f"{model} ran again"
        save(self, model, *arguments)

    folder, run = shutil.copytree(finished(release, name), tmp_path / name), release.runs[name]
    save = Checkpoints._save
    before, config = tables_in(folder), load_config(run["spec"], run["fields"])
    for table in before:
        (folder / table).unlink()
    monkeypatch.setattr(Checkpoints, "_save", save_only_references)
    assert summarise(config, run_study(config, folder)) == run["summary"]
    after = tables_in(folder)
    assert after.keys() == before.keys() | ({"reference.csv"} if "references" in config else set())
    for table in before:
        now = after[table].drop(columns={"macro_f1"} - set(before[table]), errors="ignore")
        pd.testing.assert_frame_equal(now, before[table], atol=1e-4, obj=table)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_is_loaded_with_the_decisions_that_it_counted(release, name):
    folder = finished(release, name)
    load_config(release.runs[name]["spec"])  # registers the user's own model
    before = contents(folder)
    run = load_run(folder)
    counted = pd.read_csv(folder / "confusions.csv", dtype={"gesture": str, "decision": str})
    if name == "transfer":  # one model serves both segmentations at 100%
        counted = counted[(counted.percent < 100) | (counted.segmentation == "temporal")]
    rows = run.predictions()
    keys = [column for column in counted if column in rows]
    assert {"model", "subject", "gesture", "decision"} <= set(keys)
    assert rows.groupby(keys).size().to_dict() == counted.groupby(keys).windows.sum().to_dict()
    networks = [m for m in run.models.values() if m.columns["model"] in set(rows.model) - {"svm"}]
    for trained in networks[-1:]:
        assert_decides_as_the_run_did(trained)
    assert contents(folder) == before


@pytest.mark.slow
def test_a_killed_run_resumes_and_ends_where_an_uninterrupted_one_did(release, caplog):
    run = release.runs["killed"]
    with caplog.at_level("INFO", "capsjax"):
        run_study(load_config(run["spec"], run["fields"]), "runs/killed")
    assert "Resuming scratch/all/subject_1 at step 30" in caplog.text
    resumed, whole = (
        Checkpoints(Path("runs", name, "checkpoints")).load_final("scratch/all/subject_1")
        for name in ("killed", "uninterrupted")
    )
    assert resumed["steps"] == 60
    np.testing.assert_allclose(resumed["scores"], whole["scores"], atol=0.02)


def test_decoders_decide_as_they_did_even_when_saved_again(release, tmp_path):
    assert len(release.decisions) >= 2
    for number, (path, before) in enumerate(release.decisions.items()):
        signal, stored = np.load(f"{path}.npy"), decoder.load(path)
        now = stored.predict(signal)
        assert [(d.time_s, d.gesture, list(d.bad_channels)) for d in now] == [
            (time_s, gesture, bad) for time_s, gesture, _, bad in before
        ], path
        confidences = [d.confidence for d in now]
        np.testing.assert_allclose(confidences, [d[2] for d in before], atol=2e-3, err_msg=path)
        assert 1 in now[-1].bad_channels or path == "envelopes"  # which may rest at zero
        if hasattr(release, "voted"):
            voted = stored.predict(signal, vote=3, reject=0.7)
            assert [d.gesture for d in voted] == release.voted[path], path
        stored.save(tmp_path / str(number))
        again = decoder.load(tmp_path / str(number))
        assert again.predict(signal) == now, path
        if hasattr(release, "steady"):
            steady = again.predict(signal, steady=True)
            gestures, efforts = zip(*release.steady[path], strict=True)
            assert tuple(d.gesture for d in steady) == gestures, path
            np.testing.assert_allclose([d.effort for d in steady], efforts, atol=2e-3, err_msg=path)


def test_a_folder_from_record_is_read_and_goes_on(release, tmp_path):
    if not Path("takes").exists():
        pytest.skip("this release had no `record`")
    folder = shutil.copytree("takes", tmp_path / "takes")
    before = {path: path.read_bytes() for path in folder.glob("*.csv")}
    segments = read_segments(folder, Reading())
    assert len(segments) == len(before) == 4
    for s in segments:
        file = folder / f"{s.gesture}_{s.repetition}.csv"
        values = np.loadtxt(file, np.float32, delimiter=",", skiprows=2, usecols=range(8))
        np.testing.assert_array_equal(s.signal, values)
        assert s.rate == 200

    assert main([*record.RECORD.split(), "--repetitions=3", f"--out={folder}"]) == 0
    assert len(read_segments(folder, Reading())) == 6
    assert all(path.read_bytes() == was for path, was in before.items())


@pytest.mark.parametrize("is_same_reader", [True, False])
def test_the_prepared_store_is_read_unless_the_reader_of_a_users_files_has_changed(
    release, monkeypatch, is_same_reader
):
    """A release may have misread a user's files, so those are parsed again."""
    parsed, parse = [], Folder.parse_subject

    def parse_subject(self, files):
        parsed.extend(files)
        yield from parse(self, files)

    monkeypatch.setattr(Folder, "parse_subject", parse_subject)
    if release.name in READING_VERSIONS:
        version = READING_VERSIONS[release.name] + (not is_same_reader)
        monkeypatch.setattr("capsjax.data.datasets.folder.READING_VERSION", version)
    else:  # it stored them without a version, as a public dataset's files still are
        monkeypatch.setitem(DATASETS, "folder", Folder(url="never fetched" * is_same_reader))
    selection = Selection("folder", "recordings", pattern=record.PATTERN, rate=200, cache="cache")
    segments = open_recordings(selection).read(1)
    assert (len(segments), len(parsed)) == (9, 0 if is_same_reader else 9)
    for segment in segments:
        file = Path("recordings", record.PATTERN.format(**vars(segment)))
        np.testing.assert_array_equal(segment.signal, np.loadtxt(file, delimiter=","))
